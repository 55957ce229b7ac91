"""What is to be solved, the particles as a module, and first plans."""
