"""Lets a pickle of an earlier release import classes from modules that are gone."""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MOVED = {
    "_dispatch:plain_pytorch": "_support.dispatch:plain_pytorch",
    "_shards:Shards": "_support.shards:Shards",
    "chem.outskirts.tail:Tail": "chem.asymptotics.tail:Tail",
    "confinement:Confinement": "constraints.confinement:Confinement",
    "confinement:MeanSquare": "constraints.confinement:MeanSquare",
    "confinement:_UsersTheta": "constraints.confinement:_UsersTheta",
    "errors:ConvergenceWarning": "_support.errors:ConvergenceWarning",
    "errors:InfeasibleError": "_support.errors:InfeasibleError",
    "errors:ProjectionError": "_support.errors:ProjectionError",
    "manifold.moments:Bound": "constraints.confinement:Bound",
    "manifold.moments:Conditions": "_formats.migrations:_Conditions",
    "manifold.moments:MomentConstraint": "_formats.migrations:_MomentConstraint",
    "manifold.weights:Squared": "constraints.weights:Squared",
    "manifold.weights:WeightFunction": "constraints.weights:WeightFunction",
    "manifold.weights:_decay": "constraints.weights:_decay",
    "plan:ParticlePlan": "problems.plan:ParticlePlan",
    "plots._coupling:coupling": "plots:coupling",
    "plots._curves:convergence": "plots:convergence",
    "plots._curves:history": "plots:history",
    "plots._potential:potential": "plots:potential",
    "problem:Problem": "problems.problem:Problem",
    "report:Report": "callbacks.report:Report",
    "solvers.sequence:WarmStart": "solvers.warm_starts:WarmStart",
    "starts:Start": "problems.starts:Start",
}
"""Names in modules that a release had and that are gone, with what stands for each today."""


def locate(path: str) -> Any:
    """The object at a `path` of `MOVED`."""
    return resolve_name(f"torch_mcot.{path}")


def _names_in(module: str) -> dict[str, str]:
    prefix = module.removeprefix("torch_mcot.") + ":"
    return {old.removeprefix(prefix): new for old, new in MOVED.items() if old.startswith(prefix)}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("torch_mcot."):
            return None
        is_package = any(f"torch_mcot.{old}".startswith(f"{name}.") for old in MOVED)
        if is_package or _names_in(name):
            return ModuleSpec(name, self, is_package=is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update({name: locate(new) for name, new in _names_in(module.__name__).items()})


def install() -> None:
    """Have Python ask here last, for what no file provides."""
    sys.meta_path.append(_OldPaths())
