"""Operators of the namespace `torch_mcot`, and the derivatives that their rules are made of.

An operator is one node to `torch.compile`, `torch.export` and a trace, whatever it does inside. The
tensors that it takes have the same leading batch dimensions, but for one named `constants`.
"""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_mcot._support import internals

_LIBRARY = torch.library.Library("torch_mcot", "FRAGMENT")

Tensors = tuple[Tensor, ...]


def has_tangent(*values: Any) -> bool:
    """Whether forward-mode differentiation follows any of `values`."""
    return internals.in_forward_mode() and any(
        isinstance(each, Tensor)
        and not internals.is_looped(each)
        and forward_ad.unpack_dual(each).tangent is not None
        for each in values
    )


def is_differentiated(*values: Any) -> bool:
    """Within a backward pass: whether that is itself being differentiated, or transformed."""
    return torch.is_grad_enabled() or internals.is_transforming() or has_tangent(*values)


def operator(rules: Any) -> Callable[..., Any]:
    """Register a class of `rules` as the operator of its `schema`.

    The class has the static methods `compute`, and `shapes` for empty results like its own. If the
    operator is differentiable it also has `keep`, which saves on a context what its `backward` and
    `jvp` are handed back, before gradients and tangents that may be None.
    """
    name, _, signature = rules.schema.partition("(")
    names = re.findall(r"(\w+)(?:,|$)", signature.partition(")")[0])

    _LIBRARY.define(rules.schema, tags=torch.Tag.pt2_compliant_tag)
    _LIBRARY.impl(name, _with_autograd(rules.compute), "CompositeExplicitAutograd")
    overload = getattr(torch.ops.torch_mcot, name).default
    torch.library.register_fake(overload, rules.shapes, lib=_LIBRARY)

    rule = _function(rules, overload, _vmap_rule(overload, names))

    def with_derivatives(*arguments: Any) -> Any:
        needs_gradient = any(isinstance(each, Tensor) and each.requires_grad for each in arguments)
        if (needs_gradient and torch.is_grad_enabled()) or has_tangent(*arguments):
            return rule.apply(*arguments)
        return rule.forward(*arguments)

    # `register_autograd` serves neither `torch.func` nor forward mode, whose tangents it drops.
    _LIBRARY.impl(name, with_derivatives, "Autograd")
    _LIBRARY.impl(name, rule.apply, internals.TRANSFORMS_KEY)
    return overload


def _with_autograd(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Operators run with autograd shut out, but users' functions need it for their gradients."""

    def kernel(*arguments: Any) -> Any:
        plain = [each.detach() if isinstance(each, Tensor) else each for each in arguments]
        mode = contextlib.nullcontext if torch.is_inference_mode_enabled() else torch.inference_mode
        with mode(False), torch.no_grad(), internals.outside_of_looping():
            return compute(*plain)

    return kernel


def _function(rules: Any, overload: Any, vmap: Callable[..., Any]) -> Any:
    def forward(*arguments: Any) -> Any:
        with internals.below_autograd():
            return overload(*arguments)

    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.set_materialize_grads(False)
        if hasattr(rules, "keep"):
            kept = rules.keep(ctx, inputs, output)
            ctx.save_for_backward(*kept)
            ctx.save_for_forward(*kept)

    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        return rules.backward(ctx, ctx.saved_tensors, *gradients)

    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        # PyTorch turns forward mode off in here, which would drop an outer one's derivatives.
        with internals.forward_mode_enabled():
            kept = [forward_ad.unpack_dual(each).primal for each in ctx.saved_tensors]
            return rules.jvp(ctx, kept, *tangents)

    methods: tuple[Any, ...] = (forward, setup_context, backward, jvp, vmap)
    members = {each.__name__: staticmethod(each) for each in methods}
    return type(rules.__name__, (torch.autograd.Function,), members)


def _vmap_rule(call: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        def stacked(name: str, each: Any, dim: int | None) -> Any:
            if dim is not None:
                return each.movedim(dim, 0)
            shared = name == "constants" or not isinstance(each, Tensor)
            return each if shared else each.expand(info.batch_size, *each.shape)

        if dict(zip(names, in_dims, strict=True)).get("constants") is None:
            return call(*map(stacked, names, arguments, in_dims)), 0
        pairs = list(zip(arguments, in_dims, strict=True))
        results = [
            call(*(each if dim is None else each.select(dim, index) for each, dim in pairs))
            for index in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0

    return vmap


def or_zeros(given: Sequence[Tensor | None], like: Sequence[Tensor]) -> Tensors:
    """Gradients or tangents, with zeros for those that are None."""
    pairs = zip(given, like, strict=True)
    return tuple(torch.zeros_like(other) if each is None else each for each, other in pairs)


def pullback(
    function: Callable[..., Tensors],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    wanted: Sequence[bool] | None = None,
) -> Tensors:
    """The gradients of `cotangents . function(*inputs)`, or zeros where they are not `wanted`.

    They are partial derivatives even if one input was computed from another, and can be
    differentiated in their turn, in any mode.
    """
    places = [i for i, each in enumerate(inputs) if (wanted is None or wanted[i]) and each.numel()]

    def merged(parts: Sequence[Tensor], rest: Sequence[Any]) -> list[Any]:
        chosen = dict(zip(places, parts, strict=True))
        return [chosen.get(i, each) for i, each in enumerate(rest)]

    own = [inputs[i] for i in places]
    higher = torch.is_grad_enabled()
    if not own:
        found: Sequence[Any] = []
    elif internals.is_transforming() or internals.in_forward_mode():
        pull = torch.func.vjp(lambda *parts: function(*merged(parts, inputs)), *own)[1]
        found = pull(tuple(cotangents))
    else:  # Plain autograd accepts every `autograd.Function` that a user's function may call.
        with torch.enable_grad():
            own = [
                each.view_as(each) if higher and each.requires_grad else _leaf(each) for each in own
            ]
            pairs = zip(function(*merged(own, inputs)), cotangents, strict=True)
        live = [pair for pair in pairs if pair[0].requires_grad]
        outputs = [pair[0] for pair in live]
        seeds = [pair[1] for pair in live]
        found = torch.autograd.grad(outputs, own, seeds, create_graph=higher, allow_unused=True)
    return or_zeros(merged(found, [None] * len(inputs)), inputs)


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_()


def pushforward(
    function: Callable[..., Tensors],
    inputs: Sequence[Tensor],
    tangents: Sequence[Tensor | None],
    like: Sequence[Tensor],
) -> Tensors:
    """The derivative along `tangents` of `function(*inputs)`, whose results are shaped `like` so.

    Forward mode does not nest, so this pulls back the pullback, which is linear.
    """
    wanted = [each is not None for each in tangents]
    zeros = [torch.zeros_like(t) for t in like]
    if not any(need and each.numel() for need, each in zip(wanted, inputs, strict=True)):
        return tuple(zeros)
    return pullback(
        lambda *cotangents: pullback(function, inputs, cotangents, wanted),
        zeros,
        or_zeros(tangents, inputs),
    )
