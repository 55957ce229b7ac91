from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_mcot import chem, plots

pytest.importorskip("matplotlib")


def softened_charge(nuclei, num_electrons):
    """An `SCE` with a potential known in closed form, around the first nucleus."""
    nuclei = np.array(nuclei, dtype=float)

    def potential(points):
        squares = (points - torch.from_numpy(nuclei[0])).square().sum(1)
        return (num_electrons - 1) / (1 + squares).sqrt()

    return chem.SCE(
        vee=1.0,
        error_estimate=0.0,
        converged=True,
        density=SimpleNamespace(nuclei=nuclei, num_electrons=num_electrons),
        ladder=(),
        configurations=torch.zeros(1, num_electrons, 3),
        weights=torch.ones(1),
        _potential=potential if num_electrons > 1 else None,
    )


@pytest.mark.parametrize(
    ("nuclei", "places"),
    [([[1, 2, 3]], [0]), ([[1, 1, 1], [2, 3, 7]], [-(41**0.5) / 2, 41**0.5 / 2])],
)
def test_the_line_and_the_plane_pass_through_the_nuclei(nuclei, places):
    plane, line, _ = plots.potential(softened_charge(nuclei, 4)).axes
    np.testing.assert_allclose(plane.lines[0].get_xydata(), [[u, 0] for u in places], atol=1e-12)
    (u, values), (_, tail) = (each.get_data() for each in line.lines)
    np.testing.assert_allclose(values, 3 / np.hypot(1, u - places[0]))
    np.testing.assert_allclose(tail, 3 / np.abs(u))
    (contours,) = plane.collections
    top = contours.get_paths()[-1].vertices
    radii = np.hypot(top[:, 0] - places[0], top[:, 1])
    np.testing.assert_allclose(3 / np.hypot(1, radii), contours.levels[-2], rtol=2e-2)


def test_a_bent_molecule_keeps_its_shape():
    nuclei = np.array([[0, 0, 0], [1, 1, 1.1], [-1, -1, 1.1]])
    drawn = plots.potential(softened_charge(nuclei, 10)).axes[0].lines[0].get_xydata()
    distances = [np.linalg.norm(each[:, None] - each, axis=2) for each in (drawn, nuclei)]
    np.testing.assert_allclose(*distances)


@pytest.mark.filterwarnings("error")
def test_one_electron_feels_no_potential():
    figure = plots.potential(softened_charge([[0, 0, 0]], 1))
    figure.draw_without_rendering()
    assert not np.any([line.get_ydata() for line in figure.axes[1].lines])


def test_bad_input():
    with pytest.raises(TypeError, match=r"chem\.sce"):
        plots.potential("water.cube")
