"""`solve` with a source for each marginal, other costs and float32; and the help of all flags."""

import argparse
import json
import shlex

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_mcot as mcot
from torch_mcot.cli import main
from torch_mcot.cli.flags import parser

FILES = "a.csv b.csv c.csv --degree 2 --basis total-degree -K 30"
WIDTHS, SHIFTS = np.array([1.0, 2.0, 4.0]), np.array([0.0, 1.0, 5.0])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Copies of one cloud of unit variance, stretched and shifted along x."""
    monkeypatch.chdir(tmp_path)
    cloud = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)]) * 1.5**0.5
    for name, width, shift in zip("abc", WIDTHS, SHIFTS, strict=True):
        step = -1 if name == "b" else 1
        points = (cloud * (width, 1) + (shift, 0))[:, ::step]
        np.savetxt(f"{name}.csv", points, delimiter=",", header="x,y"[::step], comments="")


def cost_of(command, capsys):
    assert main(["solve", *command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["cost"]


@pytest.mark.parametrize(
    ("flags", "cost"),
    [
        ("", WIDTHS.var() + SHIFTS.var()),
        ("--cost barycenter --dtype float32 -M 3", WIDTHS.var() + SHIFTS.var()),
        ("--shares 1,0,1", 1.5**2 + 2.5**2),
        ("--cost chain --time-limit inf", 1 + 4 + 1 + 16),
        ("--cost cycle --weights squared", 1 + 4 + 9 + 1 + 16 + 25),
    ],
)
def test_costs_between_files(flags, cost, capsys):
    assert cost_of(f"{FILES} {flags}", capsys) == pytest.approx(cost, rel=1e-4)


def test_files_of_few_values_need_no_flags(capsys):
    assert cost_of("a.csv b.csv", capsys) == pytest.approx(0.5**2 + 0.5**2, rel=1e-4)


def test_presets_repeat_and_one_source_takes_any_cost(capsys):
    small = "--degree 4 -K 40 --weights squared"
    twice = cost_of(f"uniform-1d uniform-1d --cost coulomb {small}", capsys)
    assert twice == pytest.approx(cost_of(f"uniform-1d -M 2 {small}", capsys), rel=1e-5)
    assert cost_of(f"uniform-1d -M 3 --cost chain {small}", capsys) < 1e-6


def test_the_plan_is_stored_logged_and_drawn(capsys, tmp_path):
    cost = cost_of(f"{FILES} --out plan.npz --logdir logs", capsys)
    stored = mcot.Result.load("plan.npz")
    assert stored.cost == cost and stored.slot_sizes == (5, 5, 5)
    assert EventAccumulator("logs").Reload().Images("plan")
    assert main(["plot", "plan.npz", "--kind", "barycenter", "--out", "plan.png"]) == 0
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FILES} -M 4", "-M is 4, but there are 3 sources"),
        (f"{FILES} --out c.csv", "named twice"),
        (f"{FILES} --eps 1", "--eps belongs to --cost coulomb"),
        (f"{FILES} --shares 1,2", "--shares 1,2"),
        ("a.csv gaussian-3d --degree 2", "Slot 1 is 3D but slot 0 is 2D"),
        ("a.csv d.csv", "d.csv is neither a file nor a preset"),
        ("a.csv line.csv", "Slot 1: "),
    ],
)
def test_bad_input_is_named(command, message, capsys):
    np.savetxt("line.csv", [(t, 2 * t) for t in np.sin(range(30))], delimiter=",")
    assert main(["solve", *command.split()]) == 2
    assert message in capsys.readouterr().err


def test_every_flag_is_explained_and_every_example_parses():
    top = parser()
    (commands,) = (a.choices for a in top._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.items():
        for action in command._actions[1:]:
            assert action.help and (action.required or " (default: " in action.help), action.dest
        examples = command.epilog.splitlines()[1:]
        assert {top.parse_args(shlex.split(line)[1:]).command for line in examples} == {name}
