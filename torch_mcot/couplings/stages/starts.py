"""Good feasible plans from transports between two marginals, and first potentials."""

from collections.abc import Iterator

import numpy as np

from torch_mcot.couplings.clouds import Clouds
from torch_mcot.couplings.plans import SLIVER, Plan, corner, graft
from torch_mcot.couplings.record import Record
from torch_mcot.couplings.stages.orders import by_halves, in_order, shuffled
from torch_mcot.couplings.stages.transport import transport

_MOST_ENTRIES = 2**21  # Of one transport, which then takes about a second.
_FEWEST_ENTRIES = 2**13  # With fewer, setting up a transport takes longer than solving it.
_SIMPLEX_WORK = 150  # About the nanoseconds that it spends on an entry.
_NUM_PROBES = 16


def first_potentials(record: Record, random: np.random.Generator) -> np.ndarray:
    """What each row typically adds to a tuple of the plan."""
    clouds, plan, parts = record.clouds, record.plan, []
    tuples = plan.tuples[random.integers(len(plan.masses), size=_NUM_PROBES)]
    for slot, rows in enumerate(clouds.rows):
        record.watch.check()
        table = record.pricer.table(tuples, slot, rows)
        table -= np.median(table, 1, keepdims=True)
        # The middle half leaves out forbidden tuples.
        parts.append(np.sort(table, 0)[_NUM_PROBES // 4 : -_NUM_PROBES // 4].mean(0))
    return np.concatenate(parts)


def _blocks(
    plan: Plan, slot: int, clouds: Clouds, random: np.random.Generator, entries: int
) -> Iterator[Plan]:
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
            Plan(plan.tuples[half], plan.masses[half]), slot, clouds, random, entries
        )


def _reassign(
    plan: Plan,
    slot: int,
    record: Record,
    random: np.random.Generator,
    potentials: np.ndarray,
    entries: int | None = None,
) -> Plan:
    """`plan` with the best rows in `slot`, whose `potentials` are filled in.

    The slot -1 is the last, and new.
    """
    parts = []
    for block in _blocks(plan, slot, record.clouds, random, entries or _MOST_ENTRIES):
        rows, places = np.unique(block.tuples[:, slot], return_inverse=True)
        others = block.tuples.copy()
        others[:, slot] = rows[0]
        held = Plan(others, block.masses).merged()
        table = record.pricer.table(held.tuples, slot % others.shape[1], rows)
        flow = transport(held.masses, np.bincount(places, block.masses), table, record.watch)
        tuples = held.tuples[flow.sources]
        tuples[:, slot], potentials[rows] = rows[flow.targets], flow.of_columns
        parts.append(Plan(tuples, flow.masses))
    return Plan(*map(np.concatenate, zip(*parts, strict=True)))


def _attach(plan: Plan, rows: np.ndarray, masses: np.ndarray) -> Plan:
    """`plan` with one more slot, whose `rows` are taken in their order."""
    rooted = Plan(np.pad(plan.tuples, ((0, 0), (1, 0))), plan.masses)
    tuples, shares = graft(rooted, 0, np.zeros_like(rows), rows, masses[rows])
    return Plan(tuples[:, 1:].copy(), shares)


def glue(record: Record, masses: np.ndarray, random: np.random.Generator) -> Plan:
    """A plan for the marginals `masses (n,)`, by joining each slot in turn to those before it."""
    first, *others = (rows[masses[rows] > 0] for rows in record.clouds.rows)
    if not record.pricer.can_glue:
        plans = corner([first, *others], masses), shuffled([first, *others], masses, random)
        return min(plans, key=lambda plan: plan.masses @ record.pricer.values(plan.tuples))
    plan = Plan(first[:, None], masses[first])
    for rows in others:
        record.tell(f"joining slot {plan.tuples.shape[1] + 1}")
        plan, left = _attach(plan, rows, masses), record.clouds.num_slots - plan.tuples.shape[1]
        # A plan that lacks a slot is of no use, so the blocks shrink if time runs short.
        line = len(plan.masses) * (_SIMPLEX_WORK + record.pricer.work)
        width = 0.7e9 * record.watch.seconds_left() / left / line
        entries = int(min(max(width * width, _FEWEST_ENTRIES), _MOST_ENTRIES))
        plan = _reassign(plan, -1, record, random, np.empty(len(masses)), entries)
    return plan


def sweep_work(count: int, record: Record, entries: int | None = None) -> float:
    """About the nanoseconds of one sweep of a plan of `count` tuples, in blocks of `entries`."""
    width = 2 * (entries or _MOST_ENTRIES) ** 0.5
    total = sum(count * min(size, width) + 1e4 for size in record.clouds.sizes)
    return total * (_SIMPLEX_WORK + record.pricer.work)


def in_small_steps(record: Record, allowance: float, random: np.random.Generator) -> None:
    """Sweeps in blocks that begin small and grow, for when there may be no time for whole ones.

    It stops once the blocks are of full size, or after about `allowance` nanoseconds.
    """
    record.offer(by_halves(record))
    entries, unused = _FEWEST_ENTRIES, np.empty(record.clouds.num_rows)
    while entries < _MOST_ENTRIES and allowance > 0:
        for slot in range(record.clouds.num_slots):
            record.tell("sweeping the slots")
            record.offer(_reassign(record.plan, slot, record, random, unused, entries))
        if entries >= len(record.plan.masses) * max(record.clouds.sizes):
            return
        allowance -= sweep_work(len(record.plan.masses), record, entries)
        entries *= 2


def sweep(plan: Plan, record: Record, allowance: float, random: np.random.Generator) -> np.ndarray:
    """Solve for each slot of `plan` in turn with the others held, and offer the results.

    It goes through the slots once, and again while that pays and fits in `allowance` nanoseconds.

    Returns:
        The potentials of each slot's last transport.
    """
    potentials, value = np.zeros(record.clouds.num_rows), record.offer(plan)
    while True:
        before = value
        for slot in range(record.clouds.num_slots):
            record.tell("sweeping the slots")
            plan = _reassign(plan, slot, record, random, potentials)
            value = record.offer(plan)
        work = sweep_work(len(plan.masses), record)
        allowance -= work
        if before - value <= 1e-2 * record.pricer.spread or allowance < work:
            return potentials


def refine(record: Record, allowance: float, random: np.random.Generator) -> None:
    """Double the plan's tuples while that pays and fits in `allowance` nanoseconds.

    Sweeps split no tuple of equal clouds, though the optimum has many more tuples than a cloud has
    points. So random plans are mixed in, whose tuples the sweeps then put in place.
    """
    clouds, failures, count = record.clouds, 0, 1
    while failures < 2:
        size = len(record.plan.masses) + count * max(clouds.sizes)
        work = 4 * sweep_work(size, record)
        if size >= clouds.num_rows or (allowance := allowance - work) < 0:
            return
        others = [shuffled(clouds.rows, clouds.masses, random) for _ in range(count)]
        tuples = np.concatenate([each.tuples for each in (record.plan, *others)])
        masses = np.concatenate([record.plan.masses, *(each.masses / count for each in others)])
        before, count = record.value, 2 * count
        sweep(Plan(tuples, masses / 2), record, work, random)
        failures += record.value >= before


def rounded(nearly: Plan, record: Record, random: np.random.Generator | None = None) -> Plan:
    """A feasible plan from one whose marginals are `nearly` right.

    Tuples through overfull rows shrink. What is then missing is glued, or with no `random` just
    joined in order.
    """
    clouds = record.clouds
    tuples, masses = (each[nearly.masses > SLIVER] for each in nearly)
    room = clouds.masses + 8 * SLIVER
    for _ in range(1 if random is None else 30):
        ratios = room / np.maximum(Plan(tuples, masses).marginals(clouds.num_rows), SLIVER)
        masses = masses * np.minimum(ratios[tuples].min(1), 1 if random is None else 2)
    missing = clouds.masses - Plan(tuples, masses).marginals(clouds.num_rows)
    if missing.max() < 1e-13:
        return Plan(tuples, masses)
    missing[missing < 4 * SLIVER] = 0
    if np.add.reduceat(missing, clouds.starts[:-1]).min() <= 0:
        return Plan(tuples, masses)
    rest = in_order(clouds, missing) if random is None else glue(record, missing, random)
    return Plan(np.concatenate([tuples, rest.tuples]), np.r_[masses, rest.masses]).merged()
