"""What the library stores, and how older versions are brought up to date."""
