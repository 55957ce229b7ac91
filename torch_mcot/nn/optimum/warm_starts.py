"""The warm starts of a layer, as one tensor in its `state_dict`.

It has a row of float64 numbers for each batch element, and one before the first call, so that tools
which load in place or average entry by entry find the shape that they expect. A start is only a
guess: rounding does it little harm, and a row that is no plan is passed over.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_mcot._formats.declared import WARM_START_ROW, WARM_STARTS
from torch_mcot._support.precision import widened
from torch_mcot.solvers.warm_starts import WarmStart

_SOURCE = "This state_dict"
_MASS_TOLERANCE = 0.02  # It admits weights that were rounded to bfloat16, and refuses an empty row.


class WarmStartTable:
    """Converts between warm starts with plans of `shape (K, M, d)` and the rows of a tensor."""

    def __init__(
        self, shape: tuple[int, int, int], num_moments: int, num_multipliers: int, adaptive: bool
    ) -> None:
        count = shape[0]
        size = math.prod(shape)
        widths = 1, 1, size, count, num_moments, num_moments + 2, size + count
        self._widths = dict(zip(WARM_START_ROW, widths, strict=True))
        self._shape = shape
        self._geometry = (num_multipliers, size + adaptive * count)

    def _fields(self, row: Tensor) -> dict[str, Tensor]:
        return dict(zip(self._widths, row.split(list(self._widths.values())), strict=True))

    def pack(self, starts: list[WarmStart | None]) -> Tensor:
        """`starts` as a tensor with a row for each, in the current format."""
        shape = max(1, len(starts)), sum(self._widths.values())
        table = torch.zeros(shape, dtype=torch.float64, device="cpu")
        table[:, 0] = WARM_STARTS.version
        for row, start in zip(table, starts, strict=False):
            for name, field in self._fields(row).items():
                if (value := getattr(start, name, None)) is not None:
                    flat = torch.as_tensor(value).flatten()
                    field[: len(flat)] = flat
        return table

    def unpack(self, state: Any) -> list[WarmStart | None]:
        """The inverse of `pack`, for any version. Plans of another shape are passed over."""
        if not isinstance(state, Tensor):
            plans = WARM_STARTS.upgrade({"plans": state}, 1, _SOURCE)["plans"]
            fitting = [plan["positions"].shape == self._shape for plan in plans]
            return [
                WarmStart(**p) if fits else None for p, fits in zip(plans, fitting, strict=True)
            ]
        if state.is_meta or state.ndim != 2 or not state.numel():
            return []
        table = widened(state.detach()).to("cpu", copy=True)
        if (version := float(table[0, 0])) >= WARM_STARTS.version + 0.5:
            WARM_STARTS.upgrade({}, round(version), _SOURCE)
        fits = table.shape[1] == sum(self._widths.values())
        return [self._start(self._fields(row)) for row in table] if fits else []

    def _start(self, own: dict[str, Tensor]) -> WarmStart | None:
        positions = own["positions"].view(self._shape)
        weights = own["weights"]
        if not (
            abs(weights.sum() - 1) < _MASS_TOLERANCE
            and weights.min() >= 0
            and positions.isfinite().all()
        ):
            return None
        geometry = own["multipliers"][: self._geometry[0]], own["metric"][: self._geometry[1]]
        known = torch.cat(geometry).isfinite().all() and geometry[1].min() > 0
        multipliers, metric = geometry if known else (None, None)
        waited = round(float(own["waited"].nan_to_num(0, 0, 0)))
        return WarmStart(positions, weights, own["searched"], multipliers, metric, waited)
