"""The upper end: fair draws of the laws, sorted into cheap configurations."""
