"""The nearest clouds as an operator, differentiated through their optimality conditions.

The clouds `y` and coefficients `c` make `|y - x| ** 2 / 2 + c . target - potential` stationary,
where `potential = c . sum_p weights[p] * phi(y[p])`. A derivative of any order is made of solves
with the Hessian of that Lagrangian, and of derivatives of the basis's PyTorch definition.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from torch_mcot._support.dispatch import chunks
from torch_mcot.nn.batches import flat_batch, raise_failure, unflatten
from torch_mcot.nn.nearest import batch
from torch_mcot.nn.nearest.outcomes import CONVERGED
from torch_mcot.nn.operators import (
    Tensors,
    is_differentiated,
    operator,
    or_zeros,
    pullback,
    pushforward,
)
from torch_mcot.nn.state import ModuleState, state_of


def _potential_gradients(
    state: ModuleState, status: Tensor, y: Tensor, c: Tensor, weights: Tensor, constants: Tensor
) -> Tensors:
    """The gradients of the potential by `y` and by `c`; zero for elements that failed."""
    # The test functions may be NaN on a failed cloud, and a factor of zero would not remove that.
    solved = status == CONVERGED
    if solved.numel():
        first = solved.flatten().int().argmax()[None]
        y = y.where(solved[..., None, None], y.reshape(-1, *y.shape[-2:]).index_select(0, first)[0])
    weights = weights.where(solved[..., None], 0)
    basis = state.bind(constants.where(solved.any(), constants.detach()))

    def sums(points: Tensor) -> Tensors:
        return ((weights[..., None] * basis(points)).sum(-2),)

    forces = pullback(sums, [y], [c])[0]
    return forces.where(solved[..., None, None], 0), sums(y)[0].where(solved[..., None], 0)


def _hessian_product(state: ModuleState, status: Tensor, *tensors: Tensor) -> Tensors:
    """The potential's Hessian in `y` and `c`, times a move and a change: the last two tensors."""
    gradients_of = functools.partial(_potential_gradients, state, status)
    return pullback(gradients_of, tensors[:4], tensors[4:], (True, True, False, False))[:2]


class _Nearest:
    """`batch.nearest`, in float64. If `strict`, an element that fails raises.

    Its derivatives keep the status, `y`, `c`, the weights and the basis's constants, in that order.
    """

    schema = (
        "nearest(Tensor x, Tensor target, Tensor weights, Tensor constants, str basis, "
        "ScalarType precision, bool strict) -> (Tensor, Tensor, Tensor, Tensor)"
    )

    @staticmethod
    def compute(x: Tensor, target: Tensor, weights: Tensor, constants: Tensor, *rest: Any) -> Any:
        handle, precision, strict = rest
        shape = target.shape[:-1]
        basis = state_of(handle).bind(constants)
        x, target, weights = flat_batch(shape, x, target, weights)
        results = unflatten(shape, *batch.nearest(basis, x, target, weights, precision))
        if strict:
            raise_failure(*results[2:])
        return results

    @staticmethod
    def shapes(x: Tensor, target: Tensor, *_: Any) -> Tensors:
        status = x.new_empty(target.shape[:-1], dtype=torch.int64)
        return x.new_empty(x.shape), x.new_empty(target.shape), status, x.new_empty(status.shape)

    @staticmethod
    def keep(ctx: Any, inputs: Any, output: Any) -> Tensors:
        ctx.handle = inputs[4]
        ctx.state = state_of(ctx.handle)
        ctx.mark_non_differentiable(*output[2:])
        return output[2], *output[:2], *inputs[2:4]

    @staticmethod
    def backward(ctx: Any, kept: Tensors, *gradients: Tensor | None) -> Any:
        given = or_zeros(gradients[:2], kept[1:3])
        move, change = solve(*kept, *given, ctx.handle)
        wanted = ctx.needs_input_grad[2:4]
        others: tuple[Tensor | None, ...] = None, None
        if any(wanted) and is_differentiated(*kept, move):
            gradients_of = functools.partial(_potential_gradients, ctx.state, kept[0])
            others = pullback(gradients_of, kept[1:], (move, change), (False, False, *wanted))[2:]
        elif any(wanted):
            others = sensitivities(*kept, move, change, ctx.handle, wanted[1])
        return move, -change, *others, None, None, None

    @staticmethod
    def jvp(ctx: Any, kept: Tensors, *tangents: Tensor | None) -> Any:
        gradients_of = functools.partial(_potential_gradients, ctx.state, kept[0])
        like = kept[1:3]
        force, drift = pushforward(gradients_of, kept[1:], (None, None, *tangents[2:4]), like)
        x, target = or_zeros(tangents[:2], like)
        return *solve(*kept, x + force, drift - target, ctx.handle), None, None


nearest = operator(_Nearest)


_AT_SOLUTION = "Tensor status, Tensor y, Tensor c, Tensor weights, Tensor constants"


class _Solve:
    """`batch.adjoint`: the inverse of the Lagrangian's Hessian, which is symmetric.

    Its derivatives keep the five tensors of `_AT_SOLUTION`, and then the move and the change.
    """

    schema = f"solve({_AT_SOLUTION}, Tensor force, Tensor residual, str basis) -> (Tensor, Tensor)"

    @staticmethod
    def compute(status: Tensor, y: Tensor, c: Tensor, weights: Tensor, *rest: Any) -> Tensors:
        constants, force, residual, handle = rest
        flat = flat_batch(status.shape, y, c, status, weights, force, residual)
        found = batch.adjoint(state_of(handle).bind(constants), flat[:3], *flat[3:])
        return unflatten(status.shape, *found)

    @staticmethod
    def shapes(status: Tensor, y: Tensor, c: Tensor, *_: Any) -> Tensors:
        return y.new_empty(y.shape), c.new_empty(c.shape)

    @staticmethod
    def keep(ctx: Any, inputs: Any, output: Any) -> Tensors:
        ctx.handle = inputs[7]
        ctx.state = state_of(ctx.handle)
        return *inputs[:5], *output

    @staticmethod
    def backward(ctx: Any, kept: Tensors, *gradients: Tensor | None) -> Any:
        back = solve(*kept[:5], *or_zeros(gradients, kept[5:]), ctx.handle)
        wanted = (*ctx.needs_input_grad[1:5], False, False)
        others = pullback(
            functools.partial(_hessian_product, ctx.state, kept[0]), kept[1:], back, wanted
        )
        return None, *others[:4], *back, None

    @staticmethod
    def jvp(ctx: Any, kept: Tensors, *tangents: Tensor | None) -> Any:
        product = functools.partial(_hessian_product, ctx.state, kept[0])
        like = kept[5:]
        pushed = pushforward(product, kept[1:], (*tangents[1:5], None, None), like)
        force, residual = or_zeros(tangents[5:7], like)
        return solve(*kept[:5], force + pushed[0], residual + pushed[1], ctx.handle)


solve = operator(_Solve)


class _Sensitivities:
    """The gradients by the weights and the constants where no graph is wanted, in chunks."""

    schema = (
        f"sensitivities({_AT_SOLUTION}, Tensor move, Tensor change, str basis, bool by_constants) "
        "-> (Tensor, Tensor)"
    )

    @staticmethod
    def compute(status: Tensor, y: Tensor, c: Tensor, weights: Tensor, *rest: Any) -> Tensors:
        constants, move, change, handle, by_constants = rest
        gradients_of = functools.partial(_potential_gradients, state_of(handle), status)
        by_weights = weights.new_empty(weights.shape)
        total = torch.zeros_like(constants)
        for rows in chunks(y.shape[-2], 4 * c.numel()):
            inputs = y[..., rows, :], c, weights[..., rows], constants
            seeds = move[..., rows, :], change
            found = pullback(gradients_of, inputs, seeds, (False, False, True, by_constants))
            by_weights[..., rows] = found[2]
            total += found[3]
        return by_weights, total

    @staticmethod
    def shapes(status: Tensor, y: Tensor, c: Tensor, weights: Tensor, *rest: Any) -> Tensors:
        return weights.new_empty(weights.shape), rest[0].new_empty(rest[0].shape)


sensitivities = operator(_Sensitivities)
