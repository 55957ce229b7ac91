"""A user's cost, with a kernel."""

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.autodiff import call_like
from torch_mcot._support.dispatch import as_array, as_tensor, fits_kernels
from torch_mcot.costs.base import Cost, OnArrays, is_plain
from torch_mcot.costs.custom import CustomPair
from torch_mcot.kernels.programs.interpreter import NOTHING, Array
from torch_mcot.kernels.threads import launch
from torch_mcot.tracing.assembly import Signature, assemble
from torch_mcot.tracing.derivatives import gradient
from torch_mcot.tracing.recorder import Trace, record
from torch_mcot.tracing.trust import attempt, require_agreement

_INSTRUCTIONS_PER_NANOSECOND = 6  # For one item. It only decides on the number of threads.
_PAIRS_TO_PROBE = 2**16  # More would check more points. PyTorch takes milliseconds over these.


class TracedCost(Cost):
    """A cost with a kernel for `original`. It does not see changes made after the trace.

    Args:
        trace: Of one configuration, or of one pair if `num_marginals` is None.
    """

    def __init__(self, original: Cost, trace: Trace, num_marginals: int | None, dim: int) -> None:
        super().__init__()
        self.original = original
        self._num_marginals = num_marginals
        self._dim = dim
        factor = trace.graph.variables(1)
        slopes = gradient(trace.outputs, factor, trace.inputs)
        self._signature = Signature(trace.inputs, factor, trace.outputs, slopes)
        self._functions: dict[int, OnArrays] = {}

    def evaluate(self, positions: Tensor) -> Tensor:
        return self.original(positions)

    def values_and_gradients(self, positions: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        if not fits_kernels(positions):
            return self.original.values_and_gradients(positions, factors)
        count, num_marginals, dim = positions.shape
        function = self.on_arrays(num_marginals, dim)
        values, gradients = function(as_array(positions), as_array(factors, (count,)))
        return as_tensor(values, positions), as_tensor(gradients, positions)

    def on_arrays(self, num_marginals: int, dim: int) -> OnArrays:
        """`values_and_gradients` for contiguous float64 arrays, whose shapes it does not check."""
        if (
            dim != self._dim
            or num_marginals < 2
            or self._num_marginals not in (None, num_marginals)
        ):
            return self.original.on_arrays(num_marginals, dim)
        if num_marginals not in self._functions:
            self._functions[num_marginals] = self._by_kernel(num_marginals)
        return self._functions[num_marginals]

    def _by_kernel(self, size: int) -> OnArrays:
        is_pair = self._num_marginals is None
        program = assemble(self._signature, pairs_of=size if is_pair else 0)
        passes = size * (size - 1) // 2 if is_pair else 1
        run = program.run
        work = passes * len(program.code) // _INSTRUCTIONS_PER_NANOSECOND + 1

        def function(positions: Array, factors: Array) -> tuple[Array, Array]:
            count = len(positions)
            values, gradients = np.empty(count), np.empty(positions.shape)
            launch(
                run, (NOTHING, positions.ravel(), factors, values, gradients.ravel()), count, work
            )
            return values, gradients

        return function


def traced_cost(cost: Cost, positions: Tensor) -> TracedCost | None:
    """A snapshot of `cost` with a kernel, or None if it cannot be traced.

    Args:
        cost: Any cost.
        positions: Typical configurations `(K, M, d)` in float64, on which the snapshot is checked.
    """

    def build(probes: Tensor) -> TracedCost:
        _, size, dim = probes.shape
        probes = probes[: max(5, _PAIRS_TO_PROBE // size**2)]
        factors = torch.linspace(1, 2, len(probes), dtype=torch.float64)
        # First, so that the checks which a cost makes in its first call are not recorded.
        expected = cost.values_and_gradients(probes, factors)
        if is_plain(cost, CustomPair):
            # The function gets two leading axes, and must mix items along neither.
            pairs = probes[:4, :2].reshape(2, 2, 2, dim)
            trace = record(lambda x: call_like(cost.function, *x.unbind(2)), pairs, batch_ndim=2)
            traced = TracedCost(cost, trace, None, dim)
        else:
            traced = TracedCost(cost, record(cost, probes[:2]), size, dim)
        found = traced.on_arrays(size, dim)(as_array(probes), as_array(factors))
        for pair in zip(found, expected, strict=True):
            require_agreement(*pair)
        return traced

    return attempt("cost", build, positions)
