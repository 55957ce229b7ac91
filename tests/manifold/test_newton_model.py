"""The shared Newton step, against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import torch
from common import randn
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mcot.manifold import newton

BATCH, POINTS, SIZE, ROWS = 3, 4, 2, 3


def model_of(hessians, jacobian, force, must_descend=True):
    least = torch.zeros(BATCH, POINTS, dtype=torch.float64)
    chunks = [
        newton.Blocks(hessians[:, r], least[:, r], force[:, r], lambda r=r: jacobian[:, r])
        for r in (slice(0, 1), slice(1, None))
    ]
    return newton.BlockModel(chunks, must_descend)


def random_problems(seed, shift):
    halves = randn(BATCH, POINTS, SIZE, SIZE, seed=seed)
    hessians = halves + halves.mT + shift * torch.eye(SIZE)
    jacobian = randn(BATCH, POINTS, SIZE, ROWS, seed=seed + 1)
    return hessians, jacobian, randn(BATCH, POINTS, SIZE, seed=seed + 2)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.integers(0, 999), st.sampled_from([0, 2, 3, 9]), st.booleans(), st.booleans())
def test_it_solves_the_kkt_system_and_reflects_only_saddles(seed, shift, must_descend, with_force):
    hessians, jacobian, force = random_problems(seed, shift)
    residual = randn(BATCH, ROWS, seed=seed + 3)
    model = model_of(hessians, jacobian, force, must_descend)
    move, change = model.solve(residual, with_force)
    for b in range(BATCH):
        hessian, rows = torch.block_diag(*hessians[b]).numpy(), jacobian[b].flatten(0, 1).numpy().T
        tangents = scipy.linalg.null_space(rows)
        is_convex = np.linalg.eigvalsh(tangents.T @ hessian @ tangents)[0] > 0
        assert model.is_exact[b] == (is_convex or not must_descend)
        if not model.is_exact[b]:
            values, axes = np.linalg.eigh(hessian)
            hessian = axes * abs(values) @ axes.T
        matrix = np.block([[hessian, -rows.T], [rows, np.zeros((ROWS, ROWS))]])
        expected = np.linalg.solve(matrix, np.append(with_force * force[b], -residual[b]))
        np.testing.assert_allclose(np.append(move[b], change[b]), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("with_force", [False, True])
def test_columns_that_are_too_many_to_keep_give_the_same_move(with_force, monkeypatch):
    problems, residual = random_problems(0, 2), randn(BATCH, ROWS)
    expected = model_of(*problems).solve(residual, with_force)
    monkeypatch.setattr(newton, "_MOST_KEPT", 0)
    torch.testing.assert_close(model_of(*problems).solve(residual, with_force), expected)


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_grades_worsen_with_the_excess_and_nan_is_wrong(kind):
    grades = newton.grade(kind([-5, 0.6, 0.9, 2, np.nan]), kind([1.0] * 5), 0.0)
    assert grades.tolist() == [newton.GOOD, newton.FAIR, newton.POOR, newton.WRONG, newton.WRONG]
