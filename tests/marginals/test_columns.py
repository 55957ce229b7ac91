"""Tables with binary, categorical and nullable columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from common import moment_error, randn
from hypothesis import given
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot import bases, marginals
from torch_mcot.marginals import Samples
from torch_mcot.marginals.image import Image


def test_nullable_and_categorical_columns_are_numbers():
    frame = pd.DataFrame(
        {
            "size": pd.array([0.5, 1.5, 2.5], "Float64"),
            "count": pd.array([3, 1, 2], "Int64"),
            "flag": pd.array([True, False, True], "boolean"),
            "grade": pd.Categorical(["low", "high", "low"], ["low", "high"]),
            "year": pd.Categorical([1990, 2010, 1990]),
        }
    )
    expected = [[0.5, 3, 1, 0, 1990], [1.5, 1, 0, 1, 2010], [2.5, 2, 1, 0, 1990]]
    law = Samples(frame, frame["count"])
    assert law.points.tolist() == expected and law.weights[0] == pytest.approx(0.5)
    assert Samples(frame.iloc[:, :3].to_numpy()).points.tolist() == [row[:3] for row in expected]


@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        (pd.array([1, None], "Int64"), ValueError, "'b'.*missing value in row 1"),
        (pd.Categorical(["x", None]), ValueError, "'b'.*missing value in row 1"),
        (["x", "y"], TypeError, "'b'.*row 0 is 'x'"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), TypeError, "'b'.*real numbers"),
    ],
)
def test_a_bad_column_is_named(column, error, message):
    with pytest.raises(error, match=message):
        Samples(pd.DataFrame({"a": [1.0, 2.0], "b": column}))


def mixed(values):
    codes = torch.randint(values, (300, 1), generator=torch.Generator().manual_seed(0))
    return Samples(torch.cat([randn(300, 1), codes], dim=1))


@given(
    st.sampled_from([bases.HyperbolicCross, bases.TotalDegree]),
    st.integers(2, 5),
    st.integers(2, 6),
)
def test_test_functions_of_a_discrete_column_have_their_sample_means(family, values, degree):
    law = mixed(values)
    basis = family(law, degree)
    assert basis.exponents[:, 1].max() == min(degree, values + values % 2)
    torch.testing.assert_close(basis.means(law), basis(law.points).mean(0))


def test_a_binary_column_is_solved():
    law = mixed(2)
    problem = mcot.Problem(law, 3, bases.HyperbolicCross(law, 4), mcot.costs.Coulomb(0.1))
    result = mcot.solve(problem, 40)
    assert result.converged and moment_error(problem, result) < 1e-10
    assert result.positions[..., 1].square().mean() == pytest.approx(law.points[:, 1].mean())


@pytest.mark.parametrize(
    "law",
    [
        marginals.preset("two-gaussians-3d"),
        marginals.UniformBall([1, 2], 3),
        marginals.UniformBox([0, 1], [2, 5]),
        Samples(randn(9, 3), np.arange(9)),
        Image(marginals.preset("two-gaussians-3d"), randn(3), randn(3).abs()),
    ],
)
def test_means_and_covariances_agree_with_quadrature(law):
    points, weights = law.quadrature(2, range(law.dim))
    expected = weights @ points, points.T.cov(correction=0, aweights=weights)
    torch.testing.assert_close(law.mean_and_covariance(), expected)


def test_a_potential_takes_columns_by_name_and_categories_by_label():
    age, income = randn(2, 60).numpy()
    size = pd.Categorical(["s", "m", "l"] * 20, ["s", "m", "l"], ordered=True)
    frame = pd.DataFrame({"age": age, "income": income, "size": size})
    laws = [frame, frame.assign(age=2 * age)]
    problem = mcot.GeneralProblem(laws, bases.MeanCovariance, mcot.costs.Barycenter())
    result = mcot.solve(problem, 40)
    points = np.stack([age, income, size.codes], axis=1)
    expected = result.potential(points[::-1], slot=0).flip(0)
    torch.testing.assert_close(result.potential(frame[["size", "income", "age"]], 0), expected)
    with pytest.warns(UserWarning, match="by position"):
        result.potential(frame.rename(columns={"age": "height"}), slot=0)
    with pytest.raises(ValueError, match="no category 'xl'"):
        result.potential(frame.assign(size="xl"), slot=0)
