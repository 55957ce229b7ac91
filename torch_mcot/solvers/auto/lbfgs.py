"""L-BFGS with a diagonal metric, on a vector that may be divided among ranks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.dispatch import empty
from torch_mcot._support.shards import Shards
from torch_mcot.kernels import quasi_newton
from torch_mcot.solvers.landscape import Evaluation

MEMORY = 8

_MOST_TRIALS = 25
_DECREASE = 1e-4
_FLATTENING = 0.9


@dataclass(frozen=True)
class Iterate:
    """An accepted point. `slope` is the gradient's norm in the metric."""

    evaluation: Evaluation
    slope: float


class _History:
    """The gradient and the last steps and gradient changes, in coordinates where the metric is 1.

    All that the recursion needs follows from the rows' products with the newest gradient, so an
    iteration reads the rows twice and sums over ranks once.
    """

    def __init__(self, gradient: Tensor, shards: Shards) -> None:
        self._shards = shards
        self._rows = empty(gradient, 1 + 2 * MEMORY, len(gradient))
        self._direction = empty(gradient, len(gradient))
        self._rows[0] = gradient
        self._order: list[int] = []
        self._step_change, self._change_change = np.zeros((2, MEMORY, MEMORY))
        self.with_gradient = np.array([float(shards.sum(gradient @ gradient))])

    def direction(self) -> tuple[Tensor, float]:
        """The search direction, and the derivative along it. The next call overwrites it."""
        if not self._order:
            return -self._rows[0], -self.with_gradient[0]
        products = self._step_change, self._change_change, self.with_gradient
        coefficients = quasi_newton.direction(np.array(self._order), *products)
        mix = torch.from_numpy(coefficients).to(self._rows)
        torch.mv(self._rows[: len(mix)].T, mix, out=self._direction)
        return self._direction, float(coefficients @ self.with_gradient)

    def add(self, direction: Tensor, length: float, gradient: Tensor, curvature: float) -> None:
        """Record the step `length * direction`, whose `s . y` is `curvature`."""
        slot = self._order.pop(0) if len(self._order) == MEMORY else len(self._order)
        older = np.array(self._order, dtype=np.int64)
        self._order.append(slot)
        torch.mul(direction, length, out=self._rows[1 + 2 * slot])
        change = torch.sub(gradient, self._rows[0], out=self._rows[2 + 2 * slot])
        self._rows[0] = gradient
        used = self._rows[: 1 + 2 * len(self._order)]
        sums = self._shards.sum(torch.cat([used @ gradient, (change @ change)[None]]))
        products = sums.numpy(force=True).astype(np.float64)
        gained = products[: len(self.with_gradient)] - self.with_gradient
        self._step_change[older, slot] = gained[1 + 2 * older]
        self._change_change[older, slot] = self._change_change[slot, older] = gained[2 + 2 * older]
        self._step_change[slot, slot], self._change_change[slot, slot] = curvature, products[-1]
        self.with_gradient = products[:-1]


def minimise(
    evaluate: Callable[[Tensor], Evaluation], point: Tensor, metric: Tensor, shards: Shards
) -> Iterator[Iterate]:
    """The start, then each iterate, for as long as a line search finds a better point."""
    root, current = metric.sqrt(), evaluate(point)
    gradient = current.gradient * root
    history = _History(gradient, shards)
    eps = torch.finfo(point.dtype).eps
    while True:
        yield Iterate(current, math.sqrt(history.with_gradient[0]))
        direction, derivative = history.direction()
        if not derivative < 0:
            return
        length, short, long = 1.0, 0.0, math.inf
        for _ in range(_MOST_TRIALS):
            moved = empty(point, len(point))
            trial = evaluate(torch.addcmul(current.point, direction, root, value=length, out=moved))
            torch.mul(trial.gradient, root, out=gradient)
            arrival = float(shards.sum(gradient @ direction))
            gain = trial.value - current.value
            # Once values differ by rounding only, the slopes decide (Hager and Zhang, 2005).
            level = gain <= 8 * eps * abs(current.value) and arrival <= -0.8 * derivative
            if not (math.isfinite(arrival) and (gain <= _DECREASE * length * derivative or level)):
                long = length
                guess = -derivative * length**2 / (2 * (gain - derivative * length))
                width = long - short
                length = min(max(short + width / 10, guess if guess > 0 else 0), short + width / 2)
            elif arrival < _FLATTENING * derivative:
                short, length = length, min(4 * length, (length + long) / 2)
            else:
                break
        else:
            return
        history.add(direction, length, gradient, length * (arrival - derivative))
        current = trial
