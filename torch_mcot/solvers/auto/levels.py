"""How the default solver spends its work: few particles before many, and most search on the few."""

import torch

from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.layout import Measure
from torch_mcot.problems import starts
from torch_mcot.running import work
from torch_mcot.solvers.task import Task

# The ratios between successive numbers of particles, by preference. Smaller ones make more levels,
# and larger ones leave each level further from its optimum.
_GROWTH = (4, 5, 3, 6, 7, 8)
_MOST_ROUNDS = 12  # Later rounds gain too little, however cheap they are.
# Of copies, in spacings of the plan's points. Less parts them slowly, and more undoes a polish.
_JITTER = 1e-2


def _allowed_rounds(task: Task, count: int) -> int:
    if task.settings.search_rounds is not None:
        return task.settings.search_rounds
    one_round = work.exchange_round(count, task.problem.num_marginals, task.problem.rows_to_meet)
    return min(_MOST_ROUNDS, int(work.EXCHANGES / one_round))


def particle_counts(task: Task) -> list[int]:
    """Rising numbers of particles that end at K. Where possible each divides the next."""
    counts = [task.num_particles]
    if task.settings.start.positions is not None:
        return counts
    least = max(128, 6 * task.problem.rows_to_meet, 8 * task.settings.shards.count)
    while counts[0] >= 3 * least:
        usable = [ratio for ratio in _GROWTH if counts[0] >= ratio * least]
        ratio = next((ratio for ratio in usable if counts[0] % ratio == 0), usable[0])
        counts.insert(0, counts[0] // ratio)
    return [n for n in counts if n in (counts[0], counts[-1]) or _allowed_rounds(task, n)]


def is_large(task: Task, count: int) -> bool:
    """Whether steps on `count` particles take too long to search with."""
    return not _allowed_rounds(task, count)


def search_rounds(task: Task, count: int) -> int:
    """The most exchanges to try with `count` particles: by default at least one, at first two."""
    if task.settings.search_rounds is not None:
        return task.settings.search_rounds
    return max(2 if count == particle_counts(task)[0] else 1, _allowed_rounds(task, count))


def jittered_copies(task: Task, plan: Measure, count: int) -> Measure:
    """`plan` on `count` particles, each a little out of place. Exact copies would never part."""
    copies = starts.subdivide(plan, count)
    spacing = starts.subdivide(Measure(task.problem.spacing(plan.positions), plan.weights), count)
    generator = generator_for(task.settings.seed, count)
    noise = torch.randn(copies.positions.shape, generator=generator, dtype=task.settings.dtype)
    copies.positions.addcmul_(spacing.positions, noise.to(plan.positions), value=_JITTER)
    return copies
