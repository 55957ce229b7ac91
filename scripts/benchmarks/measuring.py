"""What the benchmarks share."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil
import torch
from torch import Tensor

import torch_mcot as mcot
from torch_mcot.marginals.presets import default_eps


def preset_problem(name: str, num_marginals: int, degree: int | None) -> mcot.Problem:
    """A problem of the paper; with no degree, the constraints are the mean and the covariance."""
    law = mcot.marginals.preset(name)
    basis = mcot.bases.HyperbolicCross(law, degree) if degree else mcot.bases.MeanCovariance(law)
    return mcot.Problem(law, num_marginals, basis, mcot.costs.Coulomb(default_eps(law)))


def seconds(function: Callable[[], object]) -> float:
    """The time that one call takes."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def least_seconds(
    functions: Mapping[str, Callable[[], object]], repeats: int, calls: int = 3
) -> dict[str, float]:
    """Each function's best time. They take turns, so that a busy moment favours none."""
    # Each turn has several calls, so that all run with warm caches, as they would in a loop.
    rounds = [
        {name: min(seconds(each) for _ in range(calls)) for name, each in functions.items()}
        for _ in range(repeats)
    ]
    return {name: min(times[name] for times in rounds) for name in functions}


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """`function(*arguments)` in a fresh process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def describe_machine() -> None:
    """Print what the figures depend on."""
    print(
        f"{psutil.cpu_count()} cores, {torch.get_num_threads()} threads, torch {torch.__version__}"
    )


def _by_index(x: Tensor, eps: float) -> Tensor:
    i, j = torch.triu_indices(x.shape[1], x.shape[1], 1)
    return (eps + (x[:, i] - x[:, j]).norm(dim=-1)).reciprocal().sum()


def _by_cdist(x: Tensor, eps: float) -> Tensor:
    i, j = torch.triu_indices(x.shape[1], x.shape[1], 1)
    distances = torch.cdist(x, x).flatten(1).index_select(1, i * x.shape[1] + j)
    return (eps + distances).reciprocal().sum()


def _by_pdist(x: Tensor, eps: float) -> Tensor:
    return (eps + torch.stack([torch.pdist(each) for each in x])).reciprocal().sum()


def _by_shifts(x: Tensor, eps: float) -> Tensor:
    x = x.permute(2, 1, 0).contiguous()
    squares = ((x[:, shift:] - x[:, :-shift]).square().sum(0) for shift in range(1, x.shape[1]))
    return torch.stack([(eps + each.sqrt()).reciprocal().sum() for each in squares]).sum()


PLAIN_FORMS = {"indices": _by_index, "cdist": _by_cdist, "pdist": _by_pdist, "shifts": _by_shifts}
"""Ways to write the summed Coulomb cost of `x (K, M, d)` in plain PyTorch."""


def plain_gradient(form: str, x: Tensor, eps: float, chunk: int) -> Tensor:
    """The gradient of the mean cost by autograd, `chunk` particles at a time."""
    pieces = [piece.detach().requires_grad_() for piece in x.split(chunk)]
    gradients = [torch.autograd.grad(PLAIN_FORMS[form](piece, eps), piece)[0] for piece in pieces]
    return torch.cat(gradients) / len(x)
