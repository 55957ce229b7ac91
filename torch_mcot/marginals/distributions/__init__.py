"""The laws of SciPy and PyTorch, as `Marginal`s."""
