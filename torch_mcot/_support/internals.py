"""The private parts of PyTorch that the library uses.

Each function of PyTorch's has a public substitute for when it is gone. The tables of `nn.Module`
and the names of dispatch keys have none.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

Function = TypeVar("Function", bound=Callable[..., Any])
Module = TypeVar("Module", bound=nn.Module)

TRANSFORMS_KEY = "FuncTorchDynamicLayerFrontMode"
"""The dispatch key at which `torch.func` transforms meet an operator."""

_INTERCEPTING = threading.RLock()


def _find(path: str, fallback: Any) -> Any:
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return fallback if found is None else found


class _OldStyleFunction(torch.autograd.Function):
    """It has no `setup_context`, so `torch.func` refuses it."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _probe_for_transforms() -> bool:
    try:
        _OldStyleFunction.apply()
    except RuntimeError:
        return True
    return False


def _lacks_memory(tensor: Tensor) -> bool:
    try:
        tensor.data_ptr()
    except RuntimeError:  # A wrapper has no memory of its own.
        return True
    return False


is_transforming: Callable[[], bool] = _find(
    "_C._are_functorch_transforms_active", _probe_for_transforms
)
"""Whether a `torch.func` transform is at work."""

is_wrapped: Callable[[Tensor], bool] = _find(
    "_C._functorch.is_functorch_wrapped_tensor", _lacks_memory
)
"""Whether such a transform follows a tensor."""

not_compiled: Callable[[Any], Any] = _find("_disable_dynamo", torch.compiler.disable)
"""`torch.compiler.disable`, without the seconds that importing the compiler takes."""

forward_mode_enabled: Callable[[], Any] = functools.partial(
    _find("autograd.forward_ad._set_fwd_grad_enabled", contextlib.nullcontext), True
)
"""A context in which forward mode works, even within the `jvp` of an `autograd.Function`."""

below_autograd: Callable[[], Any] = _find("_C._AutoDispatchBelowAutograd", torch.inference_mode)
"""A context in which operators skip their derivative rules."""

is_looped: Callable[[Tensor], bool] = _find("_C._functorch.is_legacy_batchedtensor", _lacks_memory)
"""Whether a tensor is a stack of gradients, as in `jacobian(..., vectorize=True)`."""


def in_forward_mode() -> bool:
    """Whether a level of forward-mode differentiation is open. If that cannot be told, yes."""
    return getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


def outside_of_looping() -> contextlib.AbstractContextManager:
    """A context in which `jacobian(..., vectorize=True)` does not forbid seeded random numbers."""
    try:
        key = torch._C._parse_dispatch_key("VmapMode")
        return torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(key))  # type: ignore[arg-type]
    except (AttributeError, TypeError):
        return contextlib.nullcontext()


def constant_in_graphs(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def unproxied(module: nn.Module) -> nn.Module:
    """`module` itself, where `torch.export` has put a proxy that dies with its tracer."""
    proxy = _find("fx.experimental.proxy_tensor._AttrProxy", ())
    given: Any = module
    return given.get_base() if isinstance(module, proxy) else module


NATIVE_LIBRARY: str | None = _find("_C.__file__", None)
"""A library that links PyTorch's OpenMP runtime, if it has one."""


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether a hook may change what calling `module` gives. If that cannot be told, yes."""
    own = vars(module)
    return bool(own.get("_forward_hooks", True) or own.get("_forward_pre_hooks", True))


def buffer_table(module: nn.Module) -> dict[str, Any]:
    """The dict of the module's own buffers. Writing to it runs no hook or override."""
    return module._buffers


def shallow_copy(module: Module, tensors: dict[str, Tensor], prefix: str = "") -> Module:
    """A copy of `module` and its children that shares all but the named `tensors` with them."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module))
    for table in ("_parameters", "_buffers"):
        items = vars(module)[table].items()
        vars(copy)[table] = {name: tensors.get(prefix + name, each) for name, each in items}
    vars(copy)["_modules"] = {
        name: child if child is None else shallow_copy(child, tensors, f"{prefix}{name}.")
        for name, child in module._modules.items()
    }
    return copy


class OperatorCall(NamedTuple):
    """One call of an operator, below autograd.

    Attributes:
        name: As `add_` for ATen's; any other keeps its namespace.
        arguments: All of them, by name and in order.
        written: The arguments whose elements it changes.
        is_view: Whether it only gives, or makes its argument, another view of the same memory.
        call: Runs the operator on such arguments.
    """

    name: str
    arguments: dict[str, Any]
    written: list[Any]
    is_view: bool
    is_random: bool
    call: Callable[[dict[str, Any]], Any]


def _operation(operator: Any, args: tuple, kwargs: dict[str, Any]) -> OperatorCall:
    declared = operator._schema.arguments
    tags = operator.tags
    name = operator._schema.name.removeprefix("aten::")
    names = [each.name for each in declared[: len(args)]]
    arguments = dict(zip(names, args, strict=True))
    for each in declared[len(args) :]:
        arguments[each.name] = kwargs.get(each.name, each.default_value)
    written = [arguments[a.name] for a in declared if a.alias_info and a.alias_info.is_write]
    reshapes = name in ("squeeze_", "unsqueeze_", "transpose_", "t_")
    is_view = operator.is_view or reshapes or name == "_unsafe_view"

    def call(given: dict[str, Any]) -> Any:
        return operator(*(given[key] for key in names), **{key: given[key] for key in kwargs})

    is_random = torch.Tag.nondeterministic_seeded in tags
    return OperatorCall(name, arguments, written, is_view, is_random, call)


@contextlib.contextmanager
def intercepting(handler: Callable[[OperatorCall], Any]) -> Iterator[None]:
    """Inside this context, `handler` carries out every operator of this thread.

    Raises:
        NotImplementedError: This PyTorch has no way to do that.
    """
    base = _find("utils._python_dispatch.TorchDispatchMode", None)
    if base is None:
        raise NotImplementedError("PyTorch's operators cannot be intercepted.")

    def dispatch(self: Any, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return handler(_operation(operator, args, kwargs or {}))

    # Hiding the handler from the compiler would import that, which takes seconds.
    members = {"__torch_dispatch__": dispatch, "_should_skip_dynamo": staticmethod(lambda: False)}
    # Both contexts save and restore PyTorch's globals, so threads must not overlap in them.
    with _INTERCEPTING, contextlib.ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(type("Interceptor", (base,), members)())
        yield
