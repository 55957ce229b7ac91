"""A module as two arguments that an operator can take: a handle, and its tensors as one vector.

With the tensors explicit, their gradients are not dropped, and a backward pass reads the same
values as the forward pass, even after `torch.func.functional_call` has ended. The handle of a
polynomial basis holds its exponents, so that an exported program runs in any process.
"""

import functools
import uuid
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mcot._support import internals
from torch_mcot._support.autodiff import tensors_of
from torch_mcot._support.precision import widened
from torch_mcot.bases.base import Basis
from torch_mcot.bases.compiled import CompiledBasis
from torch_mcot.bases.polynomial import Polynomials, is_polynomial
from torch_mcot.bases.terms import Terms
from torch_mcot.nn.closures import WithReplacedClosure, closure_of, is_followed

_POLYNOMIALS = "polynomials "
_DEFINITION = ("center", "scale", "recurrence")
_STATES: weakref.WeakValueDictionary[str, "ModuleState"] = weakref.WeakValueDictionary()
_IN_GRAPHS: dict[tuple, "ModuleState"] = {}  # A graph holds only the handle.


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


class ModuleState:
    """`module` as a function of its tensors `names`, and of `closed` ones from outside it."""

    def __init__(
        self, module: nn.Module, names: tuple[str, ...], closed: tuple[Tensor, ...] = ()
    ) -> None:
        self.module = module
        self.names = names
        self._closed = closed
        own = tensors_of(module)
        self.forms = [
            (torch.Size(map(int, each.shape)), each.dtype)
            for each in (*(own[name] for name in names), *closed)
        ]
        self.handle = uuid.uuid4().hex
        _STATES[self.handle] = self

    def split(self, constants: Tensor) -> list[Tensor]:
        """The tensors that `constants` holds."""
        sizes = [shape.numel() * (1 + dtype.is_complex) for shape, dtype in self.forms]
        parts = constants.split(sizes) if sizes else ()
        return [
            (torch.complex(part[::2], part[1::2]) if dtype.is_complex else part)
            .view(shape)
            .to(dtype)
            for part, (shape, dtype) in zip(parts, self.forms, strict=True)
        ]

    def bind(self, constants: Tensor) -> Any:
        """The module, reading its tensors from `constants`."""
        if not self.forms:
            return self.module
        tensors = self.split(constants)
        module: Any = internals.shallow_copy(
            self.module, dict(zip(self.names, tensors, strict=False))
        )
        values = dict(zip(map(id, self._closed), tensors[len(self.names) :], strict=True))
        return WithReplacedClosure(module, values) if values else module


class _PolynomialState(ModuleState):
    """A polynomial basis, rebuilt from its handle. One with a tracer's fake tensors is not kept."""

    def __init__(self, handle: str) -> None:
        self.handle = handle
        self.names = _DEFINITION
        self._closed = ()
        self._is_real = False

    def bind(self, constants: Tensor) -> Any:
        if not self._is_real:
            terms = Terms.parse(self.handle.removeprefix(_POLYNOMIALS))
            shapes = (terms.dim,), (terms.dim,), (terms.dim, terms.degree, 3)
            center, scale, steps = (torch.empty(each, dtype=torch.float64) for each in shapes)
            self.forms = [(each.shape, each.dtype) for each in (center, scale, steps)]
            self.module = Polynomials(center, scale, steps, terms)
            self._is_real = type(center) is Tensor and not internals.is_transforming()
        return super().bind(constants)


_polynomials = functools.lru_cache(maxsize=64)(_PolynomialState)


def state_of(handle: str) -> ModuleState:
    """The module to which `pack` gave this handle."""
    state = _polynomials(handle) if handle.startswith(_POLYNOMIALS) else _STATES.get(handle)
    if state is None:
        raise RuntimeError(
            "This graph calls Python code of the process that made it. Only moments and "
            "projections with a polynomial basis can be exported to another; otherwise save the "
            "model or its state_dict."
        )
    return state


class Packed(NamedTuple):
    """A module's tensors as one vector, and a handle that is valid while `state` is kept."""

    constants: Tensor
    handle: str
    state: ModuleState | None = None


def _may_close_over(module: nn.Module) -> bool:
    built_in = isinstance(module, CompiledBasis) and module.has_kernels
    return isinstance(module, Basis) and not built_in


@internals.constant_in_graphs
def needs_eager(basis: Basis, device: torch.device) -> bool:
    """Whether gradients must reach tensors outside `basis`, which no compiled graph can name."""
    return _may_close_over(basis) and bool(closure_of(basis, device))


@internals.constant_in_graphs
def _handle_for_graphs(module: nn.Module) -> tuple[str, ...]:
    """A handle that a graph may keep, and then the names of the tensors that go with it."""
    module = internals.unproxied(module)
    if isinstance(module, Basis) and is_polynomial(module):
        return _POLYNOMIALS + module.terms.text, *_DEFINITION
    own = tensors_of(module).items()
    learned = {name for name, _ in module.named_parameters(remove_duplicate=False)}
    names = tuple(k for k, v in own if k in learned or v.requires_grad or v.dtype is torch.float64)
    # It is made even if one is known, since a trace must not differ from the one before.
    state = ModuleState(module, names)
    return _IN_GRAPHS.setdefault((id(module), names, *state.forms), state).handle, *names


def is_recorded() -> bool:
    """Whether a graph is being made, which will run without the Python around its operators."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def pack(module: nn.Module, device: torch.device) -> Packed:
    """`module` as arguments for an operator that runs on `device`."""
    own = tensors_of(module)
    state = None
    closed: tuple[Tensor, ...] = ()
    if is_recorded() or (isinstance(module, Basis) and is_polynomial(module)):
        handle, *names = _handle_for_graphs(module)
    else:
        names = [name for name, tensor in own.items() if is_followed(tensor)]
        if isinstance(module, Basis):
            closed = closure_of(module, device) if _may_close_over(module) else ()
            module = internals.shallow_copy(module, {})
        state = ModuleState(module, tuple(names), closed)
        handle = state.handle
    tensors = [*(own[name] for name in names), *closed]
    parts = [widened(_real(each).reshape(-1)).to(device) for each in tensors]
    empty = torch.empty(0, dtype=torch.float64, device=device)
    return Packed(torch.cat(parts) if parts else empty, handle, state)
