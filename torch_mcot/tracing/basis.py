"""A user's basis, with kernels."""

from types import ModuleType
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.dispatch import as_array
from torch_mcot.bases.base import Basis
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.marginals.base import Marginal
from torch_mcot.tracing import programs
from torch_mcot.tracing.recorder import record
from torch_mcot.tracing.trust import attempt, require_agreement


class TracedBasis(CompiledBasis):
    """A basis with kernels for `original`. They do not see changes made after the trace."""

    kernels: ClassVar[ModuleType] = programs

    def __init__(self, original: Basis, tables: programs.Tables) -> None:
        super().__init__(original.dim, original.num_functions)
        self.original = original
        self.marginal = original.marginal
        self._snapshot = tables

    def _tables(self) -> tuple:
        return self._snapshot

    def forward(self, points: Tensor) -> Tensor:
        return self.original(points)

    def statistics(self, marginal: Marginal) -> tuple[Tensor, Tensor]:
        return self.original.statistics(marginal)


def traced_basis(basis: Basis, points: Tensor) -> CompiledBasis | None:
    """A snapshot of `basis` with kernels, or None if it cannot be traced.

    Args:
        basis: Any basis.
        points: Typical points `(P, d)` in float64, on which the snapshot is checked.
    """

    def build(probes: Tensor) -> CompiledBasis:
        basis.check_points(probes)
        trace = record(basis, probes[:2])
        tables = programs.Tables(programs.Programs(trace))
        array = as_array(probes)
        count = len(probes)
        size = len(trace.outputs)
        values = np.empty((size, count))
        programs.values(tables, array, values, 0, count)
        require_agreement(values.T, basis.values(probes))
        # Each function gets a like share of the sum, so that a large one hides no small one.
        scales = np.nan_to_num(np.abs(values), posinf=0).max(1)
        coefficients = (2 + np.cos(np.arange(size))) / np.where(scales > 1e-100, scales, 1)
        gradients = np.empty(array.shape)
        programs.potential(tables, array, coefficients, False, np.empty(count), gradients, 0, count)
        require_agreement(gradients, basis.potential(probes, torch.from_numpy(coefficients))[1])
        return TracedBasis(basis, tables)

    return attempt("basis", build, points)
