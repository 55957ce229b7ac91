"""What goes into a range of a risk, what comes out of it, and how it stops."""

import io
import math
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torch_mcot as mcot
from torch_mcot.finance import expected_shortfall, value_at_risk
from torch_mcot.finance.risk import independent, rearrangement, search

PARETO = stats.lomax(3)
MIXED = [PARETO, stats.norm(-1, 2), PARETO, stats.gamma(2)]
DISCRETE = [stats.poisson(2), stats.binom(6, 0.3), stats.poisson(2)]
COUNT = 40_000


@pytest.fixture(autouse=True)
def fewer_independent_draws(monkeypatch):
    monkeypatch.setattr(independent, "_LOSSES", 2**19)


def assert_follow(scenarios, laws):
    for column, law in zip(scenarios.T.numpy(), laws, strict=True):
        for point in law.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.85, 0.92, 0.96, 0.99]):
            mass = law.cdf(point)
            assert abs((column <= point).mean() - mass) <= 4.5 * (mass * (1 - mass) / COUNT) ** 0.5


@pytest.mark.parametrize("laws", [MIXED, MIXED[:2], DISCRETE])
def test_scenarios_have_the_laws_and_reach_the_value_at_risk(laws):
    found = value_at_risk(laws, 0.9)
    high, low = found.highest.draw(COUNT), found.lowest.draw(COUNT)
    assert_follow(high, laws)
    assert_follow(low, laws)
    assert (high.sum(1) >= found.highest.lower).double().mean() > 0.1 - 0.005
    assert (low.sum(1) <= found.lowest.upper).double().mean() > 0.9 - 0.005
    # No scenario at all whose losses are in the coupled tails falls short.
    edges = torch.tensor([law.ppf(0.9) for law in laws])
    assert (high[(high > edges).any(1)].sum(1) >= found.highest.lower).all()
    assert (low[(low < edges).any(1)].sum(1) <= found.lowest.upper).all()


@pytest.mark.parametrize("laws", [MIXED, MIXED[:2], DISCRETE])
def test_scenarios_have_the_laws_and_reach_the_shortfall(laws):
    found = expected_shortfall(laws, 0.9)
    for end in found.lowest, found.highest:
        scenarios = end.draw(COUNT)
        assert_follow(scenarios, laws)
        worst = scenarios.sum(1).topk(COUNT // 10).values
        assert float(worst.mean()) == pytest.approx(end.upper, rel=0.04)


@pytest.mark.parametrize("level", [1e-4, 0.99, 1 - 1e-7])
def test_the_independent_value_is_within_its_error(level):
    total = stats.gamma(6)
    laws = [stats.gamma(1), stats.gamma(2), stats.gamma(3)]
    var = value_at_risk(laws, level, tolerance=0.01)
    shortfall = expected_shortfall(laws, level, tolerance=0.1)
    mean = 6 * stats.gamma(7).sf(total.ppf(level)) / (1 - level)
    for found, truth in (var, total.ppf(level)), (shortfall, mean):
        assert abs(found.independent - truth) < 4 * found.independent_error < 0.05 * truth


def test_the_independent_value_of_heavy_tails():
    found = value_at_risk([stats.levy()] * 4, 0.9999, tolerance=0.01)
    truth = stats.levy(scale=16).isf(1e-4)
    assert abs(found.independent - truth) < 4 * found.independent_error < 0.5 * truth


def test_frames_mappings_and_lists_of_samples_agree():
    losses = np.random.default_rng(0).lognormal(size=(40, 3)).round(1)
    frame = pd.DataFrame(losses, columns=["fire", "flood", "fraud"])
    forms = frame, dict(frame), list(losses.T), list(torch.tensor(losses.T))
    found = [value_at_risk(form, 0.9) for form in forms]
    assert len({(each.lowest.upper, each.highest.lower) for each in found}) == 1
    assert found[0].comonotone == pytest.approx(np.sort(losses, 0)[35].sum())


def test_like_laws_share_their_cells_even_as_separate_objects(monkeypatch):
    sizes = []
    sweeps = rearrangement.sweeps

    def counted(plan, values, num_rows, seed):
        sizes.append((len(values), num_rows))
        return sweeps(plan, values, num_rows, seed)

    monkeypatch.setattr(rearrangement, "sweeps", counted)
    assert value_at_risk([stats.lomax(2) for _ in range(40)], 0.99).converged
    assert sizes and all(groups == 1 and rows < 10_000 for groups, rows in sizes)


def test_laws_of_pytorch_and_of_ones_own():
    class Exponential(mcot.marginals.UniformBox):
        def quantile(self, levels):
            return -torch.log1p(-levels)

    forms = torch.distributions.Exponential(1.0), Exponential(0, 1), stats.expon()
    found = [expected_shortfall([form] * 3, 0.95).highest for form in forms]
    assert all(end.converged and end.lower <= 3 * (1 + math.log(20)) <= end.upper for end in found)


@pytest.mark.parametrize(
    ("laws", "level", "error", "message"),
    [
        (MIXED, 99, ValueError, "probability such as 0.99"),
        (MIXED, 1, ValueError, "away from both"),
        (MIXED, math.nan, ValueError, "level"),
        (MIXED, "high", TypeError, "level must be a number"),
        ([], 0.9, ValueError, "empty"),
        (PARETO, 0.9, TypeError, "a law for each"),
        (np.ones((5, 3)), 0.9, TypeError, "losses.T"),
        ([np.ones((5, 2))], 0.9, ValueError, "one number"),
        ([PARETO, [1.0, math.nan]], 0.9, ValueError, "Slot 1"),
        ([1.5, 2.5], 0.9, TypeError, "Slot 0 is the number 1.5"),
        (pd.DataFrame({"fire": [1, None]}), 0.9, ValueError, "'fire' lacks 1.*dropna.*fillna"),
        (pd.DataFrame({"desk": pd.Categorical(["a", "b"])}), 0.9, TypeError, "'desk' holds labels"),
        ([PARETO, stats.lomax(0.01)], 0.99, ValueError, "Slot 1.*float64"),
    ],
)
def test_bad_input_is_named(laws, level, error, message):
    with pytest.raises(error, match=message):
        value_at_risk(laws, level)


class AtStep(mcot.callbacks.Callback):
    def __init__(self, step, action):
        self.step = step
        self.action = action

    def on_step(self, report):
        return report.step == self.step and self.action()


@pytest.fixture(scope="module")
def finished():
    return value_at_risk(MIXED, 0.99)


def assert_holds_but_wider(found, finished, status):
    assert found.highest.status == status and not found.converged
    for wide, narrow in (found.lowest, finished.lowest), (found.highest, finished.highest):
        assert -math.inf < wide.lower <= narrow.upper and narrow.lower <= wide.upper < math.inf
        assert wide.draw(3).shape == (3, 4)


def test_brackets_hold_however_the_work_stops(finished, monkeypatch):
    with pytest.warns(mcot.ConvergenceWarning, match="Raise time_limit") as caught:
        assert_holds_but_wider(value_at_risk(MIXED, 0.99, time_limit=0), finished, "time limit")
    assert caught[0].filename == __file__
    with pytest.warns(mcot.ConvergenceWarning, match="callback"):
        found = value_at_risk(MIXED, 0.99, callbacks=AtStep(3, lambda: True))
    assert_holds_but_wider(found, finished, "callback")
    with pytest.raises(mcot.Interrupted) as stop:
        value_at_risk(MIXED, 0.99, callbacks=AtStep(2, lambda: signal.raise_signal(signal.SIGINT)))
    assert_holds_but_wider(stop.value.result, finished, "interrupted")
    monkeypatch.setattr(search, "_MOST_CELLS", 2**11)
    with pytest.warns(mcot.ConvergenceWarning, match="work limit"):
        assert_holds_but_wider(value_at_risk(MIXED, 0.99), finished, "work limit")


def test_results_repeat_and_survive_pickling(finished):
    stream = io.BytesIO()
    torch.save(value_at_risk(MIXED, 0.99), stream)
    again = torch.load(io.BytesIO(stream.getvalue()), weights_only=False)
    assert again.summary() | {"seconds": 0} == finished.summary() | {"seconds": 0}
    assert finished.summary()["highest_upper"] == finished.highest.upper
    assert torch.equal(again.highest.draw(50, seed=3), finished.highest.draw(50, seed=3))
    assert not torch.equal(again.highest.draw(50), finished.highest.draw(50, seed=3))


def test_the_plot_follows_the_levels(finished):
    lower = value_at_risk(MIXED, 0.5, tolerance=0.01)
    axes = mcot.plots.risk_range([finished, lower], independent=False).axes[0]
    lines = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert lines["highest"] == [[0.5, lower.highest.lower], [0.99, finished.highest.lower]]
    infinite = expected_shortfall([stats.lomax(0.5)] * 3, 0.9)
    mcot.plots.risk_range([infinite]).savefig(io.BytesIO())
    with pytest.raises(ValueError, match="same risk measure"):
        mcot.plots.risk_range([finished, infinite])
