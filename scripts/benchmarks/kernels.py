"""Time the cost kernel beside autograd and the divider, and a step on arrays beside tensors."""

import argparse
import contextlib
import functools
import time
from unittest import mock

import numba
import numpy as np
import torch
from measuring import (
    PLAIN_FORMS,
    describe_machine,
    least_seconds,
    plain_gradient,
    preset_problem,
)

import torch_mcot as mcot
from torch_mcot.constraints.plans import PlanConstraint


def compare(num_marginals: int, count: int, repeats: int) -> None:
    """Print the best time of each plain form, whole and in its best chunks, over ours."""
    plan = mcot.ParticlePlan(preset_problem("gaussian-3d", num_marginals, 2), count)

    def fused() -> None:
        plan.positions.grad = None
        plan().backward()

    fused()
    runs = {}
    for form in PLAIN_FORMS:
        for chunk in count, count // 4, count // 16, count // 50:
            run = functools.partial(plain_gradient, form, plan.positions, 1e-3, max(1, chunk))
            torch.testing.assert_close(run(), plan.positions.grad, rtol=1e-6, atol=1e-9)
            runs |= {f"{form}, {chunk} particles at a time": run, f"fused {form} {chunk}": fused}
    times = least_seconds(runs, repeats)
    # Ours ran beside every form. Its median turn counts, against each form's best.
    ours = float(np.median([times.pop(name) for name in list(times) if name.startswith("fused")]))
    pairs = count * num_marginals * (num_marginals - 1) / 2
    print(
        f"M = {num_marginals}, K = {count}: {1e3 * ours:.2f} ms, {1e9 * ours / pairs:.2f} ns a pair"
    )
    for form in PLAIN_FORMS:
        whole = times[f"{form}, {count} particles at a time"] / ours
        best = min(taken for name, taken in times.items() if name.startswith(form)) / ours
        print(f"  {form}: {whole:.1f} times as long, and {best:.1f} in its best chunks")


@numba.njit(error_model="numpy")
def _roots_and_quotients(values: np.ndarray, out: np.ndarray, passes: int) -> None:
    for shift in range(passes):
        for i in range(len(values)):
            out[i] = 1.0 / (shift + np.sqrt(values[i]))


def against_the_divider(repeats: int) -> None:
    """On one thread: a pair's cost and gradient, against a bare square root and division."""
    torch.set_num_threads(1)
    x, cost = torch.randn(200, 100, 3, dtype=torch.float64), mcot.costs.Coulomb(1e-3)
    values, ones = np.linspace(1, 2, 990), torch.ones(200, dtype=torch.float64)
    runs = {
        "kernel": lambda: cost.values_and_gradients(x, ones),
        "divider": lambda: _roots_and_quotients(values, np.empty(990), 1000),
    }
    kernel, divider = (1e9 * t / 990_000 for t in least_seconds(runs, 40 * repeats).values())
    print(f"One thread: {kernel:.2f} ns a pair; a root and a division alone take {divider:.2f} ns")
    print(f"  the kernel takes {kernel / divider:.2f} times as long")


def arrays_against_tensors(
    name: str, num_marginals: int, count: int, degree: int, repeats: int
) -> None:
    """On one thread: the CPU time of a solve whose steps run on NumPy arrays, and on tensors."""
    torch.set_num_threads(1)
    problem = preset_problem(name, num_marginals, degree)
    never = property(lambda self: False, lambda self, wanted: None)
    paths = {
        "arrays": contextlib.nullcontext(),
        "tensors": mock.patch.object(PlanConstraint, "on_arrays", never),
    }
    least: dict[str, float] = {}
    steps = {}
    for _ in range(1 + 2 * repeats):  # The first turn may compile.
        for path, context in paths.items():
            with context:
                began = time.process_time()
                steps[path] = mcot.solve(problem, count).steps
            least[path] = min(least.get(path, np.inf), time.process_time() - began)
    print(f"{name}, M = {num_marginals}, K = {count}, degree {degree}:")
    for path, taken in least.items():
        each = 1e6 * taken / steps[path]
        print(f"  on {path}: {taken:.3f} s for {steps[path]} steps, {each:.0f} us a step")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    repeats = parser.parse_args().repeats
    describe_machine()
    compare(100, 1000, repeats)
    compare(10, 10_000, repeats)
    against_the_divider(repeats)
    arrays_against_tensors("uniform-1d", 3, 100, 6, repeats)
    arrays_against_tensors("gaussian-3d", 10, 1000, 6, repeats)


if __name__ == "__main__":
    main()
