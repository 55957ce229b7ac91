"""Multi-marginal optimal transport by moment constraints, in PyTorch."""

import importlib
from typing import TYPE_CHECKING

from torch_mcot._formats import old_paths as _old_paths

if TYPE_CHECKING:
    from torch_mcot import (
        bases,
        callbacks,
        chem,
        constraints,
        costs,
        exact,
        finance,
        marginals,
        measures,
        nn,
        optim,
        plots,
    )
    from torch_mcot._support.dispatch import plain_pytorch
    from torch_mcot._support.errors import ConvergenceWarning, InfeasibleError, ProjectionError
    from torch_mcot.brackets.result import Bracket
    from torch_mcot.brackets.solve import bracket
    from torch_mcot.constraints.confinement import Confinement
    from torch_mcot.couplings.result import Coupling
    from torch_mcot.couplings.solve import couple
    from torch_mcot.problems.general import GeneralProblem
    from torch_mcot.problems.plan import ParticlePlan
    from torch_mcot.problems.problem import Problem
    from torch_mcot.problems.starts import Start
    from torch_mcot.solvers.result import Interrupted, Result
    from torch_mcot.solvers.solve import solve
    from torch_mcot.solvers.study import Study, convergence_study

__all__ = [
    "Bracket",
    "Confinement",
    "ConvergenceWarning",
    "Coupling",
    "GeneralProblem",
    "InfeasibleError",
    "Interrupted",
    "ParticlePlan",
    "Problem",
    "ProjectionError",
    "Result",
    "Start",
    "Study",
    "bases",
    "bracket",
    "callbacks",
    "chem",
    "constraints",
    "convergence_study",
    "costs",
    "couple",
    "exact",
    "finance",
    "marginals",
    "measures",
    "nn",
    "optim",
    "plain_pytorch",
    "plots",
    "solve",
]

# Each name loads on first use, since PyTorch and Numba take seconds. The others are subpackages.
_HOMES = {
    "Bracket": "brackets.result",
    "Confinement": "constraints.confinement",
    "ConvergenceWarning": "_support.errors",
    "Coupling": "couplings.result",
    "GeneralProblem": "problems.general",
    "InfeasibleError": "_support.errors",
    "Interrupted": "solvers.result",
    "ParticlePlan": "problems.plan",
    "Problem": "problems.problem",
    "ProjectionError": "_support.errors",
    "Result": "solvers.result",
    "Start": "problems.starts",
    "Study": "solvers.study",
    "bracket": "brackets.solve",
    "convergence_study": "solvers.study",
    "couple": "couplings.solve",
    "plain_pytorch": "_support.dispatch",
    "solve": "solvers.solve",
}

if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
        globals()[name] = found = getattr(module, name) if name in _HOMES else module
        return found


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})


_old_paths.install()
