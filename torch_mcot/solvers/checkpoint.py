"""Checkpoint files: the state of one solve, or of each solve in a sequence."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support import archives
from torch_mcot._support.shards import Shards
from torch_mcot._support.streams import generator_for
from torch_mcot.solvers.method import Snapshot, Task

FORMAT_VERSION = 1

_LEAST_INTERVAL = 0.5  # Seconds.
_WORK_PER_WRITE = 20


class CheckpointFile:
    """The file at `path`, read and written by the first rank alone. Each solve has a section."""

    def __init__(self, path: archives.PathLike, shards: Shards) -> None:
        self.path, self._shards = Path(path), shards
        self._arrays = shards.on_first(self._open)

    def _open(self) -> dict[str, np.ndarray]:
        arrays = {}
        if self.path.is_file():
            arrays = archives.load_arrays(self.path, "checkpoint", FORMAT_VERSION)
            if "0/settings" not in arrays:
                raise archives.damaged(self.path, "checkpoint", KeyError("0/settings"))
        archives.require_writable(self.path)
        return arrays

    def section(self, index: int) -> "Section":
        """The part of the file for solve number `index`."""
        return Section(self, f"{index}/")

    def read(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays whose names start with `prefix`, without it."""
        return {k.removeprefix(prefix): v for k, v in self._arrays.items() if k.startswith(prefix)}

    def write(self, prefix: str, arrays: dict[str, Any]) -> None:
        """Replace the arrays whose names start with `prefix`, on disk too."""
        others = {k: v for k, v in self._arrays.items() if not k.startswith(prefix)}
        self._arrays = others | {prefix + name: value for name, value in arrays.items()}
        self._shards.on_first(
            lambda: archives.save_arrays(self.path, "checkpoint", FORMAT_VERSION, self._arrays)
        )


class Section(NamedTuple):
    """The arrays of `file` whose names start with `prefix`."""

    file: CheckpointFile
    prefix: str


class Checkpoint:
    """One solve's section. `settings` are those that decide its path, which budgets do not."""

    def __init__(self, section: Section, task: Task, settings: dict[str, Any]) -> None:
        (self._file, self._prefix), self._task, self._settings = section, task, settings
        self._signature = _signature(task)
        self._next_write = time.monotonic() + _LEAST_INTERVAL

    @property
    def due(self) -> bool:
        """Whether enough work has been done since the last write."""
        return time.monotonic() >= self._next_write

    def resume(self, build: Callable[[Snapshot | None, np.ndarray | None], Any]) -> Any:
        """`build(snapshot, history)` from the stored state, or `build(None, None)` without one.

        Raises:
            ValueError: The state is damaged, or belongs to another problem or other settings.
        """
        arrays = self._file.read(self._prefix)
        if not arrays:
            return build(None, None)
        try:
            differences = self._differences(arrays)
            if not differences:
                snapshot = json.loads(str(arrays["scalars"]))
                for name, array in self._file.read(self._prefix + "state/").items():
                    snapshot[name] = torch.from_numpy(array).to(self._task.device)
                return build(snapshot, arrays["history"])
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise archives.damaged(self._file.path, "checkpoint", error) from None
        raise ValueError(
            f"The checkpoint {self._file.path} belongs to another problem: {differences[0]}. "
            "Name another checkpoint file, or delete this one."
        )

    def _differences(self, arrays: dict[str, np.ndarray]) -> list[str]:
        stored = json.loads(str(arrays["settings"]))
        found = [
            f"it has {name} = {stored[name]}, not {value}"
            for name, value in self._settings.items()
            if stored[name] != value
        ]
        # To a tolerance, since the rounding of the moments varies with the number of threads.
        tolerance = 1e-9
        for name, values in self._signature.items():
            old = arrays[f"signature/{name}"]
            size = np.abs(values[np.isfinite(values)]).max(initial=0)
            if old.shape != values.shape or not np.allclose(
                old, values, tolerance, tolerance * size, equal_nan=True
            ):
                found.append(f"its {name} differs")
        return found

    def save(self, snapshot: Snapshot, history: np.ndarray) -> None:
        """Write the state. Every rank must call this."""
        began = time.monotonic()
        tensors = {name: value for name, value in snapshot.items() if isinstance(value, Tensor)}
        scalars = {name: value for name, value in snapshot.items() if name not in tensors}
        arrays = {"settings": json.dumps(self._settings), "scalars": json.dumps(scalars)}
        self._file.write(
            self._prefix,
            arrays
            | {"history": history}
            | {f"signature/{name}": values for name, values in self._signature.items()}
            | {f"state/{name}": tensor.numpy(force=True) for name, tensor in tensors.items()},
        )
        ended = time.monotonic()
        self._next_write = ended + max(_LEAST_INTERVAL, _WORK_PER_WRITE * (ended - began))


def _signature(task: Task) -> dict[str, np.ndarray]:
    """Numbers that tell problems apart, users' own functions included."""
    problem = task.problem
    shape = (3, problem.num_marginals, problem.marginal.dim)
    unit = torch.rand(shape, generator=generator_for(0), dtype=torch.float64) - 0.5
    probes = (problem.center + problem.scale * unit).to(task.device)
    point = probes[0, :2]
    bound = problem.conditions(task.weight_function is not None).bound
    values = {
        "marginal": torch.cat([problem.center, problem.scale]),
        "basis": problem.basis.values(point),
        "target": torch.cat([problem.target / problem.norms, problem.target.new_ones(1)]),
        "cost": problem.cost.values_and_gradients(probes, probes.new_ones(3))[0],
        "confinement": bound.theta.values(point) / bound.limit if bound else point[:0],
        "weight function": task.weight_function(unit[0, 0]) if task.weight_function else point[:0],
    }
    return {name: tensor.numpy(force=True) for name, tensor in values.items()}
