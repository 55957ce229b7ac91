"""Restating a problem in the place and at the scale of its target.

On a narrow cloud, polynomials that were made for a wide law are all but dependent. The same
polynomials in coordinates that fit the cloud span the same functions, and are well conditioned.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcot._support.errors import InfeasibleError, ProjectionError, warn_unconverged
from torch_mcot.bases.frames import frame_of_moments
from torch_mcot.bases.polynomial import Polynomials, is_polynomial
from torch_mcot.marginals import Samples
from torch_mcot.marginals.image import Image
from torch_mcot.nn.nearest.starts import feasible_cloud
from torch_mcot.problems.problem import Problem
from torch_mcot.running.log import logger

# The rounding error, in unit norms, beyond which a moment is not imposed. A lower limit would drop
# useful moments, and a higher one would impose noise that no plan may meet.
_MOST_ROUNDING = 0.05
_HARMLESS_ERROR = 5e-4  # The relative error of three digits.
_MOST_CACHED = 32  # Restated problems. More would trade memory for building fewer again.
_FITTING_POINTS = 1024  # More would meet harder targets, and take longer to project.
_ADVICE = "Compute the moments in float64, as Moments(basis)(x.double()), or with a narrower basis."


class Framed(NamedTuple):
    """The `problem` to solve, and the derivative `matrix` of its target by the one that was given.

    Attributes:
        frame: The target's mean and standard deviation `(d,)`, with NaN for what it leaves open.
    """

    problem: Problem
    matrix: Tensor | None = None
    frame: tuple[Tensor, Tensor] | None = None


def _connection(recurrence: np.ndarray, slope: float, offset: float) -> np.ndarray:
    """Row `l` expands `p[l](slope * u + offset)` in the `p[k](u)` of `recurrence (D, 3)`."""
    a, b, c = recurrence.T
    size = len(a) + 1
    k = np.arange(len(a))
    times = np.zeros((size, size))
    times[k, k + 1], times[k, k], times[k[1:], k[:-1]] = 1 / a, -b / a, (c / a)[1:]
    times = slope * times + offset * np.eye(size)
    rows = [np.zeros(size), np.eye(size)[0]]
    for n in k:
        rows.append(a[n] * rows[-1] @ times + b[n] * rows[-1] - c[n] * rows[-2])
    return np.stack(rows[1:])


def _conversion(old: Polynomials, center: Tensor, scale: Tensor) -> Tensor:
    """`(N, 1 + N)`: the functions of `old` at `center` and `scale`, in the constant and its own."""
    exponents = old.terms.exponents
    columns = np.pad(exponents, [(1, 0), (0, 0)])
    matrix = np.ones((1, 1))
    slopes = old.scale.cpu() / scale
    offsets = (old.center.cpu() - center) / scale
    for axis, steps in enumerate(old.recurrence.numpy(force=True)):
        table = _connection(steps, slopes[axis].item(), offsets[axis].item())
        matrix = matrix * table[np.ix_(exponents[:, axis], columns[:, axis])]
    return torch.from_numpy(matrix)


def _width(basis: Polynomials) -> Tensor:
    """The standard deviation `(d,)`, over `basis.scale`, of the law that its recurrence is for."""
    steps = basis.recurrence.cpu()
    variance = steps[:, min(1, basis.degree - 1), 2] / steps[:, :2, 0].prod(1)
    return variance.where(variance > 0, 1).sqrt()


def _snapped(mean: Tensor, deviation: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    """The frame `(2, d)` near a mean and a deviation, on a grid through `center` and `scale`.

    So nearby targets share one problem, and the value is a smooth function of each.
    """
    scale = scale * 2 ** ((deviation / scale).log2().mul(2).round() / 2)
    return torch.stack([center + ((mean - center) / scale).mul(2).round() / 2 * scale, scale])


class Framer:
    """Restates `problem` for each target, and remembers the last few frames."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._cache: dict[bytes, Problem] = {}

    def __call__(self, target: Tensor, dtype: torch.dtype) -> Framed:
        """The problem for the float64 `target (N,)`, which was given in `dtype`.

        Raises:
            InfeasibleError: A variance is lost in the rounding of `dtype`.

        Warns:
            ConvergenceWarning: Higher moments are lost in that rounding, and were left out.
        """
        problem = self._problem
        basis = self._problem.basis
        if not is_polynomial(basis):
            return Framed(problem.with_target(target))
        law = problem.center, problem.scale.square().diag()
        mean, covariance = frame_of_moments(basis, target, law)
        variance = covariance.diagonal()
        width = _width(basis)
        eps = torch.finfo(dtype).eps
        own = torch.stack([basis.center.cpu(), basis.scale.cpu() * width])
        # Orthonormal polynomials of degree two hold a variance as its difference from their own.
        size = (mean - own[0]).square() + own[1].square() * bool(basis.recurrence[..., 2].any())
        if (
            lost := (variance.abs() <= 2 * eps * size) & (basis.terms.second.diagonal() >= 0)
        ).any():
            raise InfeasibleError(
                f"Along axis {int(lost.nonzero()[0])} the variance is zero, or lost in the "
                f"rounding of {dtype}. {_ADVICE}",
                0.0,
            )
        if not (variance > 0).all():  # The solver says how far that is from any law.
            return Framed(problem.with_target(target))
        deviation = variance.sqrt()
        terms = basis.terms
        known = (
            mean.where(terms.first >= 0, torch.nan),
            deviation.where(terms.second.diagonal() >= 0, torch.nan),
        )
        frame = _snapped(mean, deviation, *own)
        if frame.equal(own) and _snapped(problem.center, problem.scale, *own).equal(own):
            return Framed(problem.with_target(target), None, known)
        matrix = _conversion(basis, frame[0], frame[1] / width)
        rounding_errors = (
            matrix[:, 1:].abs() @ target.abs() * (4 * eps if dtype is torch.float64 else eps)
        )
        matrix = matrix[: _num_resolved(basis, rounding_errors, dtype)]
        logger.info("The problem is restated at the target's own mean and scale.")
        moved = self._moved(basis, frame, width, len(matrix))
        restated = moved.with_target(matrix[:, 0] + matrix[:, 1:] @ target)
        return Framed(restated, matrix[:, 1:], known)

    def keeps_three_digits(self, targets: Tensor, dtype: torch.dtype) -> bool:
        """Whether `targets (..., N)`, and gradients by them, still hold three digits in `dtype`."""
        basis = self._problem.basis
        eps = torch.finfo(dtype).eps
        if eps > _HARMLESS_ERROR or not is_polynomial(basis):
            return eps <= _HARMLESS_ERROR
        law = self._problem.center, self._problem.scale.square().diag()
        mean, covariance = frame_of_moments(basis, targets.cpu(), law)
        # Each factor of a polynomial is this many times larger than its variation over the cloud.
        reach = basis.scale.cpu() * _width(basis) + (mean - basis.center.cpu()).abs()
        ratios = reach / covariance.diagonal(0, -2, -1).sqrt()
        return bool((ratios ** int(basis.terms.degrees.sum(1).max()) * eps < _HARMLESS_ERROR).all())

    def _moved(self, basis: Polynomials, frame: Tensor, width: Tensor, count: int) -> Problem:
        """The problem with the first `count` functions, and with its law, in `frame`."""
        steps = basis.recurrence.cpu().clone()
        old = self._problem
        key = torch.cat([frame.flatten(), steps.flatten(), torch.tensor([count])]).numpy().tobytes()
        problem = self._cache.get(key)
        if problem is None:
            terms = basis.terms.select(np.arange(count))
            moved = Polynomials(frame[0], frame[1] / width, steps, terms)
            problem = Problem(Image(old.marginal, *frame), old.num_marginals, moved, old.cost)
            # A new dict, since other threads may be reading the old one.
            self._cache = dict([*self._cache.items(), (key, problem)][-_MOST_CACHED:])
        return problem


def with_fitting_law(problem: Problem, count: int) -> Problem | None:
    """`problem`, with a cloud of at least `count` points that meets its target as the law.

    The law gives the first plans and the confinement, which may not suit a target of another shape.
    """
    count = max(count, _FITTING_POINTS)
    target = problem.target.cpu()
    points = problem.marginal.starting_points(count, True, torch.Generator().manual_seed(0))
    weights = points.new_full((count,), 1 / count)
    try:
        law = Samples(feasible_cloud(problem.basis, points, target, weights).point.view(count, -1))
        return Problem(law, problem.num_marginals, problem.basis, problem.cost, target=target)
    except (ProjectionError, ValueError):
        return None


def _num_resolved(basis: Polynomials, rounding_errors: Tensor, dtype: torch.dtype) -> int:
    """How many functions to keep: all, or those up to an even degree that rounding has spared."""
    degrees = basis.terms.degrees.sum(1)
    lost = degrees[(rounding_errors.numpy() > _MOST_ROUNDING) & (degrees > 2)]
    if not len(lost):
        return len(degrees)
    highest = (lost.min() - 1) // 2 * 2
    warn_unconverged(
        f"The target's cloud is so narrow or so far from the basis's law that {dtype} does not "
        f"hold its moments above degree {highest}. They are left out, which lowers the cost. "
        + _ADVICE,
        stacklevel=2,
    )
    return int((degrees <= highest).sum())
