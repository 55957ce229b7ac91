"""Constrained overdamped Langevin dynamics as a `torch.optim.Optimizer`."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks, internals
from torch_mcot._support.precision import HALVES, float64_home, without_autocast
from torch_mcot._support.streams import as_seed
from torch_mcot.callbacks.report import Report
from torch_mcot.manifold.constraint import (
    Constraint,
    FunctionConstraint,
    ParameterConstraint,
    flatten,
    unflatten,
)
from torch_mcot.manifold.extended import Extended
from torch_mcot.optim.step import (
    MOST_NEWTON_ITERATIONS,
    Control,
    ParameterGroup,
    Proposal,
    check_noise,
    take_step,
)

_STATE_KEY = "langevin"  # Under which each parameter group of a `state_dict` holds our own state.


class ConstrainedLangevin(Versioned, Optimizer):
    """Takes a noisy gradient step, then projects back onto `constraint = 0` by Newton's method.

    The step is `-dt * grad + beta * sqrt(dt) * W`. With constant noise and a small fixed step, the
    iterates sample `exp(-2 * loss / beta ** 2)` against the surface measure. A start that is off
    the constraint is first brought onto it.

    Args:
        params: Parameters or groups, of one dtype and device. `lr`, `noise` and `noise_decay` may
            differ by group. A parameter that does not require gradients stays where it is.
            Parameters in half precision count as float32: the optimizer keeps what rounding takes
            from them, and the constraint is given float32 tensors. Gradients may be sparse.
        constraint: `plan.constraint`, or a smooth function of all the parameters, in order, that
            returns a tensor to be held at zero.
        lr: The time step; with `adapt_lr`, the first one.
        noise: The noise level `beta` of the first step.
        noise_decay: "sqrt" for `beta / sqrt(1 + step)`, or "constant".
        adapt_lr: Whether to multiply `lr` by a factor that grows while projections are easy and
            shrinks when they fail or a step overshoots. Turn it off to let a scheduler
            alone set the step.
        max_newton_iterations: After this many, a projection has failed and the step is retried.
        seed: The seed of the noise. None draws one from PyTorch's global generator.
    """

    _format = declared.MODULE

    def __init__(
        self,
        params: ParamsT,
        constraint: Callable[..., Tensor],
        lr: float = 1e-4,
        noise: float = 0.0,
        noise_decay: str = "sqrt",
        adapt_lr: bool = True,
        *,
        max_newton_iterations: int = MOST_NEWTON_ITERATIONS,
        seed: int | None = None,
    ) -> None:
        if not callable(constraint):
            raise TypeError(
                f"constraint must be plan.constraint or a function, not {constraint!r}."
            )
        super().__init__(params, {"lr": lr, "noise": noise, "noise_decay": noise_decay})
        self.constraint = constraint
        self.adapt_lr = bool(adapt_lr)
        self.max_newton_iterations = checks.whole_number(
            "max_newton_iterations", max_newton_iterations
        )
        noisy = any(group["noise"] for group in self.param_groups)
        self._seed = as_seed(seed) if noisy or seed is not None else None
        self._control = Control()
        self._arrange()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = self.defaults | param_group
        checks.non_negative("lr", settings["lr"])
        check_noise(settings["noise"], settings["noise_decay"])
        super().add_param_group(param_group)
        # Savers that load in place need a new optimizer to have every entry of a used one.
        self.param_groups[-1][_STATE_KEY] = ""
        for parameter in self.param_groups[-1]["params"]:
            zeros = torch.zeros_like(parameter, dtype=_step_dtype(parameter))
            self.state[parameter]["last_move"] = zeros
            if parameter.dtype in HALVES:  # The remainder is what rounding took from it.
                self.state[parameter]["remainder"] = zeros.clone()

    def _arrange(self) -> tuple[Constraint, list[Tensor], list[dict[str, Any]]]:
        """The constraint on the flat point, the parameters in its order, and their groups."""
        groups = {p: group for group in self.param_groups for p in group["params"]}
        parameters = list(groups)
        if len({(_step_dtype(p), p.device) for p in parameters}) > 1:
            raise TypeError("All parameters must have the same dtype and device.")
        checks.floating_dtype("The parameters' dtype", _step_dtype(parameters[0]))
        constraint: Constraint
        if isinstance(self.constraint, ParameterConstraint):
            constraint, bound = self.constraint.constraint, self.constraint.parameters
            if any(p not in groups for p in bound):
                raise ValueError(
                    "The constraint belongs to parameters that this optimizer does not hold. Pass "
                    "plan.parameters() and plan.constraint of the same plan."
                )
            parameters = [*bound, *(p for p in parameters if p not in set(bound))]
            if len(parameters) > len(bound):
                constraint = Extended(constraint, sum(p.numel() for p in bound))
        else:
            constraint = FunctionConstraint(self.constraint, parameters)
        return constraint, parameters, [groups[p] for p in parameters]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what `closure` returned. A failed step changes no parameter.

        Raises:
            ValueError: A gradient is not finite.
            ProjectionError: No retry could be projected.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad(), without_autocast(self.param_groups[0]["params"][0].device):
            self._step()
        return loss

    @internals.not_compiled
    def _step(self) -> None:
        constraint, parameters, groups = self._arrange()
        proposal = self._propose(constraint, parameters, groups)
        if proposal is None:
            return
        control = self._control if self.adapt_lr else replace(self._control, factor=1.0)
        point, self._control = take_step(
            constraint, proposal, control, self.adapt_lr, self.max_newton_iterations
        )
        pieces = unflatten(point, parameters), unflatten(proposal.point, parameters)
        for parameter, value, old in zip(parameters, *pieces, strict=True):
            self.state[parameter]["last_move"] = value - old
            parameter.copy_(value)
            if parameter.dtype in HALVES:
                self.state[parameter]["remainder"] = value - parameter

    def _propose(
        self, constraint: Constraint, parameters: list[Tensor], groups: list[dict[str, Any]]
    ) -> Proposal | None:
        """The unconstrained step, or None if no parameter may move."""
        each_group = zip(groups, parameters, strict=True)
        rates = [_group(group, p.numel(), p.requires_grad) for group, p in each_group]
        if not any(rate.lr for rate in rates):
            return None
        point = self._point(parameters)
        gradient = _joined([p.grad for p in parameters], parameters)
        if constraint.shards.max((~(gradient.sum() + point.sum()).isfinite()).to(point)):
            raise ValueError(
                "A gradient or a parameter is NaN or infinite, so no step was taken. Check the "
                "loss at the current parameters."
            )
        if any(rate.noise and rate.lr for rate in rates):
            self._seed = as_seed(self._seed)
        moves = [self.state.get(p, {}).get("last_move") for p in parameters]
        return Proposal(point, gradient, _joined(moves, parameters), rates, self._seed)

    def _point(self, parameters: list[Tensor]) -> Tensor:
        """The parameters, flat, with what half precision could not hold of them."""
        point = _joined(parameters, parameters)
        for parameter, piece in zip(parameters, unflatten(point, parameters), strict=True):
            remainder = self.state.get(parameter, {}).get("remainder")
            if remainder is not None and parameter.dtype in HALVES:
                # It is out of date where the user has since set the parameter.
                whole = piece + remainder.to(piece)
                piece.copy_(whole.where(whole.to(parameter.dtype) == parameter, piece))
        return point

    def report(self, cost: float | Tensor) -> Report:
        """The last step, for callbacks. `cost` is the loss to show with it."""
        control = self._control
        residuals = control.residuals
        if residuals is None:
            constraint, parameters, _ = self._arrange()
            with without_autocast(parameters[0].device):
                residuals = constraint.violation(constraint.residual(self._point(parameters)))
        value = cost.item() if isinstance(cost, Tensor) else float(cost)
        report = Report(control.steps, value, residuals)
        return control.describe(report, _group(self.param_groups[0]))

    def state_dict(self) -> dict[str, Any]:
        """All that the next step depends on, as tensors and built-in types."""
        control = declared.CONTROL.of(self._control)
        own = {
            "format_version": declared.OPTIMIZER.version,
            "seed": self._seed,
            "adapt_lr": self.adapt_lr,
            "max_newton_iterations": self.max_newton_iterations,
            "control": {k: v.tolist() if isinstance(v, Tensor) else v for k, v in control.items()},
        }
        state = super().state_dict()
        for group in state["param_groups"]:  # A NumPy scalar would break `weights_only=True`.
            group.update({key: float(v) for key, v in group.items() if isinstance(v, np.floating)})
            # Loading would cast per-parameter state to the parameters' dtype, and
            # `torch.distributed.checkpoint` keeps only that and the groups, in a fixed shape.
            group[_STATE_KEY] = json.dumps(own)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = state_dict.get("param_groups")
        text = groups[0].get(_STATE_KEY) if groups else None
        saved = json.loads(text) if text else state_dict.get(_STATE_KEY)
        if saved is None:
            raise ValueError("This state does not come from a ConstrainedLangevin optimizer.")
        saved = declared.OPTIMIZER.upgrade(saved, saved["format_version"], "This state")
        declared.OPTIMIZER_STATE.checked(saved)
        device = self.param_groups[0]["params"][0].device
        dtype = torch.float64 if float64_home(device) == device else torch.float32
        control = declared.CONTROL.checked(
            {
                k: torch.tensor(v, dtype=dtype, device=device) if isinstance(v, list) else v
                for k, v in saved["control"].items()
            }
        )
        super().load_state_dict(state_dict)
        for group, stored in zip(self.param_groups, state_dict["param_groups"], strict=True):
            group[_STATE_KEY] = ""
            for parameter, key in zip(group["params"], stored["params"], strict=True):
                for name, value in state_dict["state"].get(key, {}).items():  # Undo the rounding.
                    self.state[parameter][name] = value.to(
                        device, _step_dtype(parameter), copy=True
                    )
        self._seed = saved["seed"]
        self.adapt_lr = saved["adapt_lr"]
        self.max_newton_iterations = saved["max_newton_iterations"]
        self._control = Control(**control)

    def __getstate__(self) -> dict[str, Any]:
        own = ("constraint", "adapt_lr", "max_newton_iterations", "_seed", "_control")
        return super().__getstate__() | {name: getattr(self, name) for name in own}


def _step_dtype(parameter: Tensor) -> torch.dtype:
    """The dtype in which the steps of `parameter` are computed."""
    return torch.float32 if parameter.dtype in HALVES else parameter.dtype


def _joined(tensors: Sequence[Tensor | None], parameters: list[Tensor]) -> Tensor:
    """One tensor for each parameter, dense and flat in the steps' dtype, with zeros for None."""
    dtype = _step_dtype(parameters[0])
    pairs = zip(tensors, parameters, strict=True)
    dense = [torch.zeros_like(p) if each is None else each.to_dense() for each, p in pairs]
    return flatten([each.to(parameters[0].device, dtype) for each in dense])


def _group(settings: dict[str, Any], size: int = 0, moves: bool = True) -> ParameterGroup:
    """`size` coordinates with a parameter group's `settings`. Unless it `moves`, lr is zero."""
    lr = float(settings["lr"]) * moves
    return ParameterGroup(size, lr, float(settings["noise"]), settings["noise_decay"])
