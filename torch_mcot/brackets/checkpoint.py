"""The checkpoint of a bracket: its state after the last whole step."""

from pathlib import Path

import numpy as np
import torch

from torch_mcot._formats.declared import BRACKET_CHECKPOINT
from torch_mcot._support import archives
from torch_mcot._support.shards import Shards
from torch_mcot.brackets.method import Narrowing
from torch_mcot.brackets.transport import Transport, frame_of
from torch_mcot.problems import extremes
from torch_mcot.solvers.supervision.identity import Numbers, signature_differences

_ROUNDING = 1e-9  # Signatures agree up to this, which covers other numbers of threads.


class BracketCheckpoint:
    """The file at `path`, read and written by the first rank alone.

    It resumes only the same laws, cost and seed, but under any tolerance and time limit.
    """

    def __init__(
        self, path: archives.PathLike, transport: Transport, seed: int, shards: Shards
    ) -> None:
        self._path = Path(path)
        self._shards = shards
        self._signature = _signature(transport) | {"seed": np.array([*map(float, str(seed))])}

    def resume(self, state: Narrowing) -> None:
        """Put what the file holds into `state`, if it exists.

        Raises:
            ValueError: The file is damaged, or belongs to another problem.
            OSError: It cannot be written.
        """
        if not (arrays := self._shards.on_first(self._read)):
            return
        stored = archives.under("signature/", arrays)
        if differences := signature_differences(stored, self._signature, _ROUNDING):
            raise ValueError(
                f"The checkpoint {self._path} belongs to another problem, which differs in its "
                f"{differences[0]}. Name another checkpoint file, or delete this one."
            )
        try:
            state.load(arrays)
        except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
            raise archives.damaged(self._path, BRACKET_CHECKPOINT.kind, error) from None

    def save(self, state: Narrowing) -> None:
        """Write the file, whole or not at all."""
        signature = archives.prefixed("signature/", self._signature)
        self._shards.on_first(
            lambda: BRACKET_CHECKPOINT.save(self._path, signature | state.to_arrays())
        )

    def _read(self) -> Numbers:
        arrays = BRACKET_CHECKPOINT.load(self._path) if self._path.is_file() else {}
        archives.require_writable(self._path)
        return arrays


def _signature(transport: Transport) -> Numbers:
    """Numbers that tell problems apart, in the order in which a difference should be named."""
    center, scale = frame_of(transport.laws)
    draws = (transport.probes.cpu() - center) / scale
    far = extremes.far_probes(center, scale).to(transport.device)
    far_costs = extremes.evaluate_anywhere(lambda x: (transport.cost(x), x), far)[0]
    # The logarithmic growth of asinh keeps a huge cost from hiding a change in a small one.
    costs = torch.cat([transport.cost(transport.probes), far_costs]) / (transport.spread() or 1)
    values = {
        "laws": torch.cat([(center / scale).asinh(), scale.log(), *draws.asinh()]),
        "choice of maximize": torch.tensor([float(transport.maximize)]),
        "cost": torch.cat([costs.asinh(), costs.new_tensor([transport.spread() or 1]).log()]),
    }
    return {name: tensor.numpy(force=True) for name, tensor in values.items()}
