"""The experiments of section 5 of the paper, as lists of runs."""

from dataclasses import dataclass, field, replace
from itertools import product

from runs import Run

Panels = dict[str, dict[str, Run]]
"""The runs by the title of their panel, then by the label of their curve."""


@dataclass(frozen=True)
class Experiment:
    """Runs to compare.

    Attributes:
        pictured: The runs whose couplings are drawn, by file name.
        starts_only: Whether just the way to the constraints is followed.
    """

    panels: Panels
    pictured: dict[str, Run] = field(default_factory=dict)
    starts_only: bool = False


WAVES = ("cosine-1d", "ripple-1d")
GAUSSIANS = ("gaussian-3d", "two-gaussians-3d")
WEIGHTS = ("fixed", "exponential", "squared")
SIZES_1D = (10, 20, 40)
SIZES_3D = (27, 37, 43, 52)


def line(law: str, size: int = 20, count: int = 1000, **changes) -> Run:
    """A run in 1D with N = `size` and K = `count`."""
    return replace(Run(law, 5, size, count, steps=200), **changes)


def space(law: str, points: int, size: int, **changes) -> Run:
    """A run in 3D with M = `points` and N = `size`."""
    count, steps = (1000, 150) if points == 10 else (200, 100)
    return replace(Run(law, points, size, count, steps), **changes)


def _noises(run: Run) -> dict[str, Run]:
    return {"no noise": run} | {
        f"10^{power}, {decay}": replace(run, noise=10**power, noise_decay=decay)
        for decay, power in product(("sqrt", "constant"), (-1.5, -3.5, -5.5))
    }


def _starts_1d() -> Experiment:
    panels = {
        f"{law}, {weights}": {
            f"N = {size}": line(law, size, 10_000, weights=weights) for size in SIZES_1D
        }
        for law, weights in product(WAVES, WEIGHTS)
    }
    return Experiment(panels, starts_only=True)


def _noise_1d() -> Experiment:
    cases = [(law, weights, 1000) for law, weights in product(WAVES, ("fixed", "squared"))]
    cases += [("cosine-1d", weights, 100) for weights in ("exponential", "squared")]
    return Experiment(
        {
            f"{law}, {weights}, K = {count}": _noises(line(law, count=count, weights=weights))
            for law, weights, count in cases
        }
    )


def _constraints_1d() -> Experiment:
    cases = [("fixed", "runge-kutta"), ("squared", "runge-kutta"), ("squared", "tchakaloff")]
    return Experiment(
        {
            f"{law}, {weights}, {start}": {
                f"N = {size}": line(law, size, weights=weights, start=start) for size in SIZES_1D
            }
            for law, (weights, start) in product(WAVES, cases)
        }
    )


def _weights_1d() -> Experiment:
    return Experiment(
        {
            f"{law}, K = {count}": {each: line(law, count=count, weights=each) for each in WEIGHTS}
            | {"squared, tchakaloff": line(law, count=count, weights="squared", start="tchakaloff")}
            for law, count in product(WAVES, (1000, 100))
        }
    )


def _minimisers_1d() -> Experiment:
    panels = {
        law: {f"N = {size}": line(law, size) for size in SIZES_1D} for law in ("uniform-1d", *WAVES)
    }
    pictured = {
        f"{run.law}-N{run.num_constraints}": run
        for runs in panels.values()
        for run in runs.values()
    }
    for law in WAVES:
        variants = {
            "noise": line(law, noise=10**-3.5),
            "squared": line(law, weights="squared"),
            "squared-K100": line(law, count=100, weights="squared"),
            "tchakaloff": line(law, weights="squared", start="tchakaloff"),
        }
        panels[law] |= {f"N = 20, {label}": run for label, run in variants.items()}
        pictured |= {f"{law}-N20-{label}": run for label, run in variants.items()}
    return Experiment(panels, pictured)


def _starts_3d() -> Experiment:
    panels = {
        f"{law}, M = {points}": {
            f"N = {size}": space(law, points, size, steps=200) for size in (*SIZES_3D, 73)
        }
        for law, points in product(GAUSSIANS, (10, 100))
    }
    return Experiment(panels, starts_only=True)


def _noise_3d() -> Experiment:
    run = space("two-gaussians-3d", 10, 27, num_particles=160, steps=400)
    noises = {f"noise {noise:g}": replace(run, noise=noise) for noise in (0, 1e-3, 1e-2, 0.1, 1)}
    weights = {each: replace(run, weights=each) for each in WEIGHTS}
    return Experiment({f"{run.law}, noise": noises, f"{run.law}, weights": weights})


def _constraints_3d() -> Experiment:
    return Experiment(
        {f"{law}, M = 10": {f"N = {n}": space(law, 10, n) for n in SIZES_3D} for law in GAUSSIANS}
    )


def _particles_3d() -> Experiment:
    runs = {
        count: space("gaussian-3d", 10, 27, num_particles=count, steps=500)
        for count in (40, 80, 160, 320, 1000)
    }
    runs[10_000] = space("gaussian-3d", 10, 27, num_particles=10_000)
    pictured = {f"gaussian-3d-K{count}": run for count, run in runs.items()}
    pictured |= {f"gaussian-3d-step{n}": replace(runs[1000], steps=n) for n in (1, 30, 50, 100)}
    panel = {f"K = {count}": run for count, run in runs.items()}
    return Experiment({"gaussian-3d, M = 10, N = 27": panel}, pictured)


def _mean_covariance() -> Experiment:
    return Experiment(
        {
            f"{law}, M = {points}": {f"N = {size}": space(law, points, size) for size in (9, 52)}
            for law, points in product(GAUSSIANS, (10, 100))
        }
    )


def _laws_3d() -> Experiment:
    panels = {
        f"{law}, M = {points}": {"N = 52": space(law, points, 52)}
        for law, points in product((*GAUSSIANS, "chain-3d", "ball-3d"), (10, 100))
    }
    for law, points in (("two-gaussians-3d", 10), ("two-gaussians-3d", 100), ("chain-3d", 100)):
        panels[f"{law}, M = {points}"]["N = 27"] = space(law, points, 27)
    pictured = {
        f"{run.law}-M{run.num_marginals}-N{run.num_constraints}": run
        for runs in panels.values()
        for run in runs.values()
    }
    return Experiment(panels, pictured)


EXPERIMENTS = {
    "starts-1d": _starts_1d(),
    "noise-1d": _noise_1d(),
    "constraints-1d": _constraints_1d(),
    "weights-1d": _weights_1d(),
    "minimisers-1d": _minimisers_1d(),
    "starts-3d": _starts_3d(),
    "noise-3d": _noise_3d(),
    "constraints-3d": _constraints_3d(),
    "particles-3d": _particles_3d(),
    "mean-covariance": _mean_covariance(),
    "laws-3d": _laws_3d(),
}
