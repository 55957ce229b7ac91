"""Reading densities from files and from PySCF objects."""
