"""Self-consistent Kohn-Sham SCE, as a PySCF method."""
