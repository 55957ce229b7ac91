"""When Numba fails, PyTorch takes over with one warning, and the answers stay right."""

import json
import os

import numpy as np
import pytest
import torch
from common import general_problem, preset_problem, randn, run_python
from hypothesis import given
from hypothesis import strategies as st

import torch_mcot as mcot
from torch_mcot._support.dispatch import fits_kernels
from torch_mcot._support.kernel_switch import kernel_switch
from torch_mcot.kernels import pairs, polynomials, relaxation
from torch_mcot.kernels.compiling import kernel
from torch_mcot.kernels.simd import at, put, scratch
from torch_mcot.kernels.slots import polynomials as by_slot

FAULTS = {
    "switched off": "os.environ['NUMBA_DISABLE_JIT'] = '1'",
    "no import": "sys.modules['numba'] = None",
    "no intrinsic": "import numba.core.cgutils as c; del c.get_or_insert_function",
}

USES = """
import importlib, json, pkgutil, warnings
import torch, torch_mcot as mcot
from torch_mcot import kernels
warnings.simplefilter("error", RuntimeWarning)
for module in pkgutil.walk_packages(kernels.__path__, "torch_mcot.kernels."):
    importlib.import_module(module.name)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    law = mcot.marginals.Gaussian(0.0)
    problem = mcot.Problem(law, 2, mcot.bases.MeanCovariance(law), mcot.costs.Coulomb())
    result = mcot.solve(problem, 10)
    clouds = [torch.tensor([0.0, 1, 5]), torch.tensor([7.0, 2, 3]), torch.tensor([9.0, 4, 5])]
    coupling = mcot.couple(clouds, mcot.costs.Barycenter())
    x = torch.linspace(-1, 2, 40, dtype=torch.float64)[:, None]
    y = mcot.nn.MomentProjection(mcot.bases.TotalDegree(law, 3), law)(x)
found = [result.cost, coupling.cost, *(y**k for k in (1, 2, 3))]
print(json.dumps([[torch.as_tensor(f, dtype=float).mean().item() for f in found],
                  [str(each.message) for each in caught]]))
"""


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_numba_gives_one_warning_and_right_answers(fault, tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "NUMBA_CACHE_DIR", str(tmp_path))
    done = run_python("-c", f"import os, sys\n{FAULTS[fault]}\n{USES}")
    assert done.returncode == 0, done.stderr
    found, messages = json.loads(done.stdout)
    assert found == pytest.approx([1 / 2, 8 / 3, 0, 1, 0], abs=1e-5)
    assert len(messages) == 1 and "plain PyTorch" in messages[0]


@pytest.fixture
def fresh_switch(monkeypatch):
    assert fits_kernels(torch.zeros(1))
    monkeypatch.setattr(kernel_switch, "_fault", {})


def _refuse(*arguments):
    raise RuntimeError("an intrinsic is gone")


@pytest.mark.parametrize(
    "broken", [pairs.values_and_gradients, polynomials.potential, by_slot.moments]
)
def test_a_kernel_that_fails_during_a_solve_hands_over(broken, fresh_switch, monkeypatch):
    laws = [mcot.marginals.Gaussian(0.0), mcot.marginals.Gaussian(2.0)]
    general = broken is by_slot.moments
    problem = general_problem(laws, 2) if general else preset_problem("uniform-1d", 2, 2)
    expected, in_python, fallback = mcot.solve(problem, 10).cost, [], broken.fallback
    monkeypatch.setattr(broken, "compiled", _refuse)
    monkeypatch.setattr(broken, "fallback", lambda *each: in_python.append(fallback(*each)))
    with pytest.warns(RuntimeWarning, match="an intrinsic is gone") as caught:
        assert mcot.solve(problem, 10).cost == pytest.approx(expected, rel=1e-4)
    assert len(caught) == 1 and len(in_python) == 1 and not fits_kernels(torch.zeros(1))


def test_an_error_in_a_kernels_own_work_is_raised_and_changes_nothing(fresh_switch):
    def count_and_fail(calls):
        calls[0] += 1
        rows = scratch(2**56)
        calls[0] += at(rows, int(calls[0]))
        put(rows, int(calls[0]), 1.0)

    calls = np.zeros(1)
    with pytest.raises(MemoryError):
        kernel(count_and_fail)(calls)
    assert calls[0] == 1 and fits_kernels(torch.zeros(1))


def test_kernels_give_the_same_in_plain_python(monkeypatch):
    x, weights = randn(11, 3), randn(11, seed=1)
    law = mcot.marginals.Gaussian(torch.zeros(3))
    polynomial = mcot.bases.TotalDegree(law, 3)
    multipoles = mcot.bases.Multipoles(x[:2], [1.0, 2.0], [2, 1], [1, 3])
    costs = mcot.costs.Coulomb(), mcot.costs.Riesz(1.5, 0.1), mcot.costs.Logarithmic(0.1)

    def everything():
        found = [cost.values_and_gradients(randn(11, 3, 5), weights) for cost in costs]
        for basis in polynomial, multipoles:
            side = mcot.bases.base.Side(x, x, randn(1, 3, 11))
            found += [basis.values(x), basis.moments(x, weights), basis.gram(side, side)]
            found.append(basis.potential(x, randn(basis.num_functions)))
        return found, mcot.nn.MomentProjection(mcot.bases.HyperbolicCross(law, 3), law)(
            randn(30, 3)
        )

    with mcot.plain_pytorch():
        expected = everything()
    monkeypatch.setattr(kernel_switch, "can_compile", lambda: False)
    monkeypatch.setattr(kernel_switch, "is_on", lambda: True)
    torch.testing.assert_close(everything(), expected, rtol=1e-9, atol=1e-9)


@given(st.integers(0, 1000))
def test_the_searchs_step_in_numpy_is_the_kernels(seed):
    random = np.random.default_rng(seed)
    region = np.stack([np.full((2, 3), -1.5), np.full((2, 3), 2.0), random.normal(size=(2, 3)) / 4])
    start, softness = random.normal(size=(7, 6)), random.uniform(0.5, 2, (7, 6))
    states = []
    for advance in relaxation.advance, relaxation.advance.fallback:
        trial, vectors = start.copy(), np.stack([start, 0 * start, start, softness], axis=1)
        scalars = np.tile([np.inf, np.inf, np.inf, 1.0], (7, 1))
        for step in range(6):
            values, gradients = np.sin(3 * trial).sum(1), 3 * np.cos(3 * trial).reshape(7, 2, 3)
            values[step] = np.nan
            with np.errstate(all="ignore"):
                advance(
                    trial, values, gradients, vectors, scalars, region, np.array([1, np.inf]), 0, 7
                )
        states.append(np.column_stack([trial, vectors.reshape(7, -1), scalars]))
    np.testing.assert_allclose(*states, rtol=1e-6, atol=1e-8)
