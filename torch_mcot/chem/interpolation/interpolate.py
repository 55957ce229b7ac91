"""`interpolate`: from a Hartree-Fock calculation to a correlation energy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_mcot._formats import electrons as formats
from torch_mcot._formats.objects import Versioned
from torch_mcot._support import checks
from torch_mcot._support.errors import warn_unconverged
from torch_mcot.chem.accuracy import Accuracy
from torch_mcot.chem.calculation import sce
from torch_mcot.chem.energy import SCE
from torch_mcot.chem.interpolation.models import MODELS, Ends, correlation_energy

_SAME_DENSITY = 1e-3  # In the Hartree energy, which density fitting changes by less.


@dataclass(frozen=True, eq=False, kw_only=True)
class Interpolation(Versioned):
    """A correlation energy and what it was made from, in hartree.

    Attributes:
        e_hf: The Hartree-Fock total energy, of which `e_x` is exchange.
        e_mp2: The second-order correlation energy.
        converged: Whether Hartree-Fock and `sce` converged, for any fragments too.
        sce: The strictly correlated limit that gave `w_inf` and `w_prime_inf`; None with PC.
            For distant fragments, those two are adjusted within its errors, so that these cancel.
        fragments: The interpolations of the parts for which `e_corr` is size consistent.
    """

    _format = formats.INTERPOLATION
    model: str
    e_hf: float
    e_x: float
    e_mp2: float
    w_inf: float
    w_prime_inf: float
    converged: bool
    sce: SCE | None = field(repr=False)
    fragments: tuple["Interpolation", ...] = field(default=(), repr=False)

    @property
    def _ends(self) -> Ends:
        return Ends(self.e_x, self.e_mp2, self.w_inf, self.w_prime_inf)

    @property
    def e_corr(self) -> float:
        """The correlation energy, corrected for size consistency if there are fragments."""
        energy = correlation_energy(self.model, self._ends)
        if self.fragments:
            apart = Ends(*np.sum([each._ends for each in self.fragments], axis=0).tolist())
            energy += sum(each.e_corr for each in self.fragments) - correlation_energy(
                self.model, apart
            )
        return energy

    @property
    def e_tot(self) -> float:
        """`e_hf + e_corr`."""
        return self.e_hf + self.e_corr

    @property
    def e_int(self) -> float:
        """`e_tot` less that of the fragments. It vanishes when they are far apart."""
        if not self.fragments:
            raise AttributeError("An interaction energy needs interpolate(..., fragments=[...]).")
        return self.e_tot - sum(each.e_tot for each in self.fragments)

    @property
    def error_estimate(self) -> float:
        """What the errors of the SCE limit do to `e_corr`. The model's own error is far larger."""
        total = sum(each.error_estimate for each in self.fragments)
        if self.sce is None or not self.e_mp2:
            return total
        changes = {
            "w_inf": -self.sce.error_estimate,
            "w_prime_inf": self.sce.w_prime_error_estimate,
        }
        if not all(map(math.isfinite, changes.values())):
            return math.inf
        moved = (
            self._ends._replace(**{name: getattr(self, name) + d}) for name, d in changes.items()
        )
        energy = correlation_energy(self.model, self._ends)
        return total + sum(abs(correlation_energy(self.model, each) - energy) for each in moved)

    def with_model(self, model: str) -> "Interpolation":
        """The same ingredients in another model."""
        fragments = tuple(each.with_model(model) for each in self.fragments)
        return replace(self, model=_checked_model(model), fragments=fragments)


def interpolate(
    mean_field: Any,
    model: str = "isi",
    *,
    limit: str | SCE = "sce",
    fragments: Iterable[Any] = (),
    accuracy: str | float = "normal",
    seed: int | None = 0,
) -> Interpolation:
    """The correlation energy between MP2, at weak interaction, and the strictly correlated limit.

    Args:
        mean_field: A PySCF Hartree-Fock object that has been run.
        model: "isi", "revisi", "spl" or "lb".
        limit: "sce" to compute it; what `sce(mean_field)` has returned; or "pc" for the
            point-charge-plus-continuum model.
        fragments: Hartree-Fock objects of the parts of the system, with or without ghost atoms.
            The energy is then size consistent for them (Vuckovic, Gori-Giorgi, Della Sala and
            Fabiano, 2018), and `e_int` is their interaction energy.
        accuracy: As for `sce`, like `seed`.

    Raises:
        TypeError: An object is no Hartree-Fock calculation.
        ValueError: It has not been run or is not one real determinant, its interaction is
            range-separated, the `limit` or the `fragments` are another system's, or the model has
            no curve between the two ends.

    Warns:
        ConvergenceWarning: Hartree-Fock or `sce` did not converge.
    """
    from torch_mcot.chem.interpolation import hartree_fock
    from torch_mcot.chem.interpolation.distant import consistent_limit

    model = _checked_model(model)
    parts = list(fragments)
    Accuracy.of(accuracy)
    if not isinstance(limit, SCE):
        checks.one_of("limit", limit, ("sce", "pc"))
    hartree_fock.require_hartree_fock("mean_field", mean_field)
    for index, part in enumerate(parts):
        hartree_fock.require_hartree_fock(f"fragments[{index}]", part)
    if parts:
        _require_parts(mean_field.mol, [part.mol for part in parts])
    if not mean_field.converged:
        warn_unconverged(
            "The Hartree-Fock calculation did not converge; its last orbitals were used.",
            stacklevel=2,
        )

    if not np.hstack(mean_field.mo_occ).any():  # A bare nucleus, as in a proton affinity.
        nothing = Ends(0.0, 0.0, 0.0, 0.0)._asdict()
        e_hf = float(mean_field.e_tot)
        return Interpolation(model=model, e_hf=e_hf, converged=True, sce=None, **nothing)

    e_x = hartree_fock.exchange_energy(mean_field)
    strong = sce(mean_field, accuracy=accuracy, seed=seed) if limit == "sce" else limit
    if isinstance(strong, SCE):
        hartree = mean_field.energy_elec()[1] - e_x
        if strong is limit and not math.isclose(strong.hartree, hartree, rel_tol=_SAME_DENSITY):
            raise ValueError(
                f"limit belongs to another density: its Hartree energy is {strong.hartree:.6f}, "
                f"not {hartree:.6f}. Give sce(mean_field), or leave it out."
            )
        w_inf, w_prime_inf = strong.w_inf, strong.w_prime_inf
    else:
        w_inf, w_prime_inf = hartree_fock.point_charge_limit(mean_field)
    exact = strong if isinstance(strong, SCE) else None
    kind = "sce" if exact else "pc"
    own = tuple(interpolate(p, model, limit=kind, accuracy=accuracy, seed=seed) for p in parts)
    if exact and own:
        w_inf, w_prime_inf = consistent_limit(mean_field, exact, parts, [each.sce for each in own])
    result = Interpolation(
        model=model,
        e_hf=float(mean_field.e_tot),
        e_x=e_x,
        e_mp2=hartree_fock.second_order_energy(mean_field),
        w_inf=w_inf,
        w_prime_inf=w_prime_inf,
        converged=all(each.converged for each in (mean_field, exact or mean_field, *own)),
        sce=exact,
        fragments=own,
    )
    correlation_energy(model, result._ends)  # Ends that fit no curve are refused here, not later.
    return result


def _checked_model(model: Any) -> str:
    return checks.one_of("model", model.lower() if isinstance(model, str) else model, MODELS)


def _require_parts(whole: Any, parts: list[Any]) -> None:
    """Raise unless the molecules `parts` have the nuclei, electrons and basis of the `whole`."""
    from torch_mcot.chem.interpolation.hartree_fock import atoms_of

    def contents(molecules: list[Any]) -> tuple[list[int], int]:
        charges = np.concatenate([each.atom_charges() for each in molecules])
        return sorted(charges[charges > 0].tolist()), sum(each.nelectron for each in molecules)

    nuclei, count = contents([whole])
    own_nuclei, own_count = contents(parts)
    if (nuclei, count) != (own_nuclei, own_count):
        raise ValueError(
            f"The fragments have {own_count} electrons and the nuclear charges {own_nuclei}, but "
            f"the system has {count} and {nuclei}. Give each of its parts once."
        )
    missing = atoms_of(whole)
    # A bare nucleus has the same energy in any basis set.
    for atom in (atom for part in parts if part.nelectron for atom in atoms_of(part)):
        if atom not in missing:
            raise ValueError(
                f"A fragment's nucleus of charge {atom[0]} has another basis set than in the "
                "system, and the difference would count as interaction. Give them the same."
            )
        missing.remove(atom)
