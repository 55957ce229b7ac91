import json
from pathlib import Path

import pytest

import torch_mcot as mcot
from torch_mcot.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_preset_is_bracketed_stored_and_drawn(capsys):
    outputs = ["--out", "ends.npz", "--plot", "ends.png", "--json"]
    assert main(["bracket", "uniform-1d", "-M", "2", *outputs]) == 0
    summary = json.loads(capsys.readouterr().out)
    # The two points are always 1 apart, and eps is 0.1.
    assert summary["converged"] and summary["lower"] <= 1 / 1.1 <= summary["upper"]
    assert summary == mcot.Bracket.load("ends.npz").summary()
    assert main(["plot", "ends.npz", "--out", "plan.png"]) == 0
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("ends.png", "plan.png"))


@pytest.mark.parametrize(("flags", "cost"), [([], 9.0), (["--maximize"], 13.0)])
def test_files_are_matched_by_name_and_both_ends_are_proved(flags, cost, capsys):
    Path("a.csv").write_text("x,y\n0,0\n2,0\n")
    Path("b.csv").write_text("y,x\n3,2\n3,0\n")
    assert main(["bracket", "a.csv", "b.csv", "--cost", "chain", "--json", *flags]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["lower"], summary["upper"]) == pytest.approx((cost, cost))
    assert summary["lower_is_proved"] and summary["upper_is_proved"]


def test_a_wide_bracket_is_no_success(capsys):
    assert main(["bracket", "gaussian-3d", "-M", "3", "--time-limit", "0", "--json"]) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["lower"] is None and "wider than" in printed.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-M", "1"], "at least 2"),
        (["--out", "a.csv"], ".npz"),
        (["--plot", "a.doc"], ".png"),
        (["--tolerance", "-1"], "toler"),
    ],
)
def test_bad_flags_are_named(flags, message, capsys):
    assert main(["bracket", "gaussian-3d", *flags]) == 2
    assert message in capsys.readouterr().err
