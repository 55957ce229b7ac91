"""A user's cost with its kinks rounded off.

An optimal plan often sits on a kink, such as that of `|y - x|` or of an option's payoff. No
gradient vanishes there. So `|u|` becomes `sqrt(u ** 2 + width ** 2)`, wherever the cost calls one
of the functions that are known here, and the solver lets the width shrink.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_mcot.costs.base import Cost

_SIZES = {"abs", "absolute", "__abs__", "hypot", "pairwise_distance", "cdist"}
_NORMS = {"norm", "linalg_norm", "linalg_vector_norm"}
_SIGNS = {"maximum": 1, "max": 1, "amax": 1, "minimum": -1, "min": -1, "amin": -1}
_BOUNDS = {
    "clamp": ("min", "max"),
    "clip": ("min", "max"),
    "clamp_min": ("min",),
    "clamp_max": ("max",),
}


class _Rounding(TorchFunctionMode):
    """Rounds each kink that it meets by `width_of(argument)`, unless that is 0."""

    def __init__(self, width_of: Callable[[Tensor], float]) -> None:
        super().__init__()
        self._width_of = width_of

    def _size(self, u: Tensor) -> Tensor:
        width = self._width_of(u)
        return (u * u + width**2).sqrt() if width else u.abs()

    def _extreme(self, sign: int, u: Tensor, other: Any) -> Tensor:
        if other is None or (not isinstance(other, Tensor) and math.isinf(other)):
            return u
        return (u + other + sign * self._size(u - other)) / 2

    def _over_axis(self, sign: int, u: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
        width = sign * self._width_of(u - u.mean(dim, keepdim=True))
        if not width:
            return (torch.amax if sign > 0 else torch.amin)(u, dim, keepdim)
        return (u / width).logsumexp(dim, keepdim) * width

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = getattr(func, "__name__", ""), kwargs or {}
        u = args[0] if args else None
        if not (isinstance(u, Tensor) and u.is_floating_point()) or options.get("out") is not None:
            return func(*args, **options)
        second = args[1] if len(args) > 1 else None
        if name == "relu" and not options.get("inplace"):
            return self._extreme(1, u, 0.0)
        if name in _BOUNDS:
            bounds = dict(zip(_BOUNDS[name], args[1:], strict=False)) | options
            return self._extreme(-1, self._extreme(1, u, bounds.get("min")), bounds.get("max"))
        if name in _SIGNS and isinstance(other := options.get("other", second), Tensor):
            return self._extreme(_SIGNS[name], u, other)
        if name in _SIGNS and (second is not None or "dim" in options):
            smooth, plain = self._over_axis(_SIGNS[name], *args, **options), func(*args, **options)
            return smooth if isinstance(plain, Tensor) else type(plain)((smooth, plain[1]))
        if name in _NORMS and options.get("p", options.get("ord", second)) == 1 and u.ndim > 1:
            return func(self._size(u), *args[1:], **options)
        if name == "sqrt":
            return (u + self._width_of(u.sqrt()) ** 2).sqrt()
        plain = func(*args, **options)
        return self._size(plain) if name in _SIZES | _NORMS else plain


def kink_scales(cost: Cost, probes: Tensor) -> list[float]:
    """How much the argument of each kink varies over `probes`; empty if there is none to round."""
    scales: list[float] = []

    def note(u: Tensor) -> float:
        finite = u.detach()[u.isfinite()]
        scales.append(float(finite.std()) if u.requires_grad and len(finite) > 1 else 0.0)
        return 0.0

    try:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = probes.clone().requires_grad_()
            expected = cost(leaf)
            with _Rounding(note):
                found = cost.evaluate(leaf)
            is_sound = torch.allclose(found, expected, 1e-6, 1e-6 * float(expected.detach().std()))
            is_sound = is_sound and bool(Rounded(cost, scales, 0.01)(leaf).isfinite().all())
    except Exception:  # If the fault is the cost's own, the solve will report it.
        return []
    return scales if is_sound and any(scales) else []


class Rounded(Cost):
    """`original`, with each kink rounded by `width` times its entry in `scales`."""

    def __init__(self, original: Cost, scales: list[float], width: float) -> None:
        super().__init__()
        self.original, self._widths = original, [width * scale for scale in scales]

    def _num_terms(self, num_marginals: int) -> int:
        return self.original._num_terms(num_marginals)

    def evaluate(self, positions: Tensor) -> Tensor:
        widths = iter(self._widths)
        with _Rounding(lambda _: next(widths, 0.0)):
            return self.original.evaluate(positions)
