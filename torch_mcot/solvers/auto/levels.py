"""How the default solver spends its work: few particles before many, and most search on the few."""

from torch_mcot.solvers.task import Task

_GROWTH = (4, 5, 3, 6, 7, 8)
_SEARCH_WORK = 3e7  # Products in one evaluation of the plan, times rounds of search.
_MOST_ROUNDS = 12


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
    return [n for n in counts if n in (counts[0], counts[-1]) or _affordable_rounds(task, n)]


def _affordable_rounds(task: Task, count: int) -> int:
    if task.settings.search_rounds is not None:
        return task.settings.search_rounds
    size = task.problem.num_marginals
    return min(
        _MOST_ROUNDS, int(_SEARCH_WORK / (count * size * (size + task.problem.rows_to_meet)))
    )


def is_large(task: Task, count: int) -> bool:
    """Whether steps on `count` particles are too dear to search with."""
    return not _affordable_rounds(task, count)


def search_rounds(task: Task, count: int) -> int:
    """The most exchanges to try with `count` particles."""
    first = task.settings.search_rounds is None and count == particle_counts(task)[0]
    return max(int(task.settings.search_rounds is None) + first, _affordable_rounds(task, count))
