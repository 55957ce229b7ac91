"""Calls from several threads are safe, and leave the state of the process alone."""

import gc
import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from common import randn
from numba.core import event
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

import torch_mcot as mcot
from torch_mcot._support import archives
from torch_mcot._support.autodiff import call_like
from torch_mcot.kernels.compiling import kernel
from torch_mcot.tracing import traced_basis


def test_threads_that_write_one_path_leave_a_whole_file(tmp_path):
    path, all_writing = tmp_path / "best.npz", threading.Barrier(3, timeout=60)

    def write(number):
        with archives.replace(path) as stream:
            stream.write(bytes([number]) * (number + 1))
            all_writing.wait()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, range(3)))
    assert path.read_bytes() in (b"\0", b"\1\1", b"\2\2\2") and list(tmp_path.iterdir()) == [path]


def test_a_shared_module_keeps_its_own_tensors_during_a_call():
    module, seen = torch.nn.Linear(2, 1), []
    module.register_forward_hook(lambda *_: seen.append(module.weight.dtype))
    call_like(module, randn(3, 2)).sum().backward()
    assert seen == [torch.float32]
    torch.testing.assert_close(module.weight.grad[0], randn(3, 2).sum(0).float())


class Bound(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 1)
        self.forward = super().forward


def test_a_module_that_cannot_be_copied_is_still_converted():
    module, x = Bound(), randn(3, 2)
    expected = x @ module.weight.double().T + module.bias.double()
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: call_like(module, x), range(30)):
            torch.testing.assert_close(found, expected)
    assert module.weight.dtype is torch.float32


def test_the_loss_leaves_a_shared_cost_its_parameter():
    eps, seen = torch.nn.Parameter(torch.tensor(0.1)), set()
    cost = mcot.costs.Coulomb(eps)
    cost.register_forward_hook(lambda *_: seen.add(cost.eps is eps))
    mcot.nn.MCOTLoss(mcot.bases.MeanCovariance(1), cost, 2, 10)(torch.tensor([0.0, 1])).backward()
    assert seen == {True} and float(eps.grad) == pytest.approx(-1 / 2.1**2, rel=1e-3)


def test_traces_in_threads_leave_the_filters_and_pytorch_alone():
    filters, seen = list(warnings.filters), []

    def function(x):
        seen.append(warnings.filters == filters)
        return x.sin()

    basis = mcot.bases.Custom(function, 2)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: traced_basis(basis, randn(9, 2)), range(24)))
    assert all(seen) and warnings.filters == filters and not is_in_torch_dispatch_mode()


def test_the_log_says_why_a_trace_was_given_up(caplog):
    with caplog.at_level(logging.INFO, "torch_mcot"):
        traced_basis(mcot.bases.Custom(torch.lgamma, 2), randn(9, 2))
    assert "given up" in caplog.text and "no rule for lgamma" in caplog.text


def test_compiling_leaves_the_collector_and_numbas_settings_alone():
    def state():
        return gc.isenabled(), numba.config.OPT, numba.config.LOOP_VECTORIZE

    class Observer(event.Listener):
        def on_start(self, started):
            seen.add(state())

        on_end = on_start

    before, seen, source = state(), set(), {}
    exec("def double(x): return 2 * x", source)  # With no file, it is never loaded from disk.
    with event.install_listener("numba:run_pass", Observer()):
        assert kernel(source["double"])(2) == 4
    assert seen == {before}
