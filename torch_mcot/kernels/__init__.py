"""Compiled CPU loops on contiguous float64 arrays.

Each kernel is serial, releases the GIL and takes the range `start:stop` of its leading axis, so
that `threads.launch` can spread it over cores.

Every module here can be imported without a working Numba. The kernels then run as plain Python,
which is slow, and `dispatch.fits_kernels` sends callers to their PyTorch code instead.
"""

from torch_mcot._support.kernel_switch import kernel_switch
from torch_mcot.kernels import self_test
from torch_mcot.kernels.llvm import functions, instructions, vectors  # noqa: F401

kernel_switch.self_test = self_test.run
