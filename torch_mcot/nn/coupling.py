"""The cost of the optimal coupling of clouds, as a differentiable function of their points."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcot._formats import declared
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks, internals
from torch_mcot._support.autodiff import call_like
from torch_mcot._support.errors import InfeasibleError
from torch_mcot._support.precision import (
    float64_home,
    returned,
    undo_casts,
    widened,
    without_autocast,
)
from torch_mcot.couplings.clouds import as_samples
from torch_mcot.couplings.result import Coupling
from torch_mcot.couplings.settings import CouplingSettings
from torch_mcot.couplings.solve import couple_laws
from torch_mcot.couplings.warm import EarlierSolution
from torch_mcot.marginals import Marginal, Samples
from torch_mcot.marginals.inputs import as_law
from torch_mcot.running.budget import Budget


class CouplingLoss(Versioned, nn.Module):
    """Maps a list of M clouds `(..., P_m, d)` to the cost `(...)` of their optimal coupling.

    The leading axes broadcast. The list may also hold whatever `couple` takes, as a fixed cloud.
    For a weighted cloud that learns, give a `Samples` of points that require a gradient.


    Gradients reach the points and the cost's parameters, by the envelope theorem. An optimal plan
    stays optimal under small changes, except at ties, so higher derivatives are right too. The
    solve runs in float64, and each element of the batch starts from its plan of the last call.

    Args:
        cost: As for `couple`, like `time_limit` (for each element), `tolerance` and `seed`.

    Attributes:
        results: The `Coupling` of each element in the last call.

    Raises:
        InfeasibleError: No plan of an element avoids the tuples of infinite cost.

    Warns:
        ConvergenceWarning: An element stopped at a limit.
    """

    _format = declared.MODULE

    def __init__(
        self,
        cost: Callable[[Tensor], Tensor],
        *,
        time_limit: float | None = None,
        tolerance: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.cost, self.time_limit, self.tolerance = cost, time_limit, tolerance
        self.seed = checks.whole_number("seed", seed, 0)
        self._settings()
        self._warm: dict[int, EarlierSolution] = {}
        self.results: tuple[Coupling, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        # Warm starts only save time.
        return super().__getstate__() | {"_warm": {}, "results": ()}

    def _settings(self) -> CouplingSettings:
        return CouplingSettings(self.cost, self.time_limit, self.tolerance, self.seed)

    @internals.not_compiled
    def forward(self, clouds: Sequence[Any]) -> Tensor:
        clouds = _checked_list(clouds)
        shape, like = _batch_shape(clouds), _like(clouds)
        if internals.is_transforming():
            raise RuntimeError(
                "CouplingLoss does not work under torch.func. Use batch dimensions and backward()."
            )
        undo_casts(self)
        device = float64_home(like.device)
        points = [_followed_points(each, device) for each in clouds]
        batches = [each if each is None else each.expand(*shape, -1, -1) for each in points]
        results, values = [], []
        with without_autocast(device):
            for index, place in enumerate(itertools.product(*map(range, shape))):
                own = [each if each is None else each[place] for each in batches]
                found = self._solve(list(map(_as_it_is_now, clouds, own)), index, place, device)
                columns = [
                    found.positions[:, slot] if each is None else each[found.rows[:, slot]]
                    for slot, each in enumerate(own)
                ]
                results.append(found)
                values.append(found.weights @ self._costs(torch.stack(columns, 1)))
        self.results = tuple(results)
        if not values:  # An empty batch still belongs to the graph.
            return returned(sum(each.sum((-1, -2)) for each in batches if each is not None), like)  # type: ignore[arg-type]
        return returned(torch.stack(values).view(shape), like)

    def _costs(self, positions: Tensor) -> Tensor:
        values = call_like(self.cost, positions)
        checks.instance("The cost's value", values, Tensor, "A loss needs a cost in PyTorch.")
        return values.double()

    def _solve(
        self, laws: list[Any], index: int, place: tuple[int, ...], device: torch.device
    ) -> Coupling:
        prefix = f"Element {list(place)}: " if place else ""
        settings = self._settings()
        limits = Budget(settings.time_limit)
        try:
            samples = as_samples(laws)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None
        try:
            result, self._warm[index] = couple_laws(
                samples, settings, limits, device, self._warm.get(index)
            )
        except InfeasibleError as error:
            raise InfeasibleError(f"{prefix}{error}", error.residual) from None
        return result


def _followed_points(cloud: Any, device: torch.device) -> Tensor | None:
    """The points `(..., P, d)` that gradients must reach, in float64; None for a fixed cloud."""
    if isinstance(cloud, Tensor):
        return widened(cloud)
    if torch.is_grad_enabled() and _loses_gradient(cloud):
        warnings.warn(
            "CouplingLoss gives no gradient to the weights of a Samples, or to the parameters of a "
            "law. Detach them to say that they are fixed.",
            stacklevel=2,
        )
    tracked = cloud.tracked_points if isinstance(cloud, Samples) else None
    return None if tracked is None else widened(tracked).to(device).reshape(len(tracked), -1)


def _loses_gradient(cloud: Any) -> bool:
    if isinstance(cloud, Samples) and cloud.tracked_points is not None:
        return cloud.tracked_weights is not None
    is_law = isinstance(cloud, Marginal | torch.distributions.Distribution)
    return is_law and as_law(cloud).requires_grad


def _as_it_is_now(cloud: Any, points: Tensor | None) -> Any:
    """What to couple for `cloud`. An optimizer may have moved the `points` of a `Samples`."""
    if points is None or not isinstance(cloud, Samples):
        return cloud if points is None else points
    weights = cloud.weights.new_zeros(len(points)).index_copy_(0, cloud.rows, cloud.weights)
    return Samples(points.detach().cpu(), weights)


def _checked_list(clouds: Any) -> list[Any]:
    """A user's `clouds`. Lists of points and masked tensors become laws, which keep gradients."""
    if not isinstance(clouds, list | tuple | nn.ParameterList) or not len(clouds):
        raise TypeError(
            "clouds must be a list with a tensor (..., P, d) for each slot. Split a stacked tensor "
            "with unbind."
        )
    kinds = list, tuple, torch.masked.MaskedTensor
    return [as_law(each) if isinstance(each, kinds) else each for each in clouds]


def _batch_shape(clouds: list[Any]) -> torch.Size:
    """The leading axes of the tensors among `clouds`, which are checked."""
    tensors = {slot: each for slot, each in enumerate(clouds) if isinstance(each, Tensor)}
    for slot, each in tensors.items():
        if not each.is_floating_point():
            raise TypeError(
                f"Slot {slot} must be a floating-point tensor or a Samples, not {each.dtype}."
            )
        if each.ndim < 2 or 0 in each.shape[-2:]:
            raise ValueError(f"Slot {slot} must have shape (..., P, d), not {tuple(each.shape)}.")
    if len(devices := {str(each.device) for each in tensors.values()}) > 1:
        raise ValueError(f"The clouds must be on one device, not on {sorted(devices)}.")
    shapes = [tuple(each.shape[:-2]) for each in tensors.values()]
    try:
        return torch.broadcast_shapes((), *shapes)
    except RuntimeError:
        raise ValueError(f"The leading axes of the clouds do not broadcast: {shapes}.") from None


def _like(clouds: Sequence[Any]) -> Tensor:
    """An empty tensor with the device of the clouds, and the dtype that they promote to."""
    given = (getattr(each, "tracked_points", each) for each in clouds)
    tensors = [each.new_empty(1) for each in given if isinstance(each, Tensor)]
    return torch.cat(tensors)[:0] if tensors else torch.empty(0, dtype=torch.float64)
