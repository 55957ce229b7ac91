"""Built-in bases as plain arrays, so that a stored result can evaluate its potential."""

import numpy as np
import torch

from torch_mcot.bases.base import Basis
from torch_mcot.bases.multipoles import Multipoles
from torch_mcot.bases.polynomial import Polynomials

_KINDS: dict[str, tuple[type[Basis], tuple[str, ...]]] = {
    "polynomials": (Polynomials, ("center", "scale", "recurrence", "exponents")),
    "multipoles": (Multipoles, ("centers", "widths", "orders", "degrees")),
}


def to_arrays(basis: Basis | None) -> dict[str, np.ndarray]:
    """What defines `basis`; nothing for one that is a user's code."""
    for name, (kind, buffers) in _KINDS.items():
        if isinstance(basis, kind) and type(basis).forward is kind.forward:
            arrays = {key: basis.get_buffer(key).numpy(force=True) for key in buffers}
            return arrays | {"kind": np.array(name)}
    return {}


def from_arrays(arrays: dict[str, np.ndarray]) -> Basis | None:
    """The inverse of `to_arrays`."""
    if not arrays:
        return None
    kind, buffers = _KINDS[str(arrays["kind"])]
    return kind(*(torch.from_numpy(arrays[key]) for key in buffers))  # type: ignore[arg-type]
