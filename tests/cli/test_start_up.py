"""Nothing heavy loads before it is needed."""

import os
import pty
import pydoc
import subprocess
import sys

import pytest
from common import run_python

import torch_mcot as mcot


@pytest.mark.parametrize(
    ("arguments", "status"),
    [("--help", 0), ("sce --help", 0), ("couple --help", 0), ("--version", 0), ("solve -K x", 2)],
)
def test_help_and_usage_errors_load_neither_torch_nor_numba(arguments, status):
    done = run_python("-X", "importtime", "-m", "torch_mcot", *arguments.split())
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and "argparse" in loaded
    assert not loaded & {"torch", "numba", "numpy"}


def test_lazy_names_show_in_help_and_other_names_stay_missing():
    text = pydoc.render_doc(mcot, renderer=pydoc.plaintext)
    assert "solve(problem" in text and "class Problem(" in text
    assert set(mcot.__all__) <= set(dir(mcot)) and not hasattr(mcot, "solver")


def test_a_terminal_is_told_of_compiling_once_and_only_when_it_happens(tmp_path):
    code = (
        "import numpy as np; from torch_mcot.kernels.quasi_newton import combine;"
        "[combine(np.ones((1, 8)), np.ones(1), np.ones(8), kind(0), 8) for kind in (int, np.int32)]"
    )
    told = []
    for _ in range(2):
        screen, terminal = pty.openpty()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", code], stderr=terminal, env=environment, check=True)
        os.write(terminal, b".")
        told.append(os.read(screen, 1000).count(b"compiling"))
        for end in screen, terminal:
            os.close(end)
    assert told == [1, 0]
