"""Problems and checks that many tests share."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import torch

import torch_mcot as mcot
from torch_mcot.marginals.presets import default_eps

ROOT = Path(__file__).parent.parent


def preset_problem(name, num_marginals, degree=None, **options):
    """With no degree, the constraints are the mean and the covariance."""
    law = mcot.marginals.preset(name)
    basis = mcot.bases.HyperbolicCross(law, degree) if degree else mcot.bases.MeanCovariance(law)
    return mcot.Problem(law, num_marginals, basis, mcot.costs.Coulomb(default_eps(law)), **options)


def polynomials(degree):
    return lambda law: mcot.bases.TotalDegree(law, degree)


def general_problem(laws, degree, cost=None, constraints=(), **options):
    cost = mcot.costs.Barycenter() if cost is None else cost
    return mcot.GeneralProblem(laws, polynomials(degree), cost, constraints, **options)


def gaussians(count, dim, seed=0):
    """Random laws, and the cost and covariance of their barycenter (Agueh and Carlier, 2011)."""

    def root(matrices):
        values, axes = torch.linalg.eigh(matrices)
        return axes * values.sqrt()[..., None, :] @ axes.mT

    means, factors = randn(count, dim, seed=seed), randn(count, dim, dim, seed=seed + 1)
    covariances = factors @ factors.mT / dim + 0.2 * torch.eye(dim)
    middle = covariances.mean(0)
    for _ in range(300):
        middle = root(root(middle) @ covariances @ root(middle)).mean(0)
    cost = means.var(0, correction=0).sum() + (covariances.mean(0) - middle).trace()
    return list(map(mcot.marginals.Gaussian, means, covariances)), float(cost), middle


def slot_error(problem, plan):
    """`moment_error`, for a general problem."""
    positions, weights = plan.positions.detach().double(), plan.weights.detach().double()
    means = [
        weights @ basis(x) for basis, x in zip(problem.bases, positions.unbind(1), strict=True)
    ]
    return float(((torch.cat(means) - problem.target) / problem.norms).abs().max())


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def moment_error(problem, plan):
    """The residual from the basis's definition, without the library's constraint code."""
    values = problem.basis(plan.positions.detach().double()).mean(1)
    errors = (plan.weights.detach().double() @ values - problem.target) / problem.norms
    return float(errors.detach().abs().max())


def solve_briefly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcot.ConvergenceWarning)
        return mcot.solve(*arguments, **options)


def descend(plan, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        plan().backward()
        optimizer.step()


def run_python(*arguments, cwd=None):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=280)


class Signal(mcot.callbacks.Callback):
    """Sends this process a signal at a step."""

    def __init__(self, number, step):
        self.number, self.step = number, step

    def on_step(self, report):
        if report.step == self.step:
            os.kill(os.getpid(), self.number)
