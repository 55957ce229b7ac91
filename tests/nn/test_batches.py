"""A batch is solved together, and whitening in closed form."""

import pytest
import torch
from common import randn
from hypothesis import given
from hypothesis import strategies as st

from torch_mcot import bases, marginals
from torch_mcot.nn import MomentProjection


def passes(layer, x):
    x = x.detach().requires_grad_()
    y = layer(x)
    return y, torch.autograd.grad(y.sin().sum(), x)[0]


def test_each_element_ends_where_it_would_alone(case):
    layer, x = MomentProjection(*case), case.sample(4, 40)
    x[1], x[2], x[3] = layer(x[1]).detach(), 0.05 * x[2] + 1, x[3].exp()
    alone = [torch.stack(each) for each in zip(*(passes(layer, cloud) for cloud in x), strict=True)]
    torch.testing.assert_close(passes(layer, x), alone, rtol=1e-7, atol=1e-8)


@given(st.integers(1, 48), st.floats(0, 5), st.booleans(), st.integers(0, 99))
def test_whitening_is_the_polar_factor(dim, decades, stretched, seed):
    spreads = 1 + randn(dim, seed=seed).abs() * stretched
    law = marginals.Gaussian(spreads - 1, spreads.square().diag())
    axes = torch.linalg.qr(randn(dim, dim, seed=seed)).Q
    x = 3 + (randn(2 * dim + 2, dim, seed=seed) * torch.logspace(0, -decades, dim)) @ axes

    def by_hand(x):
        left, _, right = torch.linalg.svd((x - x.mean(0)) * spreads, full_matrices=False)
        return len(x) ** 0.5 * left @ right * spreads + spreads - 1

    found, expected = (
        passes(f, x) for f in (MomentProjection(bases.MeanCovariance(dim), law), by_hand)
    )
    assert all(a.dist(b) <= 1e-7 * b.norm() + 1e-12 for a, b in zip(found, expected, strict=True))
    centred = found[0] - found[0].mean(0)
    torch.testing.assert_close(centred.T @ centred / len(x), law.covariances[0], rtol=0, atol=1e-10)


def test_whitening_many_features_needs_no_matrix_of_the_constraints():
    layer = MomentProjection(bases.MeanCovariance(256), marginals.Gaussian(torch.zeros(256)))
    y = layer(randn(512, 256).float())
    assert layer.basis.num_functions == 33152
    assert (y.T.cov(correction=0) - torch.eye(256)).abs().max() == pytest.approx(0, abs=1e-5)


def test_a_mask_leaves_out_the_padding():
    layer = MomentProjection(bases.MeanCovariance(3), marginals.preset("two-gaussians-3d"))
    x, mask = randn(2, 20, 3), torch.arange(20) < torch.tensor([[20], [9]])
    found = passes(lambda x: layer(x, weights=mask), x)
    torch.testing.assert_close(found, passes(lambda x: layer(x, weights=mask.double()), x))
    learned = mask.double().requires_grad_()  # These take Newton steps, not the closed form.
    torch.testing.assert_close(found, passes(lambda x: layer(x, weights=learned), x))
    torch.testing.assert_close([each[1, :9] for each in found], passes(layer, x[1, :9]))


def test_far_clouds_of_a_users_basis_are_solved_together(waves, monkeypatch):
    monkeypatch.delattr("torch_mcot.nn.nearest.batch.descend")
    y = MomentProjection(waves.basis)(0.1 * randn(3, 40, 2) + 0.3, waves.target())
    torch.testing.assert_close(waves.basis(y).mean(1), waves.target().expand(3, -1))
