"""Which exchange of particles the default solver tries next.

A *cautious* exchange makes swaps that hardly disturb the moments. An *aggressive* one, for equal
weights only, swaps among the rare particles that carry the top moments, and takes far longer to
judge. There are a few kinds of those, which are tried in order.
"""

import math
from dataclasses import dataclass, replace

from torch_mcot.solvers.search.candidates import SearchResult
from torch_mcot.solvers.search.exchange import BOLD_ATTEMPTS, Exchange, Swaps, insert
from torch_mcot.solvers.search.gains import RestorationPrice

# The weight of a swap's disturbance of the moments against its gain. Each failure triples it.
_CAUTION = 0.7
_MOST_CAUTIOUS_FAILURES = 2  # Each costs a descent, and a further try seldom succeeds.
_AGGRESSIVE_GAIN = 30  # What an aggressive exchange must promise, in least worthwhile gains.


@dataclass(frozen=True)
class ExchangeCounts:
    """The exchanges that were tried at one number of particles.

    Attributes:
        rounds: How many there were.
        next_aggressive: The first kind of aggressive exchange that is still worth a try.
        to_beat: The cost that the last exchange must reach to be a success.
        was_aggressive: Whether the last exchange was an aggressive one.
        may_be_aggressive: False in a run from a release without such exchanges, so that it ends
            where it would have.
    """

    rounds: int = 0
    cautious_failures: int = 0
    next_aggressive: int = 0
    to_beat: float = math.inf
    was_aggressive: bool = False
    may_be_aggressive: bool = True

    def after_failure(self) -> "ExchangeCounts":
        """The counts once the last exchange has not reached `to_beat`."""
        if self.was_aggressive:
            return replace(self, next_aggressive=self.next_aggressive + 1)
        return replace(self, cautious_failures=self.cautious_failures + 1)

    def restarted(self) -> "ExchangeCounts":
        """The counts for another number of particles."""
        return ExchangeCounts(may_be_aggressive=self.may_be_aggressive)


class ExchangeChoices:
    """The exchanges that are left to try after `counts`, in at most `rounds` in all.

    The last round is never aggressive, so that a cautious one can tidy up.
    """

    def __init__(self, counts: ExchangeCounts, rounds: int, adaptive: bool) -> None:
        self._counts = counts
        self._adaptive = adaptive
        left = rounds - counts.rounds
        self._cautious = left > 0 and counts.cautious_failures < _MOST_CAUTIOUS_FAILURES
        aggressive = left > 1 and counts.may_be_aggressive and not adaptive
        self._aggressive_kinds = range(counts.next_aggressive, BOLD_ATTEMPTS if aggressive else 0)

    @property
    def are_spent(self) -> bool:
        """Whether none is left."""
        return not (self._cautious or self._aggressive_kinds)

    def choose(
        self, findings: SearchResult, price: RestorationPrice, least_gain: float
    ) -> tuple[Exchange, ExchangeCounts] | None:
        """An exchange that promises more than `least_gain`, and the counts that include it."""
        counts = replace(self._counts, rounds=self._counts.rounds + 1, was_aggressive=False)
        if self._adaptive:
            cautious = insert(findings, price, counts.cautious_failures)
        else:
            swaps = Swaps(findings, price)
            cautious = swaps.gentle(_CAUTION * 3**counts.cautious_failures)
            worthwhile = max(_AGGRESSIVE_GAIN * least_gain, 2 * cautious.gain * self._cautious)
            for kind in self._aggressive_kinds:
                aggressive = swaps.bold(kind)
                if aggressive.gain > worthwhile:
                    return aggressive, replace(counts, next_aggressive=kind, was_aggressive=True)
        return (cautious, counts) if self._cautious and cautious.gain > least_gain else None
