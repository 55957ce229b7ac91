"""`sce`: from a density to its strictly correlated energy."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from torch_mcot._support import archives, checks
from torch_mcot.callbacks import Callback
from torch_mcot.chem import ladder
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.density.electrons import Atoms
from torch_mcot.chem.energy import SCE
from torch_mcot.chem.estimate import Estimate
from torch_mcot.chem.law import ElectronLaw
from torch_mcot.chem.potential import Potential
from torch_mcot.chem.sources.load import load_density
from torch_mcot.constraints.confinement import Confinement
from torch_mcot.costs import Coulomb
from torch_mcot.problems.problem import Problem
from torch_mcot.solvers.result import Interrupted, Result
from torch_mcot.solvers.sequence import Sequence
from torch_mcot.solvers.settings import Settings


@dataclass(frozen=True)
class _Accuracy:
    """`points` is the most electrons in all particles together, which sets K for large M."""

    rungs: int
    particles: int
    points: int
    tolerance: float
    search_rounds: int
    grid_level: int


ACCURACIES = {
    "fast": _Accuracy(2, 400, 6_000, 3e-4, 1, 3),
    "normal": _Accuracy(3, 1000, 12_000, 1e-4, 3, 4),
    "tight": _Accuracy(4, 2000, 30_000, 5e-5, 4, 5),
}

_FEWEST_PARTICLES = 150
_SLACK = 1.5  # The true plan has 1. More keeps the bound idle once the basis confines by itself.


class _SquaredDistance(nn.Module):
    center: Tensor

    def __init__(self, center: Tensor) -> None:
        super().__init__()
        self.register_buffer("center", center)

    def forward(self, points: Tensor) -> Tensor:
        return (points - self.center).square().sum(-1)


def sce(
    source: Any,
    density_matrix: Any = None,
    *,
    accuracy: str = "normal",
    seed: int | None = 0,
    num_electrons: int | None = None,
    callbacks: Iterable[Callback] = (),
    checkpoint: archives.PathLike | None = None,
    device: torch.device | str | None = None,
    process_group: Any = None,
) -> SCE:
    """The strictly correlated energy and potential of an electron density.

    Args:
        source: A PySCF mean-field, MP2, CCSD, CISD, CASCI, CASSCF or FCI object that has been run;
            a PySCF molecule, with `density_matrix`; a `Density`; or the path of a PySCF checkpoint
            or a Molden, fchk, wfn, wfx or cube file.
        accuracy: "fast", "normal" or "tight".
        num_electrons: The count, where the density's integral leaves it in doubt.
        callbacks: As for `solve`, like `seed`, `checkpoint`, `device` and `process_group`.

    Raises:
        ValueError: The source is damaged, is no total density on an adequate grid, or is too
            large for this machine's memory.
        Interrupted: On Ctrl-C or SIGTERM, holding the `SCE` so far.

    Warns:
        UserWarning: For each of the result's `notes`.
        ConvergenceWarning: A solve of the ladder did not converge, or the error estimate is too
            large for `SCE.converged`.
    """
    level = ACCURACIES[checks.one_of("accuracy", accuracy, ACCURACIES)]
    settings = Settings.of(
        seed=seed,
        tolerance=level.tolerance,
        search_rounds=level.search_rounds,
        device=device or "cpu",
        process_group=process_group,
    )
    shards = settings.shards
    reading: dict[str, Any] = {"grid_level": level.grid_level, "num_electrons": num_electrons}
    reading["admit"] = lambda atoms, count: ladder.require_room(atoms, count, level.rungs)
    density = shards.on_first(lambda: load_density(source, density_matrix, **reading))
    # The atoms of a density that came without any are known only now.
    atoms = Atoms(density.nuclei, density.atomic_numbers, density.core_electrons)
    ladder.require_room(atoms, density.num_electrons, level.rungs)
    for note in density.notes:
        warnings.warn(note, stacklevel=2)
    law, size = ElectronLaw(density), density.num_electrons
    higher = next((name for name, each in ACCURACIES.items() if each.rungs > level.rungs), None)
    if size == 1:
        estimate = Estimate.of(density, ())
        estimate.warn_unless_acceptable(higher)
        return _one_electron(density, law, level.particles, estimate)
    theta = _SquaredDistance(law.mean_and_std()[0])
    confinement = Confinement(theta, _SLACK * float(law.weights @ theta(law.points)))
    problems = [
        Problem(law, size, basis, Coulomb(), confinement=confinement)
        for basis in shards.on_first(lambda: ladder.bases(density, law, level.rungs))
    ]
    count = min(level.particles, max(_FEWEST_PARTICLES, level.points // size))
    results: list[Result] = []
    sequence = Sequence(settings, callbacks, checkpoint, own_bases=True)
    try:
        for problem in problems:
            results.append(sequence.with_new_basis(problem.to(settings.device), count))
    except Interrupted as interruption:
        results += [interruption.result] if interruption.result else []
        if not results:
            raise
        estimate = Estimate.of(density, results)
        raise Interrupted(_assemble(density, law, problems, results, estimate)) from None
    estimate = Estimate.of(density, results)
    estimate.warn_unless_acceptable(higher)
    return _assemble(density, law, problems, results, estimate)


def _one_electron(density: Density, law: ElectronLaw, count: int, estimate: Estimate) -> SCE:
    return SCE(
        vee=0.0,
        error_estimate=estimate.total,
        converged=estimate.acceptable,
        density=density,
        ladder=(),
        configurations=law.even_points(count)[:, None],
        weights=law.weights.new_full((count,), 1 / count),
        _potential=None,
    )


def _assemble(
    density: Density,
    law: ElectronLaw,
    problems: list[Problem],
    results: list[Result],
    estimate: Estimate,
) -> SCE:
    problem, result = problems[len(results) - 1].cpu(), results[-1]
    positions = result.positions.cpu()
    if len(density.nuclei) == 1 and not torch.as_tensor(problem.basis.orders).any():
        # Only radial moments were imposed, so the configurations may all face one way.
        rng = np.random.default_rng(result.settings["seed"])
        turns = torch.from_numpy(Rotation.random(len(positions), rng).as_matrix())
        nucleus = torch.from_numpy(density.nuclei[0])
        positions = (positions - nucleus) @ turns + nucleus
        result = results[-1] = replace(result, positions=positions)
    solved = len(results) == len(problems) and all(each.converged for each in results)
    return SCE(
        vee=result.cost,
        error_estimate=estimate.total,
        converged=solved and estimate.acceptable,
        density=density,
        ladder=tuple(results),
        configurations=positions,
        weights=result.weights.cpu(),
        _potential=Potential(problem, law, result),
    )
