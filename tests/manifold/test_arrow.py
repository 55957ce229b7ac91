"""The sparse Gram matrix of many slots, against the dense one."""

import pytest
import torch
from common import randn
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mcot.manifold.arrow import Arrow, split, whitening
from torch_mcot.manifold.linear import MultiplierSystem


def arrow_and_matrix(sizes, full, rank, seed, symmetric):
    """From Jacobians in which each block has columns of its own."""
    head, width = sum(sizes), max(sizes)

    def jacobian(seed):
        blocks = [randn(size, 3 * width + full, seed=seed + n) for n, size in enumerate(sizes)]
        top = torch.block_diag(*blocks)
        return torch.cat([top, randn(full, top.shape[1], seed=seed + 99)])

    first, left = jacobian(seed), randn(rank, head + full, seed=seed + 50)
    second, right = first, left
    if not symmetric:
        second, right = first + jacobian(seed + 100) / 10, left + 0.01
    plain, blocks, start = first @ second.T, torch.zeros(len(sizes), width, width).double(), 0
    for block, size in zip(blocks, sizes, strict=True):
        block[:size, :size], start = plain[start : start + size, start : start + size], start + size
    places = torch.cat([torch.arange(size) + n * width for n, size in enumerate(sizes)])
    arrow = Arrow(blocks, places, plain[:, head:], plain[head:, :head], left, right)
    return arrow, plain + left.T @ right


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=4),
    st.integers(0, 3),
    st.integers(0, 3),
    st.integers(0, 3),
    st.integers(0, 1000),
    st.booleans(),
)
def test_every_operation(sizes, equalities, inequalities, rank, seed, symmetric):
    arrow, matrix = arrow_and_matrix(sizes, equalities + inequalities, rank, seed, symmetric)
    vector, close = randn(len(matrix), seed=seed), torch.testing.assert_close
    close((arrow / 3).dense(), matrix / 3)
    close(arrow.diagonal(), matrix.diagonal())
    close(arrow @ vector, matrix @ vector)
    inner, *border = split(arrow, inequalities)
    close([inner.dense(), *border], list(split(matrix, inequalities)))
    for damping in 0, 0.1:
        sparse, dense = (MultiplierSystem(each, inequalities, damping) for each in (arrow, matrix))
        close(sparse.solve(vector), dense.solve(vector))
        close(torch.from_numpy(sparse.solve(vector.numpy())), dense.solve(vector))
    if symmetric:
        white = whitening(arrow)(torch.eye(len(matrix)).double())
        close(white @ white.T, matrix.inverse())


def test_large_blocks():
    arrow, matrix = arrow_and_matrix([130, 5], 1, 2, 0, True)
    vector = randn(len(matrix))
    assert matrix @ MultiplierSystem(arrow).solve(vector) == pytest.approx(-vector, abs=1e-8)
