"""One solve of the study, and the folder that keeps its result."""

import functools
import itertools
import sys
import warnings
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import torch

import torch_mcot as mcot
from torch_mcot.constraints.weights import weight_function
from torch_mcot.manifold.feasibility import gauss_newton, runge_kutta
from torch_mcot.marginals.presets import default_eps

FLOWS = {"runge-kutta": runge_kutta, "gauss-newton": gauss_newton}
REACHED = 1e-12

_CROSS_DEGREES = {27: 6, 37: 7, 43: 8, 52: 9, 73: 11}
_DEFAULT_SOLVER_STEPS = 2000


@dataclass(frozen=True)
class Run:
    """The settings of one solve. In 3D, 9 constraints are the mean and the covariance."""

    law: str
    num_marginals: int
    num_constraints: int
    num_particles: int
    steps: int
    weights: str = "fixed"
    start: str = "runge-kutta"
    noise: float = 0.0
    noise_decay: str = "sqrt"
    method: str = "langevin"

    @property
    def name(self) -> str:
        """For its files."""
        return "{}_M{}_N{}_K{}_steps{}_{}_{}_noise{:.2g}_{}_{}".format(*astuple(self))

    @property
    def problem(self) -> mcot.Problem:
        """With the paper's test functions and regularisation."""
        return _problem(self.law, self.num_marginals, self.num_constraints)

    def by_default_solver(self) -> "Run":
        """The same problem and number of particles, left to the defaults of `solve`."""
        sizes = astuple(self)[:4]
        return Run(*sizes, _DEFAULT_SOLVER_STEPS, start="gauss-newton", method="auto")


@functools.cache
def _problem(law: str, num_marginals: int, num_constraints: int) -> mcot.Problem:
    marginal = mcot.marginals.preset(law)
    if marginal.dim == 1:
        basis = mcot.bases.Legendre(num_constraints)
    elif num_constraints == 9:
        basis = mcot.bases.MeanCovariance(marginal)
    else:
        basis = mcot.bases.HyperbolicCross(marginal, _CROSS_DEGREES[num_constraints])
    return mcot.Problem(marginal, num_marginals, basis, mcot.costs.Coulomb(default_eps(marginal)))


def follow_flow(run: Run, iterations: int) -> tuple[list[float], mcot.Start]:
    """The residuals along the flow `run.start` from independent draws, and where it got to.

    `Start("runge-kutta", stratified=False)` does the same but runs to the end, which in 1D takes
    far longer than the solve. From the start returned here, Gauss-Newton steps do what is left.
    """
    problem, function = run.problem, weight_function(run.weights)
    constraint = problem.constraint(run.num_particles, function)
    positions = problem.draw(run.num_particles, False, torch.Generator().manual_seed(0))
    flow = FLOWS[run.start](constraint, constraint.layout.join(positions, None))
    residuals = []
    for iterate in itertools.islice(flow, iterations + 1):
        point, residual = iterate
        residuals.append(residual)
        if residual <= REACHED:
            break
    weights = function(constraint.layout.weight_parameters(point)) if function else None
    return residuals, mcot.Start(positions=constraint.layout.positions(point), weights=weights)


@dataclass(frozen=True)
class Lab:
    """Solves runs once, and keeps results, checkpoints and TensorBoard logs under `folder`.

    Attributes:
        most_particles: Runs with more particles are cut down to this.
        step_divisor: Every number of steps is divided by this.
    """

    folder: Path
    most_particles: int = sys.maxsize
    step_divisor: int = 1

    def sized(self, run: Run) -> Run:
        """`run` as this lab carries it out."""
        count = min(run.num_particles, self.most_particles)
        return replace(run, num_particles=count, steps=max(1, run.steps // self.step_divisor))

    def file(self, *parts: str) -> Path:
        """A path under `folder`, in a directory that exists."""
        path = self.folder.joinpath(*parts)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def solve(self, run: Run) -> mcot.Result | None:
        """The result, from its file if there is one. None if the start finds no feasible plan."""
        run = self.sized(run)
        stored = self.file("results", f"{run.name}.npz")
        if stored.exists():
            return mcot.Result.load(stored)
        print(run.name, file=sys.stderr, flush=True)
        checkpoint = self.file("checkpoints", stored.name)
        try:
            with warnings.catch_warnings():
                # Most runs stop at their step limit by design. The tables give the status.
                warnings.simplefilter("ignore", mcot.ConvergenceWarning)
                result = mcot.solve(
                    run.problem,
                    run.num_particles,
                    method=run.method,
                    weights=run.weights,
                    start=self._start(run),
                    steps=run.steps,
                    lr=1e-3 if run.problem.marginal.dim == 1 else 1e-4,
                    noise=run.noise,
                    noise_decay=run.noise_decay,
                    callbacks=[mcot.callbacks.TensorBoard(self.folder / "logs" / run.name, 100)],
                    checkpoint=checkpoint,
                )
        except mcot.InfeasibleError as error:
            print(f"  {error}", file=sys.stderr)
            return None
        result.save(stored)
        checkpoint.unlink(missing_ok=True)
        return result

    def _start(self, run: Run) -> mcot.Start:
        if run.start == "runge-kutta":
            return follow_flow(run, 100 // self.step_divisor)[1]
        return mcot.Start(run.start, stratified=run.method == "auto")
