"""Plans between clouds of samples, whose marginals hold exactly.

The distinct points of all clouds are numbered as one list of n rows, which are also the rows of the
linear programme. A tuple names a row in each of the M slots. Its reduced cost is its cost less the
potentials of its rows, and pricing is the search for tuples whose reduced cost is negative.
"""
