"""The range of the value at risk and the expected shortfall of a sum, over all couplings."""
