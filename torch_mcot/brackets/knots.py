"""The lower end for laws on the line, which needs no derivatives of the cost."""

from typing import Any

import torch

from torch_mcot._support.shards import Shards
from torch_mcot.brackets.ends import Ends, LowerEnd, Rung, Source, UpperEnd, with_total_mean
from torch_mcot.brackets.line.ladder import LineLadder
from torch_mcot.brackets.potentials import Arrays, PiecewiseLinear
from torch_mcot.brackets.transport import Transport

_MOST_HINTS = 4096  # Sorted draws that the search is given. More would be near copies.


class Knots(Source):
    """The rungs of a `LineLadder`, which chooses its own growth. The first rank climbs alone."""

    name = "knots"
    rate = 2.0
    most_growth = 2.0

    def __init__(self, transport: Transport, seed: int, shards: Shards) -> None:
        super().__init__()
        self._transport = transport
        self._shards = shards
        self._ladder = LineLadder(
            transport.laws, transport.cost, is_pooled=transport.is_pooled, seed=seed
        )

    def work(self, growth: float) -> float:
        return self._ladder.next_work()

    def step(self, growth: float, lower: LowerEnd, upper: UpperEnd, accuracy: float) -> Ends:
        hints = upper.positions[:: -(-len(upper.positions) // _MOST_HINTS)]
        bound = self._shards.on_first(lambda: self._ladder.refine(accuracy / 2, hints))
        self.rungs.append(Rung(bound.num_functions, bound.value))
        if bound.value == -torch.inf:
            self.failure = "The cost has a pole, falls too fast in the tails, or is never finite."
            return Ends()
        slots = list(zip(bound.knots, bound.values, strict=True))
        shapes = [PiecewiseLinear(knots[:, None], values) for knots, values in slots]
        shapes = shapes[:1] if self._transport.is_pooled else shapes
        potentials = with_total_mean(shapes, len(slots), float(bound.means.sum()), bound.value)
        return Ends(LowerEnd(bound.value, bound.is_proved, potentials, 0.0, bound.num_functions))

    def state(self) -> dict[str, Any]:
        return {name: tensor.numpy(force=True) for name, tensor in self._ladder.state().items()}

    def load_state(self, arrays: Arrays) -> None:
        self._ladder.load_state({name: torch.from_numpy(array) for name, array in arrays.items()})
