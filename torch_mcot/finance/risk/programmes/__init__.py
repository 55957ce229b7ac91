"""Linear programmes over cells of the laws, which are exact for small discrete ones."""
