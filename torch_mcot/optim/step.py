"""One constrained Langevin step on a flat vector (Algorithms 1 and 2 of the paper)."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcot._support import checks
from torch_mcot._support.choices import NOISE_DECAYS
from torch_mcot._support.errors import ProjectionError
from torch_mcot._support.streams import generator_for
from torch_mcot.callbacks.report import Report
from torch_mcot.manifold.constraint import Constraint
from torch_mcot.manifold.feasibility import gauss_newton, reach
from torch_mcot.manifold.projection import Directions, Projection, project

MOST_NEWTON_ITERATIONS = 10  # Beyond these, a shorter step is the quicker way to the constraint.

# The paper's i_const: after a projection of at most so many iterations, the tolerance doubles. More
# gives longer steps, whose projections take longer and fail more often.
_QUICK_PROJECTION = 3
_LARGEST_TOLERANCE = 2.0**10  # Without a ceiling, halving it after a failure would change nothing.
_LARGEST_FACTOR = 2.0**60  # Keeps the step finite where the loss is flat.
_MOST_HALVINGS = 200  # Enough to undo that factor, with room for a wild lr.
_MOST_ATTEMPTS = 40  # Each halves an adaptive step, so the last is a trillionth of the first.
_SLOW_GROWTH = 1.1  # Doubling near the limit of stability would undo what the stable steps gain.
_DECREASE = 0.1  # The share of its first-order gain that a step must keep. More shortens steps.


def check_noise(noise: float, decay: str) -> float:
    """A user's first noise level, if it and its `decay` are valid."""
    checks.one_of("noise_decay", decay, NOISE_DECAYS)
    return checks.non_negative("noise", noise)


class ParameterGroup(NamedTuple):
    """`size` neighbouring coordinates, with their learning rate and their first noise level."""

    size: int
    lr: float
    noise: float
    noise_decay: str

    def noise_at(self, step: int) -> float:
        """The noise level of step `step`, counted from 0."""
        return self.noise / math.sqrt(1 + step) if self.noise_decay == "sqrt" else self.noise


@dataclass(frozen=True)
class Control:
    """What one step hands to the next.

    Attributes:
        factor: The time step over the learning rate.
        growth: What the factor grows by: 2 until a step has overshot.
        tolerance: The paper's tau: how far off the constraint a step may land before projection.
        forces: The last multipliers per unit of time, which start the next projection.
        residuals: The last step's constraint errors; None before the first step.
        steepest: Armijo's bound. If the next gradient's product with the last move is larger, that
            move has overshot.
    """

    factor: float = 1.0
    growth: float = 2.0
    tolerance: float = 1e-2
    forces: Tensor | None = None
    residuals: Tensor | None = None
    steepest: float = math.inf
    steps: int = 0
    rejected_steps: int = 0
    newton_iterations: int = 0

    def describe(self, report: Report, group: ParameterGroup) -> Report:
        """`report`, with the figures of the step that this control follows."""
        return replace(
            report,
            step_size=self.factor * group.lr,
            noise=group.noise_at(max(self.steps - 1, 0)),
            newton_iterations=self.newton_iterations,
            rejected_steps=self.rejected_steps,
        )


@dataclass(frozen=True)
class Proposal:
    """The step `-factor * lr * metric * gradient + sqrt(factor) * noise` from `point`.

    Attributes:
        last_move: The move of the step before.
        groups: They cover the point, in order.
        seed: The seed of the noise, if there is any.
    """

    point: Tensor
    gradient: Tensor
    last_move: Tensor
    groups: list[ParameterGroup]
    seed: int | None

    @property
    def lr(self) -> float:
        """The largest learning rate."""
        return max(group.lr for group in self.groups)

    @cached_property
    def metric(self) -> Tensor | None:
        """Each coordinate's learning rate over `lr`, or None where all are equal."""
        shares = [group.lr / self.lr for group in self.groups]
        return self._scale(torch.ones_like(self.point), shares) if min(shares) < 1 else None

    def noise(self, step: int, attempt: int, rank: int) -> Tensor | None:
        """The random part of a step of factor 1, or None if there is none."""
        widths = [group.noise_at(step) * math.sqrt(group.lr) for group in self.groups]
        if self.seed is None or not any(widths):
            return None
        generator = generator_for(self.seed, step, attempt, rank, device=self.point.device)
        return self._scale(torch.empty_like(self.point).normal_(generator=generator), widths)

    def _scale(self, vector: Tensor, factors: list[float]) -> Tensor:
        pieces = vector.split([group.size for group in self.groups])
        for piece, factor in zip(pieces, factors, strict=True):
            piece.mul_(factor)
        return vector


def take_step(
    constraint: Constraint,
    proposal: Proposal,
    control: Control,
    adapt: bool = True,
    max_iterations: int = MOST_NEWTON_ITERATIONS,
) -> tuple[Tensor, Control]:
    """The next point on the constraint, and the control that goes with it.

    Raises:
        ProjectionError: Every attempt failed.
    """
    point, metric = proposal.point, proposal.metric
    if control.residuals is None:
        point = _restore(constraint, point, metric)
    drift = proposal.gradient * (-proposal.lr if metric is None else -proposal.lr * metric)
    slope = constraint.shards.sum(proposal.gradient @ proposal.last_move) if adapt else -math.inf
    overshot = bool(slope > control.steepest)
    if overshot:
        control = replace(
            control, factor=max(control.factor / 2, 1 / _LARGEST_FACTOR), growth=_SLOW_GROWTH
        )
    for attempt in range(_MOST_ATTEMPTS):
        # An adaptive step shrinks under the same noise; a fixed one can only draw again.
        noise = proposal.noise(control.steps, 0 if adapt else attempt, constraint.shards.rank)

        def trial(factor: float, point: Tensor = point, noise: Tensor | None = noise) -> Tensor:
            moved = point.add(drift, alpha=factor)
            return moved if noise is None else moved.add_(noise, alpha=math.sqrt(factor))

        if adapt:
            factor = _adapt_factor(constraint, trial, control, may_grow=not (attempt or overshot))
            control = replace(control, factor=factor)
        time = control.factor * proposal.lr
        warm = None if control.forces is None or attempt else control.forces.to(point) * time
        try:
            landed = project(
                trial(control.factor),
                Directions(constraint, point, metric),
                warm,
                max_iterations=max_iterations,
            )
        except ProjectionError as error:
            failure = error
        else:
            return landed.point, _next_control(constraint, proposal, control, landed, noise, adapt)
        control = replace(control, rejected_steps=control.rejected_steps + 1)
        # A failure from the last step's multipliers may be theirs, and is first retried without.
        if adapt and warm is None:
            control = replace(control, tolerance=control.tolerance / 2, factor=control.factor / 2)
        if attempt == 0:
            point = _restore(constraint, point, metric)
        elif not adapt and noise is None:
            break
    raise ProjectionError(
        f"The step could not be projected onto the constraint (residual {failure.residual:.2e}), "
        "and the parameters are unchanged. Lower lr or noise"
        + (", and check that the constraint is smooth." if adapt else ", or set adapt_lr=True."),
        failure.residual,
    )


def _restore(constraint: Constraint, point: Tensor, metric: Tensor | None) -> Tensor:
    """`point`, brought onto the constraint if the user left it elsewhere."""
    with contextlib.suppress(ProjectionError):
        return project(point, Directions(constraint, point, metric), max_iterations=0).point
    try:
        return reach(constraint, gauss_newton(constraint, point, metric), metric)
    except ProjectionError as error:
        raise ProjectionError(
            f"The parameters are off the constraint and cannot be brought onto it (residual "
            f"{error.residual:.2e}), so they are unchanged. Check that the constraint can be met "
            "and is a differentiable function of its arguments.",
            error.residual,
        ) from None


def _adapt_factor(
    constraint: Constraint, trial: Callable[[float], Tensor], control: Control, may_grow: bool
) -> float:
    """Algorithm 2: lengthen the step if it lands within the tolerance, else halve until it does."""

    def lands(factor: float) -> bool:
        errors = constraint.violation(constraint.residual(trial(factor)))
        return bool(errors.norm() <= control.tolerance)

    factor = control.factor
    if may_grow and factor < _LARGEST_FACTOR and lands(control.growth * factor):
        return control.growth * factor
    for halvings in range(_MOST_HALVINGS):
        if lands(factor / 2**halvings):
            return factor / 2**halvings
    return factor  # The point itself is off the constraint; the projection will tell.


def _next_control(
    constraint: Constraint,
    proposal: Proposal,
    control: Control,
    landed: Projection,
    noise: Tensor | None,
    adapt: bool,
) -> Control:
    """The control after a step with `noise`, whose projection was `landed`."""
    tolerance = control.tolerance
    steepest = math.inf
    if adapt:
        if landed.iterations <= _QUICK_PROJECTION:
            tolerance = min(2 * tolerance, _LARGEST_TOLERANCE)
        # The paper lets the step grow until the iterates oscillate. This is Armijo's test, with
        # the change of the loss taken from the gradients at both ends, less the noise's share.
        move = landed.point - proposal.point
        gradient = proposal.gradient
        wanted = -_DECREASE * move
        if noise is not None:
            wanted += math.sqrt(control.factor) * noise
        if proposal.metric is not None:
            wanted = (wanted / proposal.metric).nan_to_num(0, 0, 0)
        rounding = 16 * torch.finfo(move.dtype).eps * (gradient.abs() @ landed.point.abs())
        share = 2 * (wanted @ move) / (control.factor * proposal.lr) - gradient @ move + rounding
        steepest = float(constraint.shards.sum(share))
    return replace(
        control,
        tolerance=tolerance,
        steepest=steepest,
        forces=landed.multipliers / (control.factor * proposal.lr),
        residuals=constraint.violation(landed.residual),
        steps=control.steps + 1,
        newton_iterations=landed.iterations,
    )
