"""The checkpoint of a coupling: its best plan, its potentials and its history.

A run that resumes takes the plan and the potentials as a start, and proves every bound anew.
"""

import hashlib
from pathlib import Path

import numpy as np

from torch_mcot._formats.declared import COUPLING_CHECKPOINT, COUPLING_HISTORY
from torch_mcot._support import archives
from torch_mcot.couplings.plans import SparsePlan
from torch_mcot.couplings.pricing.evaluator import Evaluator
from torch_mcot.running.budget import WriteSchedule

_NUM_PROBES = 256  # Of random tuples, and of corners. Each is a call's worth of a slow cost.


def _are_same(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether costs differ by rounding only. In float32 that depends on the size of the batch."""
    is_finite = np.isfinite(old)
    if new.shape != old.shape or (np.isfinite(new) != is_finite).any():
        return False
    new, old = new[is_finite], old[is_finite]
    if not len(old):
        return True
    variation = abs(old - np.median(old))
    is_single = (np.frexp(old[:-1])[0] * 2**24 % 1 == 0).all() and (old[:-1] % 1).any()
    allowed = 1e-5 * (variation + np.median(variation)) + (1e-6 if is_single else 1e-11) * abs(old)
    return bool((abs(new - old) <= allowed).all())


class CouplingCheckpoint:
    """The file at `path`, for the clouds and the cost of `evaluate`.

    Attributes:
        plan: The stored one, or None, like its `potentials (n,)`.
        history: A table of the `COUPLING_HISTORY` columns, with no rows if the file is new.

    Raises:
        ValueError: The file is damaged, or belongs to another problem.
        OSError: It cannot be written.
    """

    def __init__(self, path: archives.PathLike, evaluate: Evaluator) -> None:
        self._path, self._evaluate = Path(path), evaluate
        self._schedule = WriteSchedule()
        self.plan: SparsePlan | None = None
        self.potentials: np.ndarray | None = None
        self.history = np.zeros((0, len(COUPLING_HISTORY)))
        clouds, random = evaluate.clouds, np.random.default_rng(0)
        parts = clouds.starts.astype(np.int64), clouds.points + 0.0, clouds.masses.astype("f4")
        self._digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
        if self._path.is_file():
            self._resume(COUPLING_CHECKPOINT.load(path))
        archives.require_writable(path)
        probes = clouds.draw(_NUM_PROBES, random), clouds.draw_corners(_NUM_PROBES, random)
        self._probes = np.concatenate(probes)
        self._probe_costs = evaluate.true_costs(self._probes)

    def _resume(self, arrays: dict[str, np.ndarray]) -> None:
        try:
            digest, cost = str(arrays["clouds"]), float(arrays["cost"])
            probes, probe_costs = arrays["probes"], arrays["probe_costs"]
            plan = SparsePlan(arrays["tuples"].astype(np.int32), arrays["masses"])
            self.potentials = arrays["potentials"]
            self.history = arrays["history"].reshape(-1, len(COUPLING_HISTORY))
            clouds = self._evaluate.clouds
            if digest == self._digest:
                error = abs(plan.marginals(clouds.num_rows) - clouds.masses).max()
                is_in_slots = (
                    clouds.slots[np.r_[plan.tuples, probes]] == range(clouds.num_slots)
                ).all()
                if not is_in_slots or self.potentials.shape != clouds.masses.shape:
                    raise ValueError("its arrays do not fit together")
        except (KeyError, TypeError, ValueError, IndexError) as failure:
            raise archives.damaged(self._path, COUPLING_CHECKPOINT.kind, failure) from None
        if digest != self._digest or not error < 1e-11:
            raise self._foreign("its clouds differ")
        costs = np.r_[
            self._evaluate.true_costs(probes), plan.masses @ self._evaluate.true_costs(plan.tuples)
        ]
        if not _are_same(costs, np.r_[probe_costs, cost]):
            raise self._foreign("its cost differs")
        self.plan = plan

    def _foreign(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} belongs to another problem: {difference}. Name another "
            "checkpoint file, or delete this one."
        )

    @property
    def is_due(self) -> bool:
        """Whether enough work has been done since the last write."""
        return self._schedule.is_due

    def save(
        self, plan: SparsePlan, cost: float, potentials: np.ndarray, history: np.ndarray
    ) -> None:
        """Write the file, whole or not at all."""
        problem = {"clouds": self._digest, "probes": self._probes, "probe_costs": self._probe_costs}
        state = {"tuples": plan.tuples, "masses": plan.masses, "cost": cost}
        with self._schedule.writing():
            COUPLING_CHECKPOINT.save(
                self._path, problem | state | {"potentials": potentials, "history": history}
            )
