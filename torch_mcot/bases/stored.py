"""Built-in bases as plain arrays, so that a stored result can evaluate its potential."""

import numpy as np
import torch

from torch_mcot._formats.declared import BASES
from torch_mcot.bases.base import Basis
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.bases.multipoles import Multipoles
from torch_mcot.bases.polynomial import Polynomials
from torch_mcot.bases.radial import Radial
from torch_mcot.bases.radial.multiquadrics import Multiquadrics
from torch_mcot.bases.radial.splines import Splines

_KINDS: dict[str, type[CompiledBasis]] = {
    "polynomials": Polynomials,
    "multipoles": Multipoles,
    "multiquadrics": Multiquadrics,
    "splines": Splines,
}


def to_arrays(basis: Basis | None) -> dict[str, np.ndarray]:
    """What defines `basis`; nothing for one that is a user's code."""
    if isinstance(basis, Radial) and basis.has_kernels:
        basis = basis.functions
    for name, kind in _KINDS.items():
        if isinstance(basis, kind) and basis.has_kernels:
            arrays = {key: getattr(basis, key).numpy(force=True) for key in BASES[name]}
            return arrays | {"kind": np.array(name)}
    return {}


def from_arrays(arrays: dict[str, np.ndarray]) -> Basis | None:
    """The inverse of `to_arrays`."""
    if not arrays:
        return None
    kind = _KINDS[str(arrays["kind"])]
    buffers = BASES[str(arrays["kind"])]
    return kind(*(torch.from_numpy(arrays[key]) for key in buffers))  # type: ignore[arg-type]
