"""Early stopping."""

import math
from collections.abc import Mapping
from typing import Any

from torch_mcot._support import checks
from torch_mcot.callbacks.base import Callback
from torch_mcot.callbacks.report import Report


class EarlyStopping(Callback):
    """Stops a run whose feasible cost has reached `target` or has stopped falling.

    In a run that maximises, a gain is a rise, and the `target` is reached from below.

    Args:
        patience: How many feasible steps may pass without a gain. None waits for ever.
        min_gain: The relative fall of the cost that counts as a gain.
    """

    _sign = 1.0

    def __init__(
        self, patience: int | None = 100, min_gain: float = 1e-7, target: float = -math.inf
    ) -> None:
        self.patience = math.inf if patience is None else checks.whole_number("patience", patience)
        self.min_gain = checks.non_negative("min_gain", min_gain)
        self.target = float(target)

    def on_start(self, hyperparameters: Mapping[str, Any], steps: int | None) -> None:
        self._sign = -1.0 if hyperparameters.get("maximize") else 1.0
        self._to_beat = math.inf
        self._waited = 0

    def on_step(self, report: Report) -> bool:
        if not report.feasible:
            return False
        self._waited += 1
        cost = self._sign * report.cost
        if cost < self._to_beat:
            self._to_beat = cost - self.min_gain * abs(cost)
            self._waited = 0
        is_reached = self.target > -math.inf and cost <= self._sign * self.target
        return is_reached or self._waited >= self.patience
