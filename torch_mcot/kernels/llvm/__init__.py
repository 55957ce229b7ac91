"""The machine code of the primitives that kernels use, generated through Numba's internals."""
