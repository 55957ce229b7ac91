"""Which exchange the default solver tries next."""

from dataclasses import dataclass, replace

from torch_mcot.solvers.auto.states import ExchangeCounts
from torch_mcot.solvers.search.candidates import SearchResult
from torch_mcot.solvers.search.exchange import BOLD_ATTEMPTS, Exchange, Swaps, insert
from torch_mcot.solvers.search.gains import RestorationPrice

_CAUTION = 0.7
_MOST_SETBACKS = 2
_BOLDNESS = 30  # A bold exchange takes long to judge, so it must promise this many resolutions.


@dataclass(frozen=True)
class ExchangeChoices:
    """Whether a `gentle` exchange is still open after `exchanges`, and which `bold` attempts."""

    exchanges: ExchangeCounts
    adaptive: bool
    gentle: bool
    bold: range

    def choose(
        self, findings: SearchResult, price: RestorationPrice, least: float
    ) -> tuple[Exchange, ExchangeCounts] | None:
        """An exchange that promises more than `least`, and the exchanges that counts it."""
        exchanges = replace(self.exchanges, rounds=self.exchanges.rounds + 1, bold=False)
        if self.adaptive:
            change = insert(findings, price, exchanges.setbacks)
        else:
            swaps = Swaps(findings, price)
            change = swaps.gentle(_CAUTION * 3**exchanges.setbacks)
            worthwhile = max(_BOLDNESS * least, 2 * change.gain * self.gentle)
            for attempt in self.bold:
                if (daring := swaps.bold(attempt)).gain > worthwhile:
                    return daring, replace(exchanges, misses=attempt, bold=True)
        return (change, exchanges) if self.gentle and change.gain > least else None


def open_to(exchanges: ExchangeCounts, rounds: int, adaptive: bool) -> ExchangeChoices | None:
    """What is left to try in at most `rounds`. The last is gentle, and tidies up after the bold."""
    gentle = exchanges.setbacks < _MOST_SETBACKS and exchanges.rounds < rounds
    may_be_bold = exchanges.may_be_bold and not adaptive and exchanges.rounds < rounds - 1
    bold = range(exchanges.misses, BOLD_ATTEMPTS if may_be_bold else 0)
    return ExchangeChoices(exchanges, adaptive, gentle, bold) if gentle or bold else None
