"""Checkpoint files: the state of one solve, or of each solve in a sequence."""

import contextlib
import json
import math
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
from torch_mcot.constraints.layout import Measure, as_measure
from torch_mcot.running.budget import WriteSchedule
from torch_mcot.solvers.method import Method, StateT, StoredState
from torch_mcot.solvers.supervision import identity
from torch_mcot.solvers.supervision.stored_plans import best_plan
from torch_mcot.solvers.task import Task

_ROUNDING = 1e-9  # Signatures agree up to this. The moments vary so with the number of threads.
_SAME_LAW = 1e-3  # The same, for a density that may have been integrated on another grid.
# What the library chooses itself for electrons, and an earlier release may have chosen otherwise.
_OUR_CHOICES = ("num_constraints", "basis", "target", "num_particles", "weights", "weight function")


class CheckpointFile:
    """The file at `path`, read and written by the first rank alone. Each solve has a section."""

    def __init__(self, path: archives.PathLike, shards: Shards) -> None:
        self.path = Path(path)
        self._shards = shards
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
    """The arrays of `file` whose names start with `prefix`.

    Attributes:
        any_start: Whether a state is resumed even if its solve had another kind of start.
    """

    file: CheckpointFile
    prefix: str
    any_start: bool = False


class Checkpoint:
    """One solve's section. It resumes only that problem and those settings, under any limits."""

    def __init__(self, section: Section, task: Task) -> None:
        self._file = section.file
        self._prefix = section.prefix
        self._task = task
        self._settings = task.describe()
        self._may_differ = {"start"} if section.any_start else set()
        self._signature = identity.signature(task)
        self._fingerprint = identity.fingerprint(task)
        self._schedule = WriteSchedule()

    @property
    def due(self) -> bool:
        """Whether enough work has been done since the last write."""
        return self._schedule.is_due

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
            far_out = archives.under("fingerprint/", arrays)
            names = identity.fingerprint_differences(far_out, self._fingerprint)
            differences += [f"its {name} differs" for name in names]
            if not differences:
                record = json.loads(str(arrays["scalars"]))
                for name, array in self._file.read(self._prefix + "state/").items():
                    record[name] = torch.from_numpy(array).to(self._task.device)
                differences = self._plan_differences(record)
            if not differences:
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
        ignored: Collection[str] = (),
        tolerance: float = _ROUNDING,
    ) -> list[str]:
        """How the stored settings and signature differ from this task's, in words."""
        stored = json.loads(str(arrays["settings"]))
        found = [
            f"it has {name} = {stored[name]}, not {value}"
            for name, value in self._settings.items()
            if stored[name] != value and name not in {*ignored, *self._may_differ}
        ]
        signature = archives.under("signature/", arrays)
        names = identity.signature_differences(signature, self._signature, tolerance)
        return found + [f"its {name} differs" for name in names if name not in ignored]

    def _plan_differences(self, record: StoredState) -> list[str]:
        """Whether the stored plan has its stored cost in this problem, and is feasible in it."""
        task = self._task
        outcome, stored_cost = best_plan(task, record)
        objective = outcome.objective
        cost, gradient, residual = objective.measure(outcome.point)
        shards = task.settings.shards
        slopes = float(shards.sum(objective.layout.positions(gradient).abs().sum()))
        tolerance = torch.finfo(cost.dtype).eps ** 0.5
        slack = tolerance * (abs(stored_cost) + slopes * objective.length)
        # The cost may change from step to step where it is not traced: a callback may anneal it.
        if task.may_trace and math.isfinite(stored_cost) and not abs(cost - stored_cost) <= slack:
            return [f"its plan had the cost {stored_cost:.8g}, which is now {float(cost):.8g}"]
        if not objective.constraint.violation(residual).max() <= 100 * tolerance:
            return ["its plan does not meet these constraints"]
        return []

    def save(self, method: Method[StateT], state: StateT, history: np.ndarray) -> None:
        """Write the state. Every rank must call this."""
        with self._schedule.writing():
            record = method.fields.checked(method.to_record(state))
            tensors = {name: value for name, value in record.items() if isinstance(value, Tensor)}
            scalars = {name: value for name, value in record.items() if name not in tensors}
            self._file.write(
                self._prefix,
                {"settings": json.dumps(self._settings), "scalars": json.dumps(scalars)}
                | {"history": history}
                | archives.prefixed("signature/", self._signature)
                | archives.prefixed("fingerprint/", self._fingerprint)
                | {f"state/{name}": tensor.numpy(force=True) for name, tensor in tensors.items()},
            )
