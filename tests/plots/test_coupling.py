import dataclasses
import itertools
import tracemalloc

import numpy as np
import pytest
import torch

import torch_mcot as mcot
from torch_mcot import plots

pytest.importorskip("matplotlib")


def random_plan(count, size, dim):
    generator = np.random.default_rng(0)
    weights = generator.uniform(0.2, 1, count)
    scales = np.arange(1, dim + 1)
    return 3 + scales * generator.uniform(-1, 1, (count, size, dim)), weights / weights.sum()


def listed_pairs(values, weights):
    """Rows of both values and the mass, for every ordered pair of every particle."""
    share = values.shape[1] * (values.shape[1] - 1)
    return np.array(
        [
            (*pair, weight / share)
            for row, weight in zip(values, weights, strict=True)
            for pair in itertools.permutations(row, 2)
        ]
    )


def assert_shows_histogram(axes, across, up, masses):
    (image,) = axes.images
    drawn = image.get_array().filled(0)
    left, right, bottom, top = image.get_extent()
    truth = np.histogram2d(up, across, len(drawn), [(bottom, top), (left, right)], weights=masses)
    assert image.origin == "lower"
    np.testing.assert_allclose(drawn, truth[0], atol=1e-15)
    np.testing.assert_array_equal(image.get_array().mask, truth[0] == 0)


def labelled(axes, label):
    (line,) = [line for line in axes.lines if line.get_label() == label]
    points = line.get_xydata()
    return points[np.isfinite(points).all(1)].T


def test_few_pairs_are_dots_with_areas_in_proportion_to_their_weights():
    positions, weights = random_plan(7, 3, 1)
    (dots,) = plots.coupling(torch.from_numpy(positions), 5 * weights).axes[0].collections
    drawn = np.c_[dots.get_offsets(), dots.get_sizes() / dots.get_sizes().sum()]
    truth = listed_pairs(positions[..., 0], weights)
    np.testing.assert_allclose(sorted(drawn.tolist()), sorted(truth.tolist()))


def test_bare_positions_take_their_maps_from_a_given_marginal():
    positions, law = random_plan(7, 2, 1)[0], mcot.marginals.UniformBox(2, 4)
    across, up = labelled(plots.coupling(positions, marginal=law).axes[0], "exact maps")
    np.testing.assert_allclose(abs(up - across), 1, atol=1e-3)
    with pytest.raises(ValueError, match="plan is in 2D, the marginal in 1D"):
        plots.coupling(random_plan(7, 2, 2)[0], marginal=law)


def test_many_points_are_weighted_histograms_of_each_plane_axis_and_the_radius():
    positions, weights = random_plan(6300, 4, 3)
    panels = plots.coupling(positions, weights).axes
    flat, masses = positions.reshape(-1, 3), np.repeat(weights / 4, 4)
    assert_shows_histogram(panels[0], flat[:, 0], flat[:, 1], masses)
    assert_shows_histogram(panels[1], flat[:, 0], flat[:, 2], masses)
    radii = np.linalg.norm(positions - np.average(flat, 0, masses), axis=2)
    for axes, values in zip(panels[2:6], [radii, *positions.transpose(2, 0, 1)], strict=True):
        assert_shows_histogram(axes, *listed_pairs(values, weights).T)
        assert axes.images[0].get_array().sum() == pytest.approx(1)
        assert axes.images[0].norm is panels[0].images[0].norm


@pytest.mark.parametrize(("dim", "planes", "axes"), [(2, 1, 2), (4, 2, 4), (12, 2, 9)])
def test_panels_follow_the_dimension(dim, planes, axes):
    figure = plots.coupling(random_plan(5, 2, dim)[0])
    expected = [("$x_1$", f"$x_{2 + n}$") for n in range(planes)] + [("$r$", "$r'$")]
    expected += [(f"$x_{n}$", f"$x_{n}'$") for n in range(1, axes + 1)]
    assert [(each.get_xlabel(), each.get_ylabel()) for each in figure.axes] == expected


def test_the_sides_show_the_weighted_density_of_one_point():
    positions = np.array([[0.0, 1.0], [0.0, 0.4]])[..., None]
    for side in plots.coupling(positions, [0.75, 0.25]).axes[1:]:
        density, edges, _ = side.patches[0].get_data()
        masses = density * np.diff(edges)
        np.testing.assert_allclose(masses[masses > 0], [0.5, 0.125, 0.375])


@pytest.mark.parametrize("size", [2, 3, 7])
@pytest.mark.parametrize("solved", [False, True])
def test_exact_maps_and_marginal_of_a_linear_density(size, solved):
    marginal = mcot.marginals.Density1D(lambda x: 2 * x, 0, 1)
    basis = mcot.bases.HyperbolicCross(marginal, 2)
    problem = mcot.Problem(marginal, size, basis, mcot.costs.Coulomb(0.1))
    plan = mcot.solve(problem, 30, tolerance=0.1) if solved else mcot.ParticlePlan(problem, 30)
    main, top, right = plots.coupling(plan).axes
    # The distribution function is x^2, and each map adds a multiple of 1 / M to it.
    across, up = labelled(main, "exact maps")
    shifts = (up**2 - across**2) * size
    np.testing.assert_allclose(shifts, shifts.round(), atol=5e-3)
    assert set(shifts.round()) == set(range(1 - size, size)) - {0}
    x, density = labelled(top, "marginal")
    inside = (x > 0.1) & (x < 0.98)
    np.testing.assert_allclose(density[inside], 2 * x[inside], rtol=1e-2)
    np.testing.assert_array_equal(right.lines[0].get_data(), (density, x))
    if solved:
        unknown = dataclasses.replace(plan, quantiles=torch.zeros(0))
        assert not plots.coupling(unknown).axes[0].lines


def test_a_light_particle_far_away_is_reported_and_does_not_set_the_view():
    positions, weights = random_plan(3000, 4, 1)
    positions[0], weights[0] = 1e6, 2e-5
    main = plots.coupling(mcot.measures.Measure(torch.tensor(positions), weights)).axes[0]
    assert 1.9 < main.get_xlim()[0] < 2 and 4 < main.get_xlim()[1] < 4.1
    assert main.get_xlabel() == "$x$ (2e-05 of the points out of view)"
    pairs = listed_pairs(positions[..., 0], weights / weights.sum())
    assert_shows_histogram(main, *pairs.T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 2, 1), (200, 20, 2)])
def test_coinciding_points_can_be_drawn(shape):
    figure = plots.coupling(torch.zeros(shape))
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_xlim()
    assert low < 0 < high


def test_the_pairs_of_a_large_plan_are_never_listed():
    positions = torch.from_numpy(random_plan(10_000, 100, 3)[0])
    tracemalloc.start()
    try:
        plots.coupling(positions)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * positions.nbytes  # One coordinate of the pairs would take 33 times.


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (["plan.npz"], TypeError, "must be a Result"),
        ([torch.zeros(4, 3)], ValueError, r"shape \(K, M, d\)"),
        ([torch.zeros(4, 1, 3)], ValueError, "M of at least 2"),
        ([torch.full((4, 2, 1), torch.nan)], ValueError, "NaN"),
        ([torch.zeros(4, 2, 1), torch.ones(3)], ValueError, r"shape \(4,\)"),
        ([mcot.measures.Measure(torch.zeros(1, 2, 1), torch.ones(1)), [1]], ValueError, "its own"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        plots.coupling(*arguments)
