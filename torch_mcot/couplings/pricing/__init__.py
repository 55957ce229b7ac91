"""A cost on the tuples of some clouds, and the search for tuples of negative reduced cost."""
