"""What `price_range` returns."""

from dataclasses import dataclass, field

from torch_mcot._formats.declared import PRICE_OBJECT
from torch_mcot._formats.objects import Versioned
from torch_mcot.finance.prices.hedge import Hedge
from torch_mcot.finance.prices.martingale import Martingale


@dataclass(frozen=True, eq=False)
class PriceEnd(Versioned):
    """The lowest or the highest price, which lies between `lower` and `upper`, in today's money.

    The outer one of the two is the cost of the `hedge`, and the inner one is the price under the
    `martingale`. Both are infinite if the price is unbounded.

    Attributes:
        lower_is_proved: False if it rests on a search of a user's function, or on a martingale that
            fits a law only at some strikes. Likewise `upper_is_proved`.
        law_error: An estimate of how far beyond the inner side the end can lie, because laws were
            replaced by options at some strikes. It is 0 for quotes and small discrete laws, and
            infinite if the run stopped before the estimate.
        converged: Whether the bracket's width and `law_error` together are within the tolerance.
        hedge: None if the price is unbounded.
        martingale: It fits all quotes. If the run stopped before it had found a good one, its
            price is somewhere in the range, and the inner side is the other end's outer one.
    """

    lower: float
    upper: float
    lower_is_proved: bool
    upper_is_proved: bool
    law_error: float
    converged: bool
    hedge: Hedge | None = field(repr=False)
    martingale: Martingale = field(repr=False)

    _format = PRICE_OBJECT


@dataclass(frozen=True, eq=False)
class PriceRange(Versioned):
    """The `lowest` and the `highest` price of a payoff that allow no arbitrage.

    Attributes:
        status: "converged", or why not: "time limit", "work limit", "stalled", "callback" or
            "interrupted".
        widening: By how much bids were lowered and asks raised to remove an arbitrage, in all.
        seconds: The time that the call took.
    """

    lowest: PriceEnd
    highest: PriceEnd
    status: str
    widening: float
    seconds: float

    _format = PRICE_OBJECT

    @property
    def converged(self) -> bool:
        """Whether both ends are within the tolerance."""
        return self.status == "converged"
