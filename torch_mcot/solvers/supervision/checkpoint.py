"""Checkpoint files: the state of one solve, or of each solve in a sequence."""

import contextlib
import json
import time
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcot._formats.declared import CHECKPOINT, HISTORY
from torch_mcot._support import archives
from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import generator_for
from torch_mcot.constraints.confinement import CONFINEMENT
from torch_mcot.constraints.layout import Measure, as_measure
from torch_mcot.constraints.mass import MASS
from torch_mcot.constraints.moments import MOMENTS, MomentBlock
from torch_mcot.solvers.method import Method, StateT
from torch_mcot.solvers.task import Task

_LEAST_INTERVAL = 0.5  # Seconds.
_WORK_PER_WRITE = 20
_ROUNDING = 1e-9  # That of the moments varies with the number of threads.
_SAME_LAW = 1e-3  # A density may have been integrated on another grid.
_OUR_CHOICES = ("num_constraints", "basis", "target", "num_particles", "weights", "weight function")


class CheckpointFile:
    """The file at `path`, read and written by the first rank alone. Each solve has a section."""

    def __init__(self, path: archives.PathLike, shards: Shards) -> None:
        self.path, self._shards = Path(path), shards
        self._arrays = shards.on_first(self._open)

    def _open(self) -> dict[str, np.ndarray]:
        arrays = {}
        if self.path.is_file():
            arrays = CHECKPOINT.load(self.path)
            if "0/settings" not in arrays:
                raise archives.damaged(self.path, "checkpoint", KeyError("0/settings"))
        archives.require_writable(self.path)
        return arrays

    def section(self, index: int, any_start: bool = False) -> "Section":
        """The part of the file for solve number `index`."""
        return Section(self, f"{index}/", any_start)

    def read(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays whose names start with `prefix`, without it."""
        return archives.under(prefix, self._arrays)

    def forget(self, prefix: str) -> None:
        """Drop the arrays whose names start with `prefix`. They stay on disk until a write."""
        self._arrays = {k: v for k, v in self._arrays.items() if not k.startswith(prefix)}

    def write(self, prefix: str, arrays: dict[str, Any]) -> None:
        """Replace the arrays whose names start with `prefix`, on disk too."""
        self.forget(prefix)
        self._arrays |= archives.prefixed(prefix, arrays)
        self._shards.on_first(lambda: CHECKPOINT.save(self.path, self._arrays))


class Section(NamedTuple):
    """The arrays of `file` whose names start with `prefix`. With `any_start`, that may differ."""

    file: CheckpointFile
    prefix: str
    any_start: bool = False


class Checkpoint:
    """One solve's section. It fits any task with the same path, whatever the budgets."""

    def __init__(self, section: Section, task: Task) -> None:
        self._file, self._prefix, self._task = section.file, section.prefix, task
        self._settings, self._free = task.describe(), {"start"} if section.any_start else set()
        self._signature = _signature(task)
        self._next_write = time.monotonic() + _LEAST_INTERVAL

    @property
    def due(self) -> bool:
        """Whether enough work has been done since the last write."""
        return time.monotonic() >= self._next_write

    def resume(self, method: Method[StateT]) -> tuple[StateT, np.ndarray] | None:
        """The stored state of `method` and the table of its history, if there are any.

        Raises:
            ValueError: The state is damaged, or belongs to another problem or other settings.
        """
        arrays = self._file.read(self._prefix)
        if not arrays:
            return None
        try:
            differences = self._differences(arrays)
            if not differences:
                record = json.loads(str(arrays["scalars"]))
                for name, array in self._file.read(self._prefix + "state/").items():
                    record[name] = torch.from_numpy(array).to(self._task.device)
                history = arrays["history"].reshape(-1, len(HISTORY))
                return method.from_record(method.fields.checked(record)), history
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise archives.damaged(self._file.path, "checkpoint", error) from None
        raise ValueError(
            f"The checkpoint {self._file.path} belongs to another problem: {differences[0]}. "
            "Name another checkpoint file, or delete this one."
        )

    def inherit(self) -> Measure | None:
        """The plan of equal weights that an earlier release stored for this law, in another basis.

        The section is then free for this task.
        """
        arrays = self._file.read(self._prefix)
        with contextlib.suppress(KeyError, TypeError, ValueError):
            record = json.loads(str(arrays["scalars"]))
            if record["migrated"] and not self._differences(arrays, _OUR_CHOICES, _SAME_LAW):
                shape = record["best_count"], self._settings["num_marginals"], -1
                plan = as_measure(arrays["state/best_point"].reshape(shape))
                self._file.forget(self._prefix)
                warnings.warn(
                    f"The checkpoint {self._file.path} comes from an earlier release, which chose "
                    "other test functions. The solve goes on from the stored plan.",
                    stacklevel=2,
                )
                return plan
        return None

    def _differences(
        self,
        arrays: dict[str, np.ndarray],
        free: Collection[str] = (),
        tolerance: float = _ROUNDING,
    ) -> list[str]:
        stored = json.loads(str(arrays["settings"]))
        found = [
            f"it has {name} = {stored[name]}, not {value}"
            for name, value in self._settings.items()
            if stored[name] != value and name not in {*free, *self._free}
        ]
        signature, none = archives.under("signature/", arrays), np.zeros(0)
        for name in (each for each in self._signature | signature if each not in free):
            old, values = signature.get(name, none), self._signature.get(name, none)
            size = np.abs(values[np.isfinite(values)]).max(initial=0)
            if old.shape != values.shape or not np.allclose(
                old, values, tolerance, tolerance * size, equal_nan=True
            ):
                found.append(f"its {name} differs")
        return found

    def save(self, method: Method[StateT], state: StateT, history: np.ndarray) -> None:
        """Write the state. Every rank must call this."""
        began = time.monotonic()
        record = method.fields.checked(method.to_record(state))
        tensors = {name: value for name, value in record.items() if isinstance(value, Tensor)}
        scalars = {name: value for name, value in record.items() if name not in tensors}
        arrays = {"settings": json.dumps(self._settings), "scalars": json.dumps(scalars)}
        self._file.write(
            self._prefix,
            arrays
            | {"history": history}
            | archives.prefixed("signature/", self._signature)
            | {f"state/{name}": tensor.numpy(force=True) for name, tensor in tensors.items()},
        )
        ended = time.monotonic()
        self._next_write = ended + max(_LEAST_INTERVAL, _WORK_PER_WRITE * (ended - began))


def _signature(task: Task) -> dict[str, np.ndarray]:
    """Numbers that tell problems apart, users' own functions included."""
    problem = task.problem
    shape = (3, problem.num_marginals, problem.dim)
    unit = torch.rand(shape, generator=generator_for(0), dtype=torch.float64) - 0.5
    probes = (problem.center + problem.scale * unit).to(task.device)
    point = probes[0, :2]
    function = task.settings.weight_function
    blocks = problem.stack(task.settings.adaptive, task.device).blocks
    values = {
        "marginal": torch.cat([problem.center, problem.scale]),
        "basis": point[:0],
        "target": torch.cat([problem.target / problem.norms, problem.target.new_ones(1)]),
        "cost": problem.cost.values_and_gradients(probes, probes.new_ones(3))[0],
        "confinement": point[:0],
        "weight function": function(unit[0, 0]) if function else point[:0],
    }
    for name, block in blocks.items():
        if name == CONFINEMENT and isinstance(block, MomentBlock):
            values[name] = block.basis.values(point) / block.target
        elif name == MOMENTS and isinstance(block, MomentBlock):
            values["basis"] = block.basis.values(point)
        elif name != MASS:
            table = torch.cat([block.values(probes[:, block.slots]), block.target[None]])
            values[f"constraint {name!r}"] = table / block.scale
    return {name: tensor.numpy(force=True) for name, tensor in values.items()}
