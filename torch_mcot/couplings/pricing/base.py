"""What the rest of a coupling asks of a cost."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_mcot._support.autodiff import call_like
from torch_mcot._support.dispatch import chunks
from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.watch import Watch

_NUM_PROBES = 256
_BATCH = 5e7  # About the nanoseconds between two looks at the clock.


class Evaluator:
    """Calls a user's functions on the points of rows, and checks what they return.

    Attributes:
        penalty: Stands in for an infinite cost and, if it `caps`, for any larger one.
        highest: The largest finite cost that was met.
    """

    def __init__(self, clouds: Clouds, device: torch.device) -> None:
        self.clouds, self.penalty, self.caps, self.highest = clouds, np.inf, False, -np.inf
        self.device = device
        self._points = torch.from_numpy(clouds.points).to(device)

    def __call__(self, function: Callable[..., Any], tuples: np.ndarray) -> np.ndarray:
        """`function` of the points `(S, m, d)` of `tuples (S, m)`, as an array `(S,)`."""
        values, size = np.empty(len(tuples)), tuples.shape[1]
        for part in chunks(len(tuples), 4 * size * self.clouds.dim) if len(tuples) else ():
            rows = torch.from_numpy(tuples[part].ravel()).to(self.device)
            positions = self._points.index_select(0, rows).unflatten(0, (-1, size))
            found: Any = call_like(function, positions)
            found = found.cpu().double().numpy() if isinstance(found, torch.Tensor) else found
            if np.shape(found) != (len(positions),):
                raise ValueError(
                    f"Given shape {tuple(positions.shape)}, the cost must return shape "
                    f"({len(positions)},), not {np.shape(found)}."
                )
            values[part] = found
        is_finite = np.isfinite(values)
        if not is_finite.all() and len(faults := np.flatnonzero(~(values > -np.inf))):
            raise ValueError(
                f"The cost is {values[faults[0]]} at the points "
                f"{self.clouds.points[tuples[faults[0]]].tolist()}. It must be a number, or "
                "+inf for points that may not meet."
            )
        self.highest = max(self.highest, values.max(initial=-np.inf, where=is_finite))
        values[values > self.penalty if self.caps else ~is_finite] = self.penalty
        return values


class Pricer:
    """The cost of tuples, less a part `separable (n,)` that each row adds on its own.

    Attributes:
        can_glue: Whether `table` accepts tuples that hold only the first slots.
        work: About the nanoseconds that one entry of a table takes.
    """

    can_glue, work = True, 1.0

    def __init__(self, clouds: Clouds) -> None:
        self.clouds, self.separable = clouds, np.zeros(clouds.num_rows)

    def values(self, tuples: np.ndarray) -> np.ndarray:
        """The costs `(S,)`."""
        raise NotImplementedError

    def table(self, tuples: np.ndarray, slot: int, rows: np.ndarray) -> np.ndarray:
        """The costs `(S, len(rows))` with each of `rows` in `slot`, up to each line's constant."""
        raise NotImplementedError

    def search(
        self, potentials: np.ndarray, slack: float, allowance: float, watch: Watch
    ) -> tuple[np.ndarray, float]:
        """Good tuples, and a lower bound on all reduced costs.

        The bound is within `slack` of the least reduced cost or of zero. It is `-inf` if finding it
        would take over `allowance` nanoseconds.
        """
        raise NotImplementedError

    def _descend(self, tuples: np.ndarray, held: np.ndarray, potentials: np.ndarray) -> None:
        raise NotImplementedError

    def descend(
        self, tuples: np.ndarray, held: np.ndarray, potentials: np.ndarray, watch: Watch
    ) -> np.ndarray:
        """`tuples`, moved one slot at a time to lower reduced costs, but for the slots `held`."""
        tuples, length = tuples.copy(), 1 + int(_BATCH / self.descent_work)
        for first in range(0, len(tuples), length):
            watch.check()
            part = slice(first, first + length)
            self._descend(tuples[part], held[part], potentials)
        return tuples

    def reduced(self, tuples: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """The reduced costs `(S,)`."""
        return self.values(tuples) - potentials[tuples].sum(1)

    @property
    def descent_work(self) -> float:
        """About the nanoseconds of the descent of one tuple."""
        return 3 * self.work * self.clouds.num_rows

    @functools.cached_property
    def spread(self) -> float:
        """How much it typically matters which points meet.

        It is the change of cost when two tuples trade some slots. No constant affects it, and no
        function of a single slot.
        """
        random = np.random.default_rng(0)
        one, other = (self.clouds.draw(_NUM_PROBES, random) for _ in range(2))
        traded = random.random(one.shape) < 0.5
        mixed = np.where(traded, one, other), np.where(traded, other, one)
        values = self.values(np.concatenate([one, other, *mixed])).reshape(4, -1)
        changes = abs(values[0] + values[1] - values[2] - values[3])
        changes = changes[changes > 1e-14 * abs(values).max(0)]
        return float(np.quantile(changes, 0.3) if len(changes) else abs(values).mean() or 1.0)
