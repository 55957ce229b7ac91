"""Electron densities in; strictly correlated energies, potentials and correlation energies out."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NoReturn

from torch_mcot.chem.calculation import sce
from torch_mcot.chem.density.cloud import Density
from torch_mcot.chem.energy import SCE
from torch_mcot.chem.interpolation.interpolate import Interpolation, interpolate

if TYPE_CHECKING:
    from torch_mcot.chem.kohn_sham.method import KohnSham

__all__ = ["SCE", "Density", "Interpolation", "KohnSham", "interpolate", "sce"]


def _needs_pyscf(*_: Any, **__: Any) -> NoReturn:
    raise ImportError(
        'KohnSham needs PySCF. Install it with `pip install ".[chem]"` in a clone of torch_mcot.'
    )


def __getattr__(name: str) -> Any:
    # It derives from a class of PySCF's, which the rest of this room can do without.
    if name != "KohnSham":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not find_spec("pyscf"):
        return _needs_pyscf
    from torch_mcot.chem.kohn_sham.method import KohnSham

    return KohnSham
