import os
import signal
import socket

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")

# Test processes share the cores, and spinning thread pools would slow each other tenfold.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# A shell makes its background jobs ignore Ctrl-C, and the library leaves that choice alone.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))
