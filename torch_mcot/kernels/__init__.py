"""Compiled CPU loops on contiguous float64 arrays.

Each kernel is serial, releases the GIL and takes the range `start:stop` of its leading axis, so
that `threads.run` can spread it over cores.
"""
