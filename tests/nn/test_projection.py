"""The values of the projection, against the closed form and an independent solver."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mcot import ProjectionError, bases, marginals, plain_pytorch
from torch_mcot.nn import MomentProjection, Moments

SPACE = marginals.preset("two-gaussians-3d")


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def gaussian_map(x, data):
    """The optimal transport map between Gaussians fitted to two clouds, applied to the first."""
    x, data = x.numpy(), data.numpy()
    root = scipy.linalg.sqrtm(np.atleast_2d(np.cov(data.T, bias=True)))
    # The polar form of the map stays accurate for a cloud that is nearly flat.
    white = scipy.linalg.polar((x - x.mean(0)) @ root)[0]
    return torch.from_numpy(data.mean(0) + len(x) ** 0.5 * white @ root)


def assert_stationary(basis, x, y, target):
    """The moments hold, and the move is normal to the constraint, by autograd's Jacobian."""
    torch.testing.assert_close(basis(y).mean(0), target, rtol=0, atol=1e-11)
    jacobian = torch.func.jacrev(lambda y: basis(y).mean(0))(y).flatten(1).detach()
    normals, move = torch.linalg.qr(jacobian.T).Q, (y - x).flatten()
    assert (move - normals @ (normals.T @ move)).norm() < 1e-9 * move.norm()


def test_gaussian_map_of_the_textbook():
    x, data = normal(40, 3) @ normal(3, 3, seed=1), normal(50, 3, seed=2) @ normal(3, 3, seed=3) + 1
    own, other = (np.cov(each.numpy().T, bias=True) for each in (x, data))
    root = scipy.linalg.sqrtm(own)
    matrix = np.linalg.inv(root) @ scipy.linalg.sqrtm(root @ other @ root) @ np.linalg.inv(root)
    expected = data.mean(0) + (x - x.mean(0)) @ torch.from_numpy(matrix)
    basis = bases.MeanCovariance(3)
    y = MomentProjection(basis)(x, Moments(basis)(data))
    torch.testing.assert_close(y, expected, rtol=0, atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    dim=st.integers(1, 5),
    size=st.integers(8, 60),
    scale=st.integers(-8, 8),
    flatness=st.integers(0, 5),
    unit=st.integers(-6, 6),
    seed=st.integers(0, 1000),
)
def test_closed_form_from_any_full_rank_cloud(dim, size, scale, flatness, unit, seed):
    rotation = torch.linalg.qr(normal(dim, dim, seed=seed)).Q
    widths = torch.logspace(0, -flatness, dim, dtype=torch.float64)
    x = 10.0**scale * ((normal(size, dim, seed=seed + 1) + 2) * widths) @ rotation
    data = 10.0**unit * (normal(30, dim, seed=seed + 2) * torch.arange(1, dim + 1) + 1)
    basis = bases.MeanCovariance(dim)
    y = MomentProjection(basis)(x, Moments(basis)(data))
    torch.testing.assert_close(y, gaussian_map(x, data), rtol=0, atol=1e-9 * 10.0**unit)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_closed_form_through_a_custom_basis(unit):
    basis = bases.Custom(lambda p: torch.cat([p, p * p, p[:, :1] * p[:, 1:]], dim=1), 2)
    x, data = normal(30, 2) @ normal(2, 2, seed=4) + 5, unit * (normal(40, 2, seed=1) + 1)
    y = MomentProjection(basis)(x, Moments(basis)(data))
    torch.testing.assert_close(y, gaussian_map(x, data), rtol=0, atol=1e-9 * unit)


@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_slsqp(case, weighted):
    x, target = 1.4 * case.sample(16) + 0.3, case.target()
    weights = case.weights(16) if weighted else torch.ones(16, dtype=torch.float64)

    def residual(flat):
        return weights / weights.sum() @ case.basis(flat.view(x.shape)) - target

    start, jacobian = x.flatten().numpy(), torch.func.jacrev(residual)
    peer = scipy.optimize.minimize(
        lambda y: (np.square(y - start).sum() / 2, y - start),
        start,
        jac=True,
        method="SLSQP",
        constraints={
            "type": "eq",
            "fun": lambda y: residual(torch.tensor(y)).detach().numpy(),
            "jac": lambda y: jacobian(torch.tensor(y)).detach().numpy(),
        },
        options={"ftol": 1e-13, "maxiter": 300},
    )
    assert peer.success
    y = MomentProjection(case.basis)(x, target, weights).detach()
    np.testing.assert_allclose(y.flatten(), peer.x, atol=1e-5)


def untrained(size, dim):
    hidden = normal(size, 2)
    for layer, width in enumerate([32, 32, 32, dim]):
        matrix = normal(hidden.shape[1], width, seed=layer + 1) / (3 * hidden.shape[1]) ** 0.5
        hidden = hidden.relu() @ matrix + 0.1 * normal(width, seed=layer + 9)
    return hidden


FAR = {
    "untrained": untrained,
    "large": lambda size, dim: 1000 * normal(size, dim) + 500,
    "small": lambda size, dim: normal(size, dim) / 1000,
    "heavy-tailed": lambda size, dim: normal(size, dim) ** 3,
}


@pytest.mark.parametrize("kind", FAR)
def test_far_clouds(case, kind):
    x, target = FAR[kind](100, case.basis.dim), case.target()
    assert_stationary(case.basis, x, MomentProjection(case.basis)(x, target), target)


@pytest.mark.parametrize("kind", FAR)
@pytest.mark.parametrize(("name", "degree"), [("two-gaussians-3d", 6), ("cosine-1d", 10)])
def test_far_clouds_at_high_degree(name, degree, kind):
    marginal = marginals.preset(name)
    basis = bases.HyperbolicCross(marginal, degree)
    x = FAR[kind](400, basis.dim)
    nodes, weights = marginal.quadrature(degree, range(basis.dim))
    y, target = MomentProjection(basis, marginal)(x), weights @ basis(nodes)
    assert_stationary(basis, x, y, target)
    if basis.dim == 1:
        assert ((y - y.T) * (x - x.T).sign() >= -1e-9).all()


def test_twins_are_parted_when_staying_together_is_a_saddle():
    basis = bases.Custom(lambda p: p**4, 1)
    x = torch.tensor([[1.0], [1.0], [0.1]], dtype=torch.float64)
    y = MomentProjection(basis)(x, torch.tensor([27.0]))
    assert y.max() > 2.9
    assert y.median() < 1.2


def test_a_cloud_with_the_moments_stays(case):
    x = case.sample(30)
    y = MomentProjection(case.basis)(x, case.basis(x).mean(0))
    torch.testing.assert_close(y, x, rtol=0, atol=1e-12)


def test_points_without_weight_stay(cross):
    x, weights = cross.sample(30), cross.weights(30)
    weights[20:] = 0
    layer = MomentProjection(cross.basis, cross.marginal)
    expected = torch.cat([layer(x[:20], weights=weights[:20]), x[20:]])
    torch.testing.assert_close(layer(x, weights=weights), expected)


def test_plans_are_clouds_with_shared_weights(case):
    x, target, weights = case.sample(2, 8, 3), case.target(2), case.weights(8)
    y = MomentProjection(case.basis, plans=True)(x, target, weights)
    flat = MomentProjection(case.basis)(x.flatten(1, 2), target, weights.repeat_interleave(3))
    torch.testing.assert_close(y, flat.view(x.shape))
    torch.testing.assert_close(weights / weights.sum() @ case.basis(y).mean(2), target)


def test_target_from_a_marginal():
    marginal = marginals.Gaussian([1.0, -2.0], [[2.0, 0.5], [0.5, 1.0]])
    y = MomentProjection(bases.MeanCovariance(2), marginal)(normal(20, 2))
    np.testing.assert_allclose(y.mean(0), [1, -2])
    np.testing.assert_allclose(y.T.cov(correction=0), [[2, 0.5], [0.5, 1]])


@pytest.mark.parametrize("power", [1, 3])
def test_plain_pytorch_path_and_chunks_agree(cross, monkeypatch, power):
    layer = MomentProjection(cross.basis, cross.marginal)
    x = (cross.sample(301) ** power).requires_grad_()

    def run():
        y = layer(x)
        return y, torch.autograd.grad(y.sin().sum(), x)[0]

    expected = run()
    monkeypatch.setattr("torch_mcot._support.dispatch.CHUNK", 3000)
    with plain_pytorch():
        torch.testing.assert_close(run(), expected, rtol=0, atol=1e-10)


@pytest.fixture
def mixed_batch():
    x = normal(4, 12, 1)
    x[3, 5] = torch.nan
    return x, torch.tensor([[0.0, 1.0], [1.0, 0.5], [1.0, 3.0], [0.0, 1.0]], dtype=torch.float64)


def test_failure_names_the_element_and_its_residual(mixed_batch):
    layer = MomentProjection(bases.MeanCovariance(1))
    with pytest.raises(ProjectionError, match=r"element \[1\].*2 of 4") as caught:
        layer(*mixed_batch)
    assert caught.value.residual > 0.01
    assert f"{caught.value.residual:.2e}" in str(caught.value)
    with pytest.raises(ProjectionError, match=r"element \[1\]"):
        torch.vmap(layer)(*mixed_batch)


def test_attempt_goes_on_with_the_rest(mixed_batch):
    layer = MomentProjection(bases.MeanCovariance(1))
    x, target = (each.requires_grad_() for each in mixed_batch)
    points, converged, residual = layer.attempt(x, target)
    assert converged.tolist() == [True, False, True, False]
    assert residual[converged].max() < 1e-13 < 0.01 < residual[~converged].min()
    torch.testing.assert_close(points[~converged], x[~converged], equal_nan=True)
    found, expected = (
        (y, *torch.autograd.grad(y.sin().sum(), (x, target)))
        for y in (points[converged], layer(x[converged], target[converged]))
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("x", "target", "error", "message"),
    [
        (normal(9, 2), None, ValueError, "Give a target"),
        (normal(9, 2), [0.0] * 5, TypeError, "target must be a Tensor"),
        (normal(9, 2), torch.ones(4), ValueError, r"shape \(..., 5\)"),
        (normal(2, 9, 2), torch.ones(3, 5), ValueError, "do not broadcast"),
        (normal(2, 2), torch.ones(5), ValueError, "too few for 5 constraints"),
        (normal(9, 2), torch.full((5,), torch.inf), ProjectionError, "target holds NaN"),
        (normal(9, 2) / 0, torch.ones(5), ProjectionError, "points hold NaN"),
        (torch.ones(9, 2), torch.tensor([0, 0, 1, 0, 1]), ProjectionError, "hyperplane"),
        (normal(9, 1).repeat(1, 2), torch.tensor([0, 0, 1, 0, 1]), ProjectionError, "hyperplane"),
    ],
)
def test_bad_input_is_named(x, target, error, message):
    with pytest.raises(error, match=message):
        MomentProjection(bases.MeanCovariance(2))(x, target)


def test_undefined_test_functions_are_named():
    basis = bases.Custom(lambda p: (-p * p - 1).log(), 1)
    with pytest.raises(ProjectionError, match="test functions or their derivatives are NaN"):
        MomentProjection(basis)(normal(5, 1), torch.ones(1))


def test_bad_construction_is_named():
    with pytest.raises(TypeError, match=r"bases\.Custom"):
        MomentProjection(torch.sin)
    with pytest.raises(TypeError, match="marginal must be a law"):
        MomentProjection(bases.MeanCovariance(2), torch.ones(5))
    with pytest.raises(ValueError, match="2D but the marginal is 3D"):
        MomentProjection(bases.MeanCovariance(2), SPACE)
