import multiprocessing
import os
import shutil
import sys
import threading

import numpy as np
import pytest
import torch
from common import preset_problem, randn, run_python
from numba import njit

import torch_mcot as mcot
from torch_mcot.kernels import compiling, pairs, threads

RUNTIMES = [None, threads.openmp_entry(torch._C.__file__)]


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere PyTorch may link no OpenMP.")
def test_slices_run_at_once_on_pytorchs_own_workers(two_threads, monkeypatch):
    monkeypatch.delattr(threads, "ThreadPoolExecutor")
    meeting = threading.Barrier(2, timeout=60)

    def meet(start, stop):
        if stop:
            meeting.wait()
        return threading.get_ident()

    assert len(set(threads.launch(meet, (), 16, 20_000))) == 2


@pytest.mark.parametrize("openmp", RUNTIMES)
@pytest.mark.parametrize("size", [0, 1, 8, 9, 100])
def test_slices_cover_each_item_once(openmp, size):
    slices = threads.run(range, (), size, 6, 3, openmp)
    assert [item for piece in slices for item in piece] == list(range(size))


@pytest.mark.parametrize("openmp", RUNTIMES)
def test_a_failure_in_any_slice_is_raised(openmp):
    def fail_late(start, stop):
        if start:
            raise MemoryError("second slice")

    with pytest.raises(MemoryError, match="second slice"):
        threads.run(fail_late, (), 64, 2, 2, openmp)


@njit(nogil=True)
def _count(visits, weight, total, start, stop):
    visits[0, start:stop] += 1
    total[0] += weight * (stop - start)
    total[1] += stop > start


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("size", [1, 9, 1003])
@pytest.mark.parametrize("work", [100, 10**6])
def test_compiled_slices_cover_each_item_once_with_a_total_each(count, size, work, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    visits = np.zeros((1, size))
    total, slices = threads.launch_sum(_count, (visits, 0.5), 2, size, work)
    assert total == size / 2 and (visits == 1).all()
    assert slices > 1 or size * work < 10**6 or size == 1


def test_a_compiled_slice_without_memory_says_so(two_threads):
    x, values = np.zeros((1000, 2, 1)), np.zeros(1000)
    # The shape promises more points than any scratch space can hold.
    positions = np.lib.stride_tricks.as_strided(x, (1, 2**56, 1), (0, 0, 0))
    arguments = pairs.Inverse(), (0,), positions, values, values, x
    with pytest.raises(MemoryError):
        threads.launch(pairs.values_and_gradients, arguments, 1000, 1000)


def test_sums_on_several_threads_are_repeatable(two_threads):
    basis, points = preset_problem("gaussian-3d", 2, 6).basis, randn(90_000, 3)
    weights = randn(90_000)
    first, *others = (basis.moments(points, weights) for _ in range(4))
    assert all(map(first.equal, others))


def test_threaded_kernels_agree_with_pytorch_and_keep_its_thread_count(two_threads):
    problem = preset_problem("gaussian-3d", 10, 6)
    constraint = mcot.ParticlePlan(problem, 3001).constraint.constraint
    point, multipliers = randn(3001 * 30), randn(27)

    def everything():
        cost = problem.cost(point.view(-1, 10, 3))
        pull, gram = constraint.pull(point, multipliers), constraint.gram(point, None)
        return cost, constraint.residual(point), pull, gram

    fused = everything()
    with mcot.plain_pytorch():
        torch.testing.assert_close(fused, everything(), rtol=1e-11, atol=1e-14)
    assert torch.get_num_threads() == 2


class _Costs(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return mcot.costs.Coulomb(0.1)(randn(2000, 20, 3, seed=index)).sum()


def test_kernels_run_in_a_forked_data_loader_worker(two_threads):
    expected = [float(_Costs()[index]) for index in range(2)]
    loader = torch.utils.data.DataLoader(
        _Costs(), num_workers=1, timeout=120, multiprocessing_context="fork"
    )
    np.testing.assert_allclose([float(value) for value in loader], expected, rtol=1e-13)


def test_kernels_compile_for_a_processor_without_wide_vectors(tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "NUMBA_CPU_NAME", "generic")
    monkeypatch.setitem(os.environ, "NUMBA_CACHE_DIR", str(tmp_path))
    code = (
        "import torch, torch_mcot as m; x = torch.tensor([[0., 0], [3, 4]]).double();"
        "print(m.costs.Riesz(2.0)(x).item())"
    )
    assert float(run_python("-c", code).stdout) == pytest.approx(1 / 25, rel=1e-14)
    assert list(tmp_path.rglob("*.nbi")), "the kernel was not cached on disk"


def _work_on_two_threads():
    return float(_Costs()[0] + torch.ones(10**6).sum())


def test_a_forked_child_works_after_its_parent_has_used_threads(two_threads):
    expected = _work_on_two_threads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(_work_on_two_threads).get(60) == pytest.approx(expected, rel=1e-13)
    assert _work_on_two_threads() == expected


def test_a_kernel_is_compiled_again_when_what_it_calls_changes(tmp_path):
    folder = tmp_path / "copied"
    folder.mkdir()
    shutil.copy(compiling.__file__, folder)
    (folder / "outer.py").write_text(
        "from inner import value\nfrom compiling import kernel\n"
        "@kernel\ndef outer():\n    return value()\n"
        "print(outer(), len(outer.compiled.stats.cache_hits))"
    )
    printed = []
    for number in 1, 1, 20:
        (folder / "inner.py").write_text(
            f"from compiling import inline\n@inline\ndef value():\n    return {number}"
        )
        printed.append(run_python("-c", "import outer", cwd=folder).stdout.split())
    assert printed == [["1", "0"], ["1", "1"], ["20", "0"]]
