"""The warm starts of a layer, as one tensor in its `state_dict`.

The tensor holds bytes, so that neither a cast nor a saver that expects tensors harms it.
"""

import io
from typing import Any

import torch
from torch import Tensor

from torch_mcot._formats.declared import WARM_START, WARM_STARTS
from torch_mcot._support import archives
from torch_mcot.solvers.sequence import WarmStart

_SOURCE = "This state_dict"


def pack(starts: list[WarmStart]) -> Tensor:
    """`starts` in today's format."""
    arrays: dict[str, Any] = {}
    stream = io.BytesIO()
    for index, start in enumerate(starts):
        known = {k: v.numpy(force=True) for k, v in WARM_START.of(start).items() if v is not None}
        arrays |= archives.prefixed(f"{index}/", known)
    WARM_STARTS.write(stream, arrays)
    return torch.frombuffer(bytearray(stream.getvalue()), dtype=torch.uint8)


def unpack(state: Any) -> list[WarmStart]:
    """The inverse of `pack`, for any version."""
    if isinstance(state, Tensor):
        stream = io.BytesIO(state.to(torch.uint8).numpy(force=True).tobytes())
        arrays = WARM_STARTS.read(stream, _SOURCE)
    else:
        arrays = WARM_STARTS.upgrade({"plans": state}, 1, _SOURCE)
    starts: list[WarmStart] = []
    while own := archives.under(f"{len(starts)}/", arrays):
        starts.append(WarmStart(**{name: torch.tensor(array) for name, array in own.items()}))
    return starts
