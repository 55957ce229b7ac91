"""Both ends at once, if every law is a cloud of samples or has finitely many atoms: `couple`."""

import math
from typing import Any, cast

import torch

from torch_mcot._support.shards import Shards
from torch_mcot.brackets.ends import Ends, LowerEnd, Rung, Source, UpperEnd
from torch_mcot.brackets.potentials import Arrays, Tabulated
from torch_mcot.brackets.transport import Transport
from torch_mcot.couplings.result import Coupling
from torch_mcot.couplings.solve import couple
from torch_mcot.marginals import Samples
from torch_mcot.running import budget
from torch_mcot.solvers.result import Interrupted

_TIME_SHARE = 0.7  # Of what is left of a time limit. The other sources may gain from the rest.


class Clouds(Source):
    """One coupling of all the points. Its cost is a proved upper end, and its gap gives a lower."""

    name = "clouds"

    def __init__(self, transport: Transport, seed: int, shards: Shards, tolerance: float) -> None:
        super().__init__()
        self._transport = transport
        self._seed = seed
        self._shards = shards
        self._tolerance = tolerance
        self._was_cut = False
        self._laws = cast(tuple[Samples, ...], transport.laws)
        self.sizes = [len(law.points) for law in self._laws]

    def work(self, growth: float) -> float:
        return 0.0  # `couple` has limits of its own.

    def step(self, growth: float, lower: LowerEnd, upper: UpperEnd, accuracy: float) -> Ends:
        coupling = self._shards.on_first(self._couple)
        self.rungs.append(Rung(sum(self.sizes), coupling.cost))
        self.is_spent = True
        self._was_cut = not coupling.converged
        device = self._transport.device
        plan = coupling.positions.to(device), coupling.weights.to(device)
        value = coupling.cost - coupling.gap
        if not math.isfinite(value):
            return Ends(upper=UpperEnd(coupling.cost, True, *plan))
        values = list(coupling.potentials)
        if self._transport.is_pooled:  # By symmetry, their mean is as good as they are.
            values = [torch.stack(values).mean(0)]
        slots = zip(self._laws, values, strict=False)
        shapes = tuple(Tabulated(law.points, each) for law, each in slots)
        found = LowerEnd(value, coupling.gap_is_bound, shapes, 0.0, sum(map(len, values)))
        return Ends(found, UpperEnd(coupling.cost, True, *plan))

    def state(self) -> dict[str, Any]:
        return {"tolerance": self._tolerance, "was_cut": self._was_cut}

    def load_state(self, arrays: Arrays) -> None:
        # A tighter tolerance, or more time, is worth another coupling.
        self._was_cut = bool(arrays["was_cut"])
        has_more_time = self._was_cut and budget.current().has_time_limit
        if has_more_time or self._tolerance < arrays["tolerance"]:
            self.is_spent = False

    def _couple(self) -> Coupling:
        limits = budget.current()
        try:
            return couple(
                self._laws,
                self._transport.cost,
                time_limit=_TIME_SHARE * limits.seconds_left() if limits.has_time_limit else None,
                tolerance=self._tolerance / (1 + self._tolerance),
                seed=self._seed,
                progress=False,
            )
        except Interrupted as interruption:
            return interruption.result
