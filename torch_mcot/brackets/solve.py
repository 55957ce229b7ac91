"""`bracket`: the true transport cost, from below and from above."""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcot._formats.declared import BRACKET_HISTORY
from torch_mcot._support import checks
from torch_mcot._support.archives import PathLike
from torch_mcot._support.errors import warn_unconverged, without_convergence_warnings
from torch_mcot._support.precision import built_on_cpu, without_autocast
from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import as_seed
from torch_mcot.brackets.checkpoint import BracketCheckpoint
from torch_mcot.brackets.method import Narrowing
from torch_mcot.brackets.result import Bracket
from torch_mcot.brackets.transport import Transport
from torch_mcot.callbacks import Callback, Monitor, Report
from torch_mcot.callbacks.progress import with_progress_bar
from torch_mcot.costs.slots import shares_of
from torch_mcot.marginals import Samples
from torch_mcot.marginals.base import quantile_table
from torch_mcot.running import budget
from torch_mcot.solvers.result import Interrupted

_ADVICE = {
    "time limit": "Raise time_limit to go on, or the tolerance.",
    "work limit": "Raise the tolerance, or give a time_limit to go on for that long.",
    "too large": "More draws would take too much memory. Raise the tolerance.",
    "callback": "A callback asked to stop.",
    "stalled": "Neither more test functions nor more draws would narrow it much.",
}


@built_on_cpu
def bracket(
    marginals: Sequence[Any],
    cost: Callable[[Tensor], Any],
    *,
    maximize: bool = False,
    tolerance: float = 1e-3,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: bool = True,
    callbacks: Iterable[Callback] | Callback = (),
    checkpoint: PathLike | None = None,
    device: torch.device | str | None = None,
    process_group: Any = None,
) -> Bracket:
    """Two numbers around the least mean cost of any coupling of the `marginals`.

    The lower end comes from test functions that follow the laws, and the upper end from draws that
    are sorted into cheap configurations. Both grow until the ends are close enough.

    Args:
        marginals: A law for each of the M slots, such as `[law] * 10`.
        cost: A `Cost`, or any function from configurations `(K, M, d)` to costs `(K,)`. It may have
            kinks, and on the line jumps too.
        maximize: Whether to bracket the greatest mean cost instead.
        tolerance: Stop once the width is within this fraction of the cost.
        time_limit: In seconds; it may be `math.inf`. Without one, a bracket stops after about a
            minute's work, unless it expects to meet its tolerance within five minutes' work.
        seed: Of the draws and the searches. None draws one from PyTorch's global generator.
        progress: Whether a terminal shows the ends meanwhile.
        callbacks: They get both ends and the plan after each step, and may stop the run.
        checkpoint: A file to save the state to after each step, and to go on from if it exists.
        device: Where the cost is evaluated and the plan is put. The default is the CPU.
        process_group: Ranks that share the work. All must call, and all get the result.

    Returns:
        The narrowest bracket found. It holds whenever the work stops, but an end may be infinite.

    Raises:
        Interrupted: Ctrl-C or SIGTERM came. Its `result` is the bracket so far.

    Warns:
        ConvergenceWarning: The bracket is wider than the tolerance. It says why.
    """
    checks.instance("maximize", maximize, bool, "Pass True or False.")
    tolerance = checks.positive("tolerance", tolerance)
    limits = budget.Budget(budget.checked_time_limit(time_limit))
    shards = Shards.of(process_group)
    seed = as_seed(seed, shards)
    place = checks.device("cpu" if device is None else device)
    watchers = with_progress_bar(callbacks, progress)
    with torch.no_grad(), without_autocast(place), contextlib.ExitStack() as stack:
        transport = Transport.of(marginals, cost, maximize, place)
        sizes = {"num_marginals": transport.num_slots, "dim": transport.dim}
        described = sizes | {"maximize": maximize, "tolerance": tolerance, "seed": seed}
        monitor = Monitor(watchers if shards.rank == 0 else (), described)
        stack.enter_context(limits.in_force())
        state = Narrowing(transport, tolerance, seed, shards)
        file = (
            None if checkpoint is None else BracketCheckpoint(checkpoint, transport, seed, shards)
        )
        if file:
            file.resume(state)
        shards.on_all(lambda: stack.enter_context(monitor))
        status = _run(state, monitor, file, shards)
    was_signalled = limits.was_signalled(shards, place)
    found = _result(state, cost, "interrupted" if was_signalled else status)
    if was_signalled:
        raise Interrupted(found)
    if not found.converged:
        warn_unconverged(_shortfall(found, tolerance, state), stacklevel=3)
    return found


def _run(state: Narrowing, monitor: Monitor, file: BracketCheckpoint | None, shards: Shards) -> str:
    """Take steps until the bracket is narrow or must stop. Returns the status."""
    limits = budget.current()
    if state.history:
        monitor.resume(len(state.history))
    while not state.is_narrow:
        # The first step has no limit, since without it there would be no plan.
        if state.history and any(shards.from_all(not limits.seconds_left())):
            return "time limit"
        if (step := shards.on_first(state.next_step)) is None:
            if shards.on_first(lambda: state.next_step(is_limited=False)) is None:
                return "work limit" if state.has_most_draws else "stalled"
            return "time limit" if limits.has_time_limit else "work limit"
        try:
            with without_convergence_warnings():
                state.take(step)
        except (budget.BudgetSpent, Interrupted):
            return "time limit"
        # A resumed run must equal an unbroken one, so nothing that was cut short is saved.
        if file and all(shards.from_all(limits.seconds_left() > 0)):
            file.save(state)
        if shards.on_first(lambda: monitor.update(_report(state))) and not state.is_narrow:
            return "callback"
    return "converged"


def _users_ends(lower: Any, upper: Any, maximize: bool) -> tuple[Any, Any]:
    """The ends for the user's cost, from those for the cost that is minimised."""
    return (0.0 - upper, 0.0 - lower) if maximize else (lower, upper)


def _report(state: Narrowing) -> Report:
    maximize = state.transport.maximize
    lower, upper = _users_ends(state.lower.value, state.upper.value, maximize)
    return Report(
        len(state.history),
        lower if maximize else upper,
        torch.zeros(1, dtype=torch.float64),
        feasible=math.isfinite(state.upper.value),
        positions=state.upper.positions,
        weights=state.upper.weights,
        gap=state.width if math.isfinite(state.width) else None,
        stage=state.stage,
        lower=lower if math.isfinite(lower) else None,
        upper=upper if math.isfinite(upper) else None,
    )


def _result(state: Narrowing, cost: Any, status: str) -> Bracket:
    transport, maximize = state.transport, state.transport.maximize
    lower, upper = _users_ends(state.lower.value, state.upper.value, maximize)
    low_end, high_end = (state.upper, state.lower) if maximize else (state.lower, state.upper)
    history = dict(zip(BRACKET_HISTORY, np.array(state.history).T, strict=True))
    history["lower"], history["upper"] = _users_ends(history["lower"], history["upper"], maximize)
    history |= {name: history[name].astype(int) for name in ("step", "num_functions", "num_draws")}
    law = transport.laws[0]
    has_quantiles = transport.is_pooled and transport.dim == 1
    tables = (law for law in transport.laws if isinstance(law, Samples) and law.headings)
    return Bracket(
        lower=lower,
        upper=upper,
        lower_is_proved=low_end.is_proved,
        upper_is_proved=high_end.is_proved,
        status=status,
        maximize=maximize,
        symmetric=transport.is_pooled,
        num_functions=state.lower.num_functions,
        seconds=state.seconds,
        positions=state.upper.positions,
        weights=state.upper.weights,
        quantiles=quantile_table(law) if has_quantiles else torch.zeros(0, dtype=torch.float64),
        shares=shares_of(cost, transport.num_slots),
        history=history,
        _potentials=tuple(each.negated() if maximize else each for each in state.lower.potentials),
        _table=next(tables, None),
    )


def _shortfall(found: Bracket, tolerance: float, state: Narrowing) -> str:
    """Why `found` is wider than `tolerance`, and what to do about it."""
    is_too_large = found.status == "work limit" and state.has_most_draws
    sentences = [
        f"bracket stopped ({found.status}) with the cost between {found.lower:.8g} and "
        f"{found.upper:.8g}, which is wider than the tolerance of {tolerance:g}.",
        _ADVICE["too large" if is_too_large else found.status],
    ]
    if math.isinf(found.lower if found.maximize else found.upper):
        sentences.append(
            "No plan of finite mean cost was found: some points may not meet, or the cost grows "
            "too fast for the tails of the laws."
        )
    if state.failure:
        sentences.append(f"The test functions could go no further. {state.failure}")
    return " ".join(sentences)
