"""L-BFGS with a diagonal metric, on a vector that may be divided among ranks."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.arrays import lift
from torch_mcot._support.dispatch import empty, fits_kernels
from torch_mcot._support.shards import Shards
from torch_mcot.kernels import quasi_newton
from torch_mcot.kernels.simd import LANES
from torch_mcot.kernels.threads import launch, launch_sum
from torch_mcot.running import work
from torch_mcot.solvers.objective import AugmentedValue

MEMORY = 6  # Pairs of steps and gradient changes. More saves steps, and each reads more memory.

_MOST_TRIALS = 25  # Of a line search: enough to shorten a step by seven to 25 decades.
# Wolfe's conditions. These usual, loose values accept most first trials.
_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9


@dataclass(frozen=True)
class Iterate:
    """An accepted point. The `gradient_norm` is in the metric."""

    evaluation: AugmentedValue
    gradient_norm: float


class _History:
    """The gradient and the last steps and gradient changes, in coordinates where the metric is 1.

    All that the recursion needs follows from the rows' products with the newest gradient, so an
    iteration reads the rows twice and sums over ranks once.

    Attributes:
        gradient: Where the caller puts each new gradient.
        with_gradient: The products of the last gradient with itself, and then with each step and
            its gradient change in turn.
    """

    def __init__(self, like: Tensor, shards: Shards) -> None:
        self._shards = shards
        self._compiled = fits_kernels(like) and like.dtype is torch.float64
        size = len(like)
        # The rows: the new gradient, the direction, the last gradient, and then the pairs.
        self._all = empty(like, 3 + 2 * MEMORY, -(-size // LANES) * LANES)
        self._all[:3, size:] = 0
        self.gradient, self._direction = self._all[0, :size], self._all[1, :size]
        self._arrays = self._all.numpy() if self._compiled else np.zeros(0)
        self._count = 0
        self._step_change, self._change_change = np.zeros((2, MEMORY, MEMORY))

    def begin(self) -> None:
        """Take `gradient` as the first."""
        self._all[2] = self._all[0]
        self.with_gradient = np.array([float(self._shards.sum(self.gradient @ self.gradient))])

    def _mix(self) -> list[float]:
        """The direction's coefficients on the rows, by the two-loop recursion on products."""
        step_change, change_change = self._step_change.tolist(), self._change_change.tolist()
        with_gradient = self.with_gradient.tolist()
        order = [age % MEMORY for age in range(max(0, self._count - MEMORY), self._count)]
        scale = step_change[order[-1]][order[-1]] / change_change[order[-1]][order[-1]]
        alpha = [0.0] * MEMORY
        mix = [-scale] * len(with_gradient)
        for i in reversed(order):
            newer = sum(map(operator.mul, alpha, step_change[i]))
            alpha[i] = (with_gradient[1 + 2 * i] - newer) / step_change[i][i]
        for place, i in enumerate(order):
            total = scale * (
                with_gradient[2 + 2 * i] - sum(map(operator.mul, alpha, change_change[i]))
            )
            total -= sum([mix[1 + 2 * j] * step_change[j][i] for j in order[:place]])
            mix[1 + 2 * i] = total / step_change[i][i] - alpha[i]
            mix[2 + 2 * i] = scale * alpha[i]
        return mix

    def direction(self) -> tuple[Tensor, float]:
        """The search direction, and the derivative along it. The next call overwrites it."""
        mix = np.array(self._mix() if self._count else [-1.0])
        if self._compiled:
            arguments = self._arrays[2:], mix, self._arrays[1]
            launch(
                quasi_newton.combine, arguments, self._arrays.shape[1], work.row_products(len(mix))
            )
        else:
            rows = self._all[2 : 2 + len(mix)]
            torch.mv(rows.T, torch.from_numpy(mix).to(rows), out=self._all[1])
        return self._direction, float(mix @ self.with_gradient)

    def _record(self, slot: int, length: float, used: int) -> np.ndarray:
        """Put a pair in `slot`. Return the new `with_gradient`, and then the change's square."""
        if self._compiled:
            own = self._arrays
            arguments = own[2:], slot, own[1], length, own[0]
            sums = launch_sum(
                quasi_newton.record, arguments, used + 1, own.shape[1], work.row_products(used)
            )
            return sums if self._shards.count == 1 else self._shards.sum(lift(sums)).numpy()
        gradient, direction, rows = self._all[0], self._all[1], self._all[2 : 2 + used]
        torch.mul(direction, length, out=rows[1 + 2 * slot])
        change = torch.sub(gradient, rows[0], out=rows[2 + 2 * slot])
        rows[0] = gradient
        total = self._shards.sum(torch.cat([rows @ gradient, (change @ change)[None]]))
        return total.numpy(force=True).astype(np.float64)

    def add(self, length: float, curvature: float) -> None:
        """Record the step of `length` along the direction, whose `s . y` is `curvature`."""
        slot = self._count % MEMORY
        known = len(self.with_gradient)
        self._count += 1
        products = self._record(slot, length, 1 + 2 * min(self._count, MEMORY))
        gained = products[:known] - self.with_gradient
        self._step_change[: known // 2, slot] = gained[1::2]
        self._change_change[: known // 2, slot] = gained[2::2]
        self._change_change[slot, : known // 2] = gained[2::2]
        self._step_change[slot, slot] = curvature
        self._change_change[slot, slot] = products[-1]
        self.with_gradient = products[:-1]


def minimise(
    evaluate: Callable[[Tensor], AugmentedValue], point: Tensor, metric: Tensor, shards: Shards
) -> Iterator[Iterate]:
    """The start, then each iterate, for as long as a line search finds a better point."""
    root = metric.sqrt()
    current = evaluate(point)
    history = _History(point, shards)
    gradient = torch.mul(current.gradient, root, out=history.gradient)
    history.begin()
    eps = torch.finfo(point.dtype).eps
    while True:
        yield Iterate(current, math.sqrt(history.with_gradient[0]))
        try:
            direction, derivative = history.direction()
        except ZeroDivisionError:  # The last step was lost in rounding.
            return
        if not derivative < 0:
            return
        length = 1.0
        short, long = 0.0, math.inf  # Lengths that are known to be too short and too long.
        for _ in range(_MOST_TRIALS):
            moved = empty(point, len(point))
            trial = evaluate(torch.addcmul(current.point, direction, root, value=length, out=moved))
            torch.mul(trial.gradient, root, out=gradient)
            end_derivative = float(shards.sum(gradient @ direction))
            rise = trial.value - current.value
            # Once values differ by rounding only, the slopes decide (Hager and Zhang, 2005).
            is_level = rise <= 8 * eps * abs(current.value) and end_derivative <= -0.8 * derivative
            has_fallen = rise <= _SUFFICIENT_DECREASE * length * derivative
            if not (math.isfinite(end_derivative) and (has_fallen or is_level)):
                long = length
                guess = -derivative * length**2 / (2 * (rise - derivative * length))
                width = long - short
                length = min(max(short + width / 10, guess if guess > 0 else 0), short + width / 2)
            elif end_derivative < _CURVATURE * derivative:
                short, length = length, min(4 * length, (length + long) / 2)
            else:
                break
        else:
            return
        history.add(length, length * (end_derivative - derivative))
        current = trial
