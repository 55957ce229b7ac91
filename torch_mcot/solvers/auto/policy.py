"""Which exchange the default solver tries next."""

from dataclasses import dataclass, replace

from torch_mcot.solvers.auto.states import Tally
from torch_mcot.solvers.search.candidates import Findings
from torch_mcot.solvers.search.exchange import BOLD_ATTEMPTS, Exchange, Swaps, insert
from torch_mcot.solvers.search.gains import Disturbance

_CAUTION = 0.7
_MOST_SETBACKS = 2
_BOLDNESS = 30  # A bold exchange takes long to judge, so it must promise this many resolutions.


@dataclass(frozen=True)
class Options:
    """Whether a `gentle` exchange is still open after `tally`, and which `bold` attempts."""

    tally: Tally
    adaptive: bool
    gentle: bool
    bold: range

    def choose(
        self, findings: Findings, disturbance: Disturbance, least: float
    ) -> tuple[Exchange, Tally] | None:
        """An exchange that promises more than `least`, and the tally that counts it."""
        tally = replace(self.tally, rounds=self.tally.rounds + 1, bold=False)
        if self.adaptive:
            change = insert(findings, disturbance, tally.setbacks)
        else:
            swaps = Swaps(findings, disturbance)
            change = swaps.gentle(_CAUTION * 3**tally.setbacks)
            worthwhile = max(_BOLDNESS * least, 2 * change.gain * self.gentle)
            for attempt in self.bold:
                if (daring := swaps.bold(attempt)).gain > worthwhile:
                    return daring, replace(tally, misses=attempt, bold=True)
        return (change, tally) if self.gentle and change.gain > least else None


def open_to(tally: Tally, rounds: int, adaptive: bool) -> Options | None:
    """What is left to try in at most `rounds`. The last is gentle, and tidies up after the bold."""
    gentle = tally.setbacks < _MOST_SETBACKS and tally.rounds < rounds
    may_be_bold = tally.may_be_bold and not adaptive and tally.rounds < rounds - 1
    bold = range(tally.misses, BOLD_ATTEMPTS if may_be_bold else 0)
    return Options(tally, adaptive, gentle, bold) if gentle or bold else None
