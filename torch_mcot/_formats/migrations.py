"""From each version of a format to the next, and from the old paths of classes to today's.

Pickles name classes of the rooms above this one. Those are reached by name, through `locate`, and
only once an old pickle is opened.
"""

import json
import math
from abc import ABC
from pkgutil import resolve_name
from typing import Any

MOVED = {
    "_dispatch:plain_pytorch": "_support.dispatch:plain_pytorch",
    "_shards:Shards": "_support.shards:Shards",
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
    "starts:Start": "problems.starts:Start",
}
"""Names in modules that a release had and that are gone, with what stands for each today."""


def locate(path: str) -> Any:
    """The object at a `path` of `MOVED`."""
    return resolve_name(f"torch_mcot.{path}")


class _Conditions:
    """Had `basis`, `target`, `norms` and `bound`, for a `_MomentConstraint`."""


class _MomentConstraint(ABC):  # noqa: B024
    """Becomes the stack of blocks that took its place, with which it must share its root class."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        old, function, size = state["conditions"], state["weight_function"], state["num_marginals"]
        device = old.target.device
        blocks = [locate("constraints.moments:MomentBlock")(old.basis, old.target, old.norms)]
        blocks += [locate("constraints.mass:TotalMass")(device)] if function else []
        blocks += [old.bound.block(device)] if old.bound else []
        shape = state["num_particles"], size, old.basis.dim
        layout = locate("constraints.layout:Layout")(shape, function, state["shards"])
        self.__class__ = kind = locate("constraints.plans:PlanConstraint")
        kind.__init__(self, locate("constraints.stack:Stack")(blocks, size), layout)


def result_from_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """All results were of symmetric problems."""
    return arrays | {"slot_sizes": arrays["multipliers"][:0].astype(int)}


def checkpoint_from_1(content: dict[str, Any]) -> dict[str, Any]:
    """In version 1 the default solver had no Newton steps, and one kind of exchange."""
    upgraded = dict(content)
    for name in content:
        if name.endswith("/scalars") and "phase" in (old := json.loads(str(content[name]))):
            new = {"first_error": math.inf, "first_step": old["steps"], "may_use_newton": True}
            new |= {"misses": 0, "bold": False, "may_be_bold": False}
            new |= {"damping": None, "migrated": True}
            upgraded[name] = json.dumps(old | new)
    return upgraded


def optimizer_from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 stood beside the groups, with tensors where JSON has lists."""
    control = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in content["control"].items()}
    return content | {"control": control}


def polynomials_from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept the exponents in buffers, where `Terms` now has them."""
    rest, buffers = dict(content), dict(content["_buffers"])
    del rest["_structure"], buffers["_factor_rows"]
    terms = locate("bases.terms:Terms").of(buffers.pop("exponents"), content["degree"])
    return rest | {"_buffers": buffers, "terms": terms}


def warm_starts_from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 was a list with a dict of tensors for each batch element."""
    names = "positions", "weights", "searched"
    return {"plans": [{name: plan[name].double() for name in names} for plan in content["plans"]]}


def loss_module_from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept that list as `_plans`."""
    rest = dict(content)
    warm = locate("solvers.sequence:WarmStart")
    rest["_warm"] = [warm(**plan) for plan in rest.pop("_plans")]
    return rest


def sce_from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 aimed at no accuracy and used no symmetry. Its plans give the zero-point term."""
    share = content["error_estimate"] / (content["density"].hartree - content["vee"])
    zero_point = locate("chem.zero_point:ZeroPoint").of(content["ladder"], abs(share))
    new = {"w_prime_inf": zero_point.value, "w_prime_error_estimate": zero_point.error}
    return content | new | {"accuracy": math.inf, "point_group": "C1"}


def potential_from_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept a whole constraint, and ions that faced one way."""
    rest = dict(content)
    stack, ions = rest.pop("_constraint").stack, rest.pop("_ions")
    derivatives = stack.by_block(rest.pop("_multipliers") / stack.num_marginals)
    terms = [(stack.blocks[name].basis, own) for name, own in derivatives.items()]
    none = ions.new_zeros(0, 3)
    tail = locate("chem.outskirts.tail:Tail")(
        ions, rest.pop("_excitations"), ions.new_zeros(3), none, none
    )
    return rest | {"_terms": terms, "_tail": tail, "_middle": None}
