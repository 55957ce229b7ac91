"""One suite of invariants over every basis, then what is particular to each."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from common import randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import torch_mcot as mcot
from torch_mcot.bases import (
    Custom,
    HyperbolicCross,
    Legendre,
    MeanCovariance,
    Multipoles,
    Radial,
    TotalDegree,
    stored,
)
from torch_mcot.bases.base import Side
from torch_mcot.marginals import Gaussian, Samples, UniformBall, UniformBox, preset


def waves(x):
    return torch.cat([x.sin(), x.prod(1, keepdim=True).cos()], dim=1)


BASES = {
    "legendre": Legendre(9, -3, 4),
    "cross": HyperbolicCross(preset("two-gaussians-3d"), 9),
    "total": TotalDegree(UniformBall(torch.zeros(5), 3), 3),
    "mean-covariance": MeanCovariance(2),
    "multipoles": Multipoles(
        [[0, 0, 0]] * 3 + [[1, 0, 0.5]] * 2, [1, 1, 0.5, 2, 2], [0, 3, 1, 2, 0], [5, 0, 1, 2, 0]
    ),
    "radial-1d": Radial(Gaussian(0.2, 0.3), 9),
    "radial-2d": Radial(Gaussian([0, 1], [[1, 0.2], [0.2, 0.05]]), 13),
    "radial-5d": Radial(UniformBox([-1] * 5, [1, 2, 3, 4, 5]), 7),
    "custom": Custom(waves, 2),
}
every_basis = pytest.mark.parametrize("basis", BASES.values(), ids=BASES)


@every_basis
@pytest.mark.parametrize("compiled", [True, False])
@given(size=st.integers(1, 300), seed=st.integers(0, 99))
def test_every_operation_agrees_with_autograd_on_the_definition(basis, compiled, size, seed):
    x, other, factors = randn(3, size, basis.dim, seed=seed)
    weights, coefficients = randn(size), randn(basis.num_functions)
    extra = randn(1, basis.dim, size)

    def rows(points):
        jacobian = torch.func.vmap(torch.func.jacrev(basis))(points) * factors[:, None]
        return torch.cat([jacobian.permute(1, 2, 0), extra])

    def total(power):
        return lambda points: basis(points) ** power @ coefficients

    def check(actual, expected):
        tolerance = 1e-12 * float(expected.abs().max())
        torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)

    with mcot.plain_pytorch() if not compiled else torch.no_grad():
        check(basis.values(x), basis(x))
        check(basis.moments(x, weights), weights @ basis(x))
        for power in 1, 2:
            values, gradients = basis.potential(x, coefficients, squared=power == 2)
            check(values, total(power)(x))
            check(gradients, torch.func.vmap(torch.func.grad(total(power)))(x))
        check(basis.jacobian(x, factors), rows(x)[:-1])
        hessian = torch.func.jacrev(torch.func.grad(total(1)))
        check(basis.hessians(x, coefficients), torch.func.vmap(hessian)(x))
        left, right = Side(x, factors, extra), Side(other, factors, extra)
        check(basis.gram(left, left), rows(x).flatten(1) @ rows(x).flatten(1).T)
        check(basis.gram(left, right), rows(x).flatten(1) @ rows(other).flatten(1).T)


@every_basis
def test_batches_dtypes_and_copies(basis):
    x = randn(basis.dim, 4, 3).permute(2, 1, 0)
    values = basis(x)
    assert values.shape == (3, 4, basis.num_functions)
    torch.testing.assert_close(values[1, 2], basis(x[1, 2]))
    torch.testing.assert_close(basis(x.float()), values.float(), rtol=1e-3, atol=1e-4)
    rebuilt = stored.from_arrays(stored.to_arrays(basis))
    assert (rebuilt is None) == isinstance(basis, Custom)
    twins = [pickle.loads(pickle.dumps(basis)), copy.deepcopy(basis)]
    for twin in twins if rebuilt is None else [*twins, rebuilt]:
        assert torch.equal(twin(x), values)
    with torch.inference_mode():
        gradient = basis.potential(x[0].clone(), randn(basis.num_functions))[1]
    torch.testing.assert_close(gradient, basis.potential(x[0], randn(basis.num_functions))[1])
    with pytest.raises(ValueError, match="takes points of shape"):
        basis(randn(4, basis.dim + 1))


def test_legendre_has_the_papers_scaling():
    x, n = np.linspace(-1, 1, 9)[:, None], np.arange(1, 41)
    expected = np.sqrt(2 * n + 0.5) / (n + 1) * special.eval_legendre(n, x)
    np.testing.assert_allclose(Legendre(40)(torch.tensor(x)), expected, atol=1e-13)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1000, 1), (0, 1e-3), (1e6, 1e3)])
def test_degree_40_matches_the_classical_polynomials_wherever_the_law_lies(shift, scale):
    u, n = np.linspace(-1, 1, 9)[:, None], np.arange(1, 41)
    x = torch.tensor(shift + scale * u)
    hermite = special.eval_hermitenorm(n, u) / np.sqrt(special.factorial(n))
    legendre = special.eval_legendre(n, u) * np.sqrt(2 * n + 1)
    gaussian, box = Gaussian(shift, scale**2), UniformBox(shift - scale, shift + scale)
    np.testing.assert_allclose(HyperbolicCross(gaussian, 40)(x), hermite, atol=1e-10)
    np.testing.assert_allclose(HyperbolicCross(box, 40)(x), legendre, atol=1e-8)


def test_sizes_are_the_papers():
    law = preset("gaussian-3d")
    assert [HyperbolicCross(law, n).num_functions for n in range(6, 12)] == [27, 37, 43, 52, 55, 73]
    assert TotalDegree(law, 4).num_functions == math.comb(7, 3) - 1
    for dim, degree in (1, 9), (3, 11), (6, 15):
        basis = HyperbolicCross(Gaussian(torch.zeros(dim)), degree)
        assert HyperbolicCross._count(dim, degree) == basis.num_functions


def test_moments_are_exact_in_many_dimensions():
    law = Gaussian(torch.zeros(20), 0.5 + 0.5 * torch.eye(20))
    basis = HyperbolicCross(law, 3)
    means, norms = basis.statistics(law)
    mixed = (basis.exponents > 0).sum(1) == 2
    np.testing.assert_allclose(means, 0.5 * mixed, atol=1e-13)
    np.testing.assert_allclose(norms**2, 1 + 0.5 * mixed, atol=1e-13)


def test_mean_covariance_is_coordinates_then_products():
    values = MeanCovariance(3)(torch.tensor([2.0, 3, 5]))
    assert values.tolist() == [2, 3, 5, 4, 6, 10, 9, 15, 25]


@pytest.mark.parametrize("order", range(6))
def test_a_multipole_shell_obeys_the_addition_theorem(order):
    shell = Multipoles([[0, 0, 0]], [2], [order], [3])
    x, y = randn(2, 3)
    q = (1 + torch.stack([x, y]).square().sum(1) / 4).rsqrt().numpy()
    radial = np.prod(q ** (order + 1) * special.eval_chebyt(3, 2 * q**2 - 1))
    lengths = float(x.norm() * y.norm())
    angular = (lengths / 4) ** order * special.eval_legendre(order, float(x @ y) / lengths)
    assert shell(x) @ shell(y) == pytest.approx(radial * angular, rel=1e-12)


def test_a_subclass_with_its_own_definition_does_not_inherit_the_kernels():
    class Doubled(Legendre):
        def forward(self, points):
            return 2 * super().forward(points)

    x, ones = randn(9, 1), torch.ones(9).double()
    torch.testing.assert_close(Doubled(3).moments(x, ones), 2 * Legendre(3).moments(x, ones))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Legendre(0), "at least 1"),
        (lambda: HyperbolicCross(Samples([0, 1, 2, 2]), 3), "only 3 distinct values"),
        (lambda: HyperbolicCross(Samples([[0, 1], [1, 1]]), 1), "constant along axis 1"),
        (lambda: HyperbolicCross(preset("ball-3d"), 10**9), "GB of memory"),
        (lambda: TotalDegree(Gaussian(torch.zeros(100)), 10), "GB of memory"),
        (lambda: HyperbolicCross(Gaussian(0), 2000), "degree"),
        (lambda: Custom(lambda x: x.sum(1), 2), r"must return shape \(5, N\)"),
        (lambda: Multipoles([[0, 0]], [1], [0], [0]), "must have shapes"),
    ],
)
def test_bad_bases_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
