"""The potential of a strictly correlated calculation."""

from typing import TYPE_CHECKING

import numpy as np

from torch_mcot._support import checks
from torch_mcot.chem import SCE
from torch_mcot.plots.style import ACCENT, DARK, new_figure, shades

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARGIN = 5.0  # Bohr, unless the density is much wider or narrower.


def potential(sce: SCE) -> "Figure":
    """Draw the SCE potential in the plane that fits the nuclei best, and along its long axis.

    The coordinates `u` and `v` follow the principal axes of the nuclei, from their centre. The
    curve comes with `(M - 1) / r`, which the potential approaches far from the molecule.
    """
    checks.instance("sce", sce, SCE, "Pass what chem.sce returns.")
    figure = new_figure(10.0, 4.2)
    plane, line = figure.subplots(1, 2)
    centre, directions = _frame(sce.density.nuclei)
    nuclei = (sce.density.nuclei - centre) @ directions.T
    electrons = sce.configurations.flatten(0, 1).numpy(force=True)
    outermost = np.linalg.norm(electrons[:, None] - sce.density.nuclei, axis=2).min(1).max()
    margin = _MARGIN if _MARGIN / 4 < outermost < 2 * _MARGIN else outermost or _MARGIN
    reach = np.abs(nuclei).max(0) + margin

    u, v = np.meshgrid(*(np.linspace(-each, each, 81) for each in reach))
    values = sce.potential(centre + np.stack([u, v], axis=-1) @ directions).numpy(force=True)
    filled = plane.contourf(u, v, values, levels=12, cmap=shades())
    figure.colorbar(filled, ax=plane, location="left", label="potential (hartree)")
    plane.plot(*nuclei.T, "o", color="white", markeredgecolor="black", label="nuclei")
    plane.set(xlabel="$u$ (bohr)", ylabel="$v$ (bohr)", aspect="equal")

    along = np.linspace(-reach[0] - margin, reach[0] + margin, 600)
    values = sce.potential(centre + along[:, None] * directions[0]).numpy(force=True)
    line.plot(along, values, color=DARK, label="SCE potential at $v = 0$")
    line.set(xlabel="$u$ (bohr)", ylabel="potential (hartree)", ylim=(0, line.get_ylim()[1]))
    tail = (sce.num_electrons - 1) / np.abs(along)
    line.plot(along, tail, color=ACCENT, linestyle="--", linewidth=1, label="$(M - 1) / r$")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _frame(nuclei: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre `(3,)` of `nuclei (A, 3)`, and the two directions `(2, 3)` of most spread."""
    centre = nuclei.mean(0)
    directions = np.linalg.svd(nuclei - centre)[2][:2]
    # The decomposition leaves signs open. Each direction is made to point along a positive axis.
    signs = np.sign(directions[[0, 1], np.abs(directions).argmax(1)])
    return centre, directions * signs[:, None]
