"""Which exchange of particles the default solver tries next.

A *gentle* exchange makes swaps that hardly disturb the moments. A *bold* one, for equal weights
only, swaps among the rare particles that carry the top moments, and takes far longer to judge.
There are a few kinds of those, which are tried in order.
"""

import math
from dataclasses import dataclass, replace

from torch_mcot.solvers.search.candidates import SearchResult
from torch_mcot.solvers.search.exchange import BOLD_ATTEMPTS, Exchange, Swaps, insert
from torch_mcot.solvers.search.gains import RestorationPrice

# The weight of a swap's disturbance of the moments against its gain. Each failure triples it.
_CAUTION = 0.7
_MOST_GENTLE_FAILURES = 2  # Each costs a descent, and a further try seldom succeeds.
_BOLD_GAIN = 30  # What a bold exchange must promise, in least worthwhile gains.


@dataclass(frozen=True)
class ExchangeCounts:
    """The exchanges that were tried at one number of particles.

    Attributes:
        rounds: How many there were.
        next_bold: The first kind of bold exchange that is still worth a try.
        to_beat: The cost that the last exchange must reach to be a success.
        was_bold: Whether the last exchange was a bold one.
        may_be_bold: False in a run from a release without such exchanges, so that it ends
            where it would have.
    """

    rounds: int = 0
    gentle_failures: int = 0
    next_bold: int = 0
    to_beat: float = math.inf
    was_bold: bool = False
    may_be_bold: bool = True

    def after_failure(self) -> "ExchangeCounts":
        """The counts once the last exchange has not reached `to_beat`."""
        if self.was_bold:
            return replace(self, next_bold=self.next_bold + 1)
        return replace(self, gentle_failures=self.gentle_failures + 1)

    def restarted(self) -> "ExchangeCounts":
        """The counts for another number of particles."""
        return ExchangeCounts(may_be_bold=self.may_be_bold)


class ExchangeChoices:
    """The exchanges that are left to try after `counts`, in at most `rounds` in all.

    The last round is never bold, so that a gentle one can tidy up.
    """

    def __init__(self, counts: ExchangeCounts, rounds: int, adaptive: bool) -> None:
        self._counts = counts
        self._adaptive = adaptive
        left = rounds - counts.rounds
        self._gentle = left > 0 and counts.gentle_failures < _MOST_GENTLE_FAILURES
        bold = left > 1 and counts.may_be_bold and not adaptive
        self._bold_kinds = range(counts.next_bold, BOLD_ATTEMPTS if bold else 0)

    @property
    def are_spent(self) -> bool:
        """Whether none is left."""
        return not (self._gentle or self._bold_kinds)

    def choose(
        self, findings: SearchResult, price: RestorationPrice, least_gain: float
    ) -> tuple[Exchange, ExchangeCounts] | None:
        """An exchange that promises more than `least_gain`, and the counts that include it."""
        counts = replace(self._counts, rounds=self._counts.rounds + 1, was_bold=False)
        if self._adaptive:
            gentle = insert(findings, price, counts.gentle_failures)
        else:
            swaps = Swaps(findings, price)
            gentle = swaps.gentle(_CAUTION * 3**counts.gentle_failures)
            worthwhile = max(_BOLD_GAIN * least_gain, 2 * gentle.gain * self._gentle)
            for kind in self._bold_kinds:
                bold = swaps.bold(kind)
                if bold.gain > worthwhile:
                    return bold, replace(counts, next_bold=kind, was_bold=True)
        return (gentle, counts) if self._gentle and gentle.gain > least_gain else None
