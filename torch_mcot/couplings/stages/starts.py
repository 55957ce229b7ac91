"""Good feasible plans from transports between two marginals, and first potentials."""

from collections.abc import Iterator

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.incumbent import Incumbent
from torch_mcot.couplings.plans import SLIVER, SparsePlan, corner, graft
from torch_mcot.couplings.stages.orders import in_order, shuffled
from torch_mcot.couplings.stages.transport import transport
from torch_mcot.running import budget, work

_MOST_ENTRIES = 2**21  # Of one transport, which then takes up to a second. Smaller ones gain less.
_FEWEST_ENTRIES = 2**13  # With fewer, setting up a transport takes longer than solving it.
_NUM_PROBES = 16  # Tuples whose tables give the first potentials. More would hardly improve them.


def first_potentials(incumbent: Incumbent, random: np.random.Generator) -> np.ndarray:
    """What each row typically adds to a tuple of the plan."""
    clouds, plan = incumbent.clouds, incumbent.plan
    parts = []
    tuples = plan.tuples[random.integers(len(plan.masses), size=_NUM_PROBES)]
    for slot, rows in enumerate(clouds.rows):
        budget.current().check()
        table = incumbent.pricer.table(tuples, slot, rows)
        table -= np.median(table, 1, keepdims=True)
        # The middle half leaves out forbidden tuples.
        parts.append(np.sort(table, 0)[_NUM_PROBES // 4 : -_NUM_PROBES // 4].mean(0))
    return np.concatenate(parts)


def _blocks(
    plan: SparsePlan, slot: int, clouds: Clouds, random: np.random.Generator, entries: int
) -> Iterator[SparsePlan]:
    """Parts of `plan` with transports of at most `entries`: of neighbouring tuples, or any."""
    if len(plan.masses) * len(np.unique(plan.tuples[:, slot])) <= entries:
        yield plan
        return
    if slot < 0:
        order = random.permutation(len(plan.masses))
    else:
        order = (clouds.points[plan.tuples[:, slot]] @ random.normal(size=clouds.dim)).argsort()
    for half in np.split(order, [int(len(order) * random.uniform(0.4, 0.6))]):
        yield from _blocks(
            SparsePlan(plan.tuples[half], plan.masses[half]), slot, clouds, random, entries
        )


def _reassign(
    plan: SparsePlan,
    slot: int,
    incumbent: Incumbent,
    random: np.random.Generator,
    potentials: np.ndarray,
    entries: int | None = None,
) -> SparsePlan:
    """`plan` with the best rows in `slot`, whose `potentials` are filled in.

    The slot -1 is the last, and new.
    """
    parts = []
    for block in _blocks(plan, slot, incumbent.clouds, random, entries or _MOST_ENTRIES):
        rows, places = np.unique(block.tuples[:, slot], return_inverse=True)
        others = block.tuples.copy()
        others[:, slot] = rows[0]
        held = SparsePlan(others, block.masses).merged()
        table = incumbent.pricer.table(held.tuples, slot % others.shape[1], rows)
        flow = transport(held.masses, np.bincount(places, block.masses), table)
        tuples = held.tuples[flow.sources]
        tuples[:, slot] = rows[flow.targets]
        potentials[rows] = flow.of_columns
        parts.append(SparsePlan(tuples, flow.masses))
    return SparsePlan(*map(np.concatenate, zip(*parts, strict=True)))


def _attach(plan: SparsePlan, rows: np.ndarray, masses: np.ndarray) -> SparsePlan:
    """`plan` with one more slot, whose `rows` are taken in their order."""
    rooted = SparsePlan(np.pad(plan.tuples, ((0, 0), (1, 0))), plan.masses)
    tuples, shares = graft(rooted, 0, np.zeros_like(rows), rows, masses[rows])
    return SparsePlan(tuples[:, 1:].copy(), shares)


def glue(incumbent: Incumbent, masses: np.ndarray, random: np.random.Generator) -> SparsePlan:
    """A plan for the marginals `masses (n,)`, by joining each slot in turn to those before it."""
    first, *others = (rows[masses[rows] > 0] for rows in incumbent.clouds.rows)
    if not incumbent.pricer.can_glue:
        plans = corner([first, *others], masses), shuffled([first, *others], masses, random)
        return min(plans, key=lambda plan: plan.masses @ incumbent.pricer.values(plan.tuples))
    plan = SparsePlan(first[:, None], masses[first])
    for rows in others:
        incumbent.report("gluing")
        plan = _attach(plan, rows, masses)
        left = incumbent.clouds.num_slots - plan.tuples.shape[1] + 1
        # A plan that lacks a slot is of no use, so the blocks shrink if time runs short.
        line = len(plan.masses) * (work.network_simplex(1) + incumbent.pricer.work)
        width = 0.7 * work.SECOND * budget.current().seconds_left() / left / line
        entries = int(min(max(width * width, _FEWEST_ENTRIES), _MOST_ENTRIES))
        plan = _reassign(plan, -1, incumbent, random, np.empty(len(masses)), entries)
    return plan


def sweep_work(count: int, incumbent: Incumbent, entries: int | None = None) -> float:
    """About the nanoseconds of one sweep of a plan of `count` tuples, in blocks of `entries`."""
    width = 2 * (entries or _MOST_ENTRIES) ** 0.5
    total = sum(count * min(size, width) + 1e4 for size in incumbent.clouds.sizes)
    return total * (work.network_simplex(1) + incumbent.pricer.work)


def sweep_in_growing_blocks(
    incumbent: Incumbent, allowance: float, random: np.random.Generator
) -> None:
    """Sweeps in blocks that begin small and grow, for when there may be no time for whole ones.

    It stops once the blocks are of full size, or after about `allowance` nanoseconds.
    """
    entries = _FEWEST_ENTRIES
    unused = np.empty(incumbent.clouds.num_rows)
    while entries < _MOST_ENTRIES and allowance > 0:
        for slot in range(incumbent.clouds.num_slots):
            incumbent.report("sweeps")
            incumbent.offer(_reassign(incumbent.plan, slot, incumbent, random, unused, entries))
        if entries >= len(incumbent.plan.masses) * max(incumbent.clouds.sizes):
            return
        allowance -= sweep_work(len(incumbent.plan.masses), incumbent, entries)
        entries *= 2


def sweep(
    plan: SparsePlan, incumbent: Incumbent, allowance: float, random: np.random.Generator
) -> np.ndarray:
    """Solve for each slot of `plan` in turn with the others held, and offer the results.

    It goes through the slots once, and again while that pays and fits in `allowance` nanoseconds.

    Returns:
        The potentials of each slot's last transport.
    """
    potentials = np.zeros(incumbent.clouds.num_rows)
    value = incumbent.offer(plan)
    while True:
        before = value
        for slot in range(incumbent.clouds.num_slots):
            incumbent.report("sweeps")
            plan = _reassign(plan, slot, incumbent, random, potentials)
            value = incumbent.offer(plan)
        one_sweep = sweep_work(len(plan.masses), incumbent)
        allowance -= one_sweep
        if before - value <= 1e-2 * incumbent.pricer.spread or allowance < one_sweep:
            return potentials


def split_tuples(incumbent: Incumbent, allowance: float, random: np.random.Generator) -> None:
    """Double the plan's tuples while that pays and fits in `allowance` nanoseconds.

    Sweeps split no tuple of equal clouds, though the optimum has many more tuples than a cloud has
    points. So random plans are mixed in, whose tuples the sweeps then put in place.
    """
    clouds = incumbent.clouds
    failures = 0
    count = 1
    while failures < 2:
        size = len(incumbent.plan.masses) + count * max(clouds.sizes)
        some_sweeps = 4 * sweep_work(size, incumbent)
        allowance -= some_sweeps
        if size >= clouds.num_rows or allowance < 0:
            return
        others = [shuffled(clouds.rows, clouds.masses, random) for _ in range(count)]
        tuples = np.concatenate([each.tuples for each in (incumbent.plan, *others)])
        masses = np.concatenate([incumbent.plan.masses, *(each.masses / count for each in others)])
        before = incumbent.value
        count *= 2
        sweep(SparsePlan(tuples, masses / 2), incumbent, some_sweeps, random)
        failures += incumbent.value >= before


def repaired(
    nearly: SparsePlan, incumbent: Incumbent, random: np.random.Generator | None = None
) -> SparsePlan:
    """A feasible plan from one whose marginals are `nearly` right.

    Tuples through overfull rows shrink. What is then missing is glued, or with no `random` just
    joined in order.
    """
    clouds = incumbent.clouds
    tuples, masses = (each[nearly.masses > SLIVER] for each in nearly)
    room = clouds.masses + 8 * SLIVER
    for _ in range(1 if random is None else 30):
        ratios = room / np.maximum(SparsePlan(tuples, masses).marginals(clouds.num_rows), SLIVER)
        masses = masses * np.minimum(ratios[tuples].min(1), 1 if random is None else 2)
    missing = clouds.masses - SparsePlan(tuples, masses).marginals(clouds.num_rows)
    if missing.max() < 1e-13:
        return SparsePlan(tuples, masses)
    missing[missing < 4 * SLIVER] = 0
    if np.add.reduceat(missing, clouds.starts[:-1]).min() <= 0:
        return SparsePlan(tuples, masses)
    rest = in_order(clouds, missing) if random is None else glue(incumbent, missing, random)
    return SparsePlan(np.concatenate([tuples, rest.tuples]), np.r_[masses, rest.masses]).merged()
