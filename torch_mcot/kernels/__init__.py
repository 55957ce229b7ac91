"""Compiled CPU loops on contiguous float64 arrays. They know nothing of the rest of the package.

Each kernel is serial, releases the GIL and takes the range `start:stop` of its leading axis, so
that `threads.run` can spread it over cores. Numba keys its disk cache on the file that holds a
kernel: after editing `simd.py`, delete `__pycache__` in this folder.
"""
