"""The tensors that a basis reads, made explicit so that an `autograd.Function` can take them.

Otherwise its backward pass would drop their gradients, and would read other tensors than the
forward pass did once `torch.func.functional_call` has put the module's own back.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_mcot._support import internals
from torch_mcot._support.dispatch import is_traced
from torch_mcot.bases.base import Basis
from torch_mcot.bases.compiled import CompiledBasis

ModuleT = TypeVar("ModuleT", bound=nn.Module)

_CURE = "Make the basis function an nn.Module, with that tensor as a parameter or buffer."


def _rebuilt(module: ModuleT, replace: Callable[[Tensor], Tensor]) -> ModuleT:
    """A shallow copy of `module` and its children, with other parameters and buffers."""
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    for table in ("_parameters", "_buffers"):
        items = vars(module)[table].items()
        vars(twin)[table] = {name: each if each is None else replace(each) for name, each in items}
    vars(twin)["_modules"] = {
        name: child if child is None else _rebuilt(child, replace)
        for name, child in module._modules.items()
    }
    return twin


def _map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """`value`, with `function` applied to each tensor in its lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: _map_tensors(function, each) for key, each in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
        items = [_map_tensors(function, each) for each in value]
        return items if isinstance(value, list) else tuple(items)
    return value


class _Intercept(TorchFunctionMode):
    """Passes through `replace` each argument of an operation that no earlier operation made."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._replace = replace
        self._made: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def swap(tensor: Tensor) -> Tensor:
            return tensor if id(tensor) in self._made else self._replace(tensor)

        args, kwargs = _map_tensors(swap, (args, kwargs or {}))
        output = func(*args, **kwargs)
        # An id that is freed can only be reused by a tensor that was made later still.
        _map_tensors(lambda each: self._made.add(id(each)), output)
        return output


class _Closed(Basis):
    """`inner`, reading `values[id(tensor)]` in place of each tensor that it closes over."""

    def __init__(self, inner: Basis, values: dict[int, Tensor], required: set[int]) -> None:
        super().__init__(inner.dim, inner.num_functions)
        self.inner, self._values, self._required = inner, values, required

    def forward(self, points: Tensor) -> Tensor:
        missing = set(self._required)

        def replace(tensor: Tensor) -> Tensor:
            missing.discard(id(tensor))
            return self._values.get(id(tensor), tensor)

        with _Intercept(replace):
            output = self.inner(points)
        if missing:
            raise RuntimeError(
                f"The basis no longer reads a tensor that it read in the forward pass. {_CURE}"
            )
        return output


class BasisState:
    """`basis` as a function of `tensors`: its parameters, buffers and tracked closure variables."""

    def __init__(self, basis: Basis, device: torch.device) -> None:
        found: dict[int, Tensor] = {}

        def record(tensor: Tensor) -> Tensor:
            return found.setdefault(id(tensor), tensor)

        self._basis = _rebuilt(basis, record)
        self._closed: set[int] = set()
        if not (isinstance(basis, CompiledBasis) and basis.has_kernels):
            closed = self._closure(device)
            self._closed = set(closed)
            found |= closed
        self.tensors = tuple(found.values())

    def _closure(self, device: torch.device) -> dict[int, Tensor]:
        """The tensors from outside the module that autograd or a transform is following."""
        detached = _rebuilt(self._basis, Tensor.detach)
        probe = torch.full((2, detached.dim), 0.5, dtype=torch.float64, device=device)
        own = {id(each) for each in (probe, *detached.parameters(), *detached.buffers())}
        closed: dict[int, Tensor] = {}

        def replace(tensor: Tensor) -> Tensor:
            wrapped = is_traced() and internals.is_wrapped(tensor)
            if id(tensor) in own or not (tensor.requires_grad or wrapped):
                return tensor
            return closed.setdefault(id(tensor), tensor).detach()

        with _Intercept(replace):
            output = detached(probe)
        if output.requires_grad:
            raise TypeError(
                "The basis function hands a tensor that requires gradients to a custom "
                f"autograd.Function or to TorchScript, where its gradient would be lost. {_CURE}"
            )
        return closed

    def bind(self, tensors: Sequence[Tensor]) -> Basis:
        """The basis, reading `tensors` in place of `self.tensors`."""
        values = {id(old): new for old, new in zip(self.tensors, tensors, strict=True)}
        basis = _rebuilt(self._basis, lambda tensor: values[id(tensor)])
        return _Closed(basis, values, self._closed) if self._closed else basis

    def gradients(
        self,
        tensors: Sequence[Tensor],
        needed: Sequence[bool],
        term: Callable[[Basis, slice], Tensor],
        pieces: Iterable[slice],
    ) -> list[Tensor | None]:
        """The gradients by the `needed` tensors of the sum of `term` over `pieces`."""
        if not any(needed):
            return [None] * len(tensors)
        pairs = zip(tensors, needed, strict=True)
        leaves = [tensor.detach().requires_grad_(need) for tensor, need in pairs]
        totals = {id(leaf): torch.zeros_like(leaf) for leaf in leaves if leaf.requires_grad}
        wanted, basis = [leaf for leaf in leaves if leaf.requires_grad], self.bind(leaves)
        for rows in pieces:
            with torch.enable_grad():
                value = term(basis, rows)
            if value.requires_grad:
                parts = torch.autograd.grad(value, wanted, materialize_grads=True)
                for total, part in zip(totals.values(), parts, strict=True):
                    total += part
        return [totals.get(id(leaf)) for leaf in leaves]
