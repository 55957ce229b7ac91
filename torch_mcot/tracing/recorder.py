"""Run a function on a tiny batch, and build the graph of what it does to one item.

Each storage that depends on the input has a *shadow*: an array with a symbol for each of its
numbers. A view of a tensor is then the same view of the shadow, so views and writes through them
need no rules.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torch_mcot._support.internals import OperatorCall, intercepting
from torch_mcot.tracing import elementwise, reductions, symbols
from torch_mcot.tracing.graph import COMPARISONS, ExpressionGraph, Node
from torch_mcot.tracing.symbols import ITEM_BITS, ITEM_MASK, Array, Untraceable

# Operators that only move the elements of their arguments `_DATA`, or fill in zeros.
_MOVES = {
    *("cat", "stack", "clone", "copy", "repeat", "flip", "roll", "triu", "tril", "diag_embed"),
    *("index", "index_select", "gather", "index_put", "index_copy", "constant_pad_nd"),
}
_DATA = {"self", "tensors", "src", "source", "values"}
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like"),
    *("new_empty", "new_zeros", "new_ones", "new_full"),
}
# Methods that reach a tensor's numbers or its gradient without any operator.
_ESCAPES = {
    *("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "storage", "untyped_storage"),
    *("register_hook", "apply_", "map_", "map2_", "__deepcopy__", "__reduce_ex__", "__set__"),
}
_UNKNOWN = -1


class Trace(NamedTuple):
    """The outputs for one item, as expressions in its inputs. Both are flat."""

    graph: ExpressionGraph
    inputs: list[Node]
    outputs: list[Node]


def record(function: Callable[[Tensor], Tensor], batch: Tensor, batch_ndim: int = 1) -> Trace:
    """Trace `function`, for which the first `batch_ndim` axes count 2 to `ITEM_BITS` items.

    Inference mode must be off: without autograd, a detached tensor looks like any other.

    Raises:
        Exception: `Untraceable`, or whatever the function or a rule raised.
    """
    shape = batch.shape[:batch_ndim]
    count = math.prod(shape)
    recorder = _Recorder()
    inputs = recorder.graph.variables(batch.numel() // count)
    items = 1 << np.arange(count)[:, None]
    indices = np.array([each.index for each in inputs])
    with torch.enable_grad():
        batch = batch.detach().clone().requires_grad_()
        recorder.write(batch, (indices << ITEM_BITS | items).reshape(batch.shape))
        with _EscapeDetector(recorder), intercepting(recorder.run):
            output = function(batch)
        if recorder.has_failed:
            raise Untraceable("The function caught the tracer's exception.")
        result = recorder.read(output).reshape(count, -1)
    if output.shape[:batch_ndim] != shape or output.dtype != torch.float64:
        raise Untraceable("The output has the wrong shape or dtype.")
    if (result & ITEM_MASK & ~items).any() or np.ptp(result >> ITEM_BITS, axis=0).any():
        raise Untraceable("An item's output depends on its place in the batch.")
    for step in _backward_steps(output):
        leaf = getattr(step, "variable", batch)
        if isinstance(step, BackwardCFunction) or (leaf is not batch and recorder.follows(leaf)):
            raise Untraceable("Autograd would not give the derivative of the recorded operations.")
    return Trace(recorder.graph, inputs, symbols.nodes_of(recorder.graph, result[0]))


def _backward_steps(output: Tensor) -> set[Any]:
    pending = [output.grad_fn]
    seen = set()
    while pending:
        step = pending.pop()
        if step is not None and step not in seen:
            seen.add(step)
            pending += [each for each, _ in step.next_functions]
    return seen


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in _tensors(each)]
    return [value] if isinstance(value, Tensor) else []


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class _Recorder:
    """The shadows of one run. It keeps their tensors alive, so that no address is used twice."""

    def __init__(self) -> None:
        self.graph = ExpressionGraph()
        self.has_failed = False
        self._temporaries: dict[int, Tensor] = {}
        self._shadows: dict[int, tuple[Tensor, Array]] = {}

    def follows(self, value: Any) -> bool:
        """Whether `value` holds a tensor that may depend on the input."""
        return any(_address(each) in self._shadows for each in _tensors(value))

    def _view(self, tensor: Tensor) -> Array:
        owner, shadow = self._shadows[_address(tensor)]
        if tensor.dtype != owner.dtype or tensor.is_neg():
            raise Untraceable("Memory is reinterpreted.")
        strides = [8 * each for each in tensor.stride()]
        return np.ndarray(tensor.shape, np.int64, shadow, 8 * int(tensor.storage_offset()), strides)

    def read(self, value: Any) -> Array:
        """The symbols of a tensor or a number."""
        if not self.follows(value):
            numbers = value.numpy(force=True) if isinstance(value, Tensor) else value
            return symbols.constants(self.graph, numbers)
        found = self._view(value).copy()
        if (found == _UNKNOWN).any():
            raise Untraceable("An index depends on the input.")
        if not value.requires_grad and any(
            each.has_slope for each in symbols.nodes_of(self.graph, found)
        ):
            raise Untraceable("A tensor is detached.")
        return found

    def write(self, tensor: Tensor, result: Array | int) -> None:
        """Note that `tensor` now holds `result`."""
        if not tensor.numel():
            return
        if not self.follows(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            shadow = np.zeros(size, np.int64)
            if size > tensor.numel() or 0 in tensor.stride():
                shadow = self.read(tensor.detach().as_strided((size,), (1,), 0))
            self._shadows[_address(tensor)] = tensor, shadow
        self._view(tensor)[...] = result

    def run(self, operation: OperatorCall) -> Any:
        """Carry out one of the function's operations, on the tensors and on their shadows."""
        try:
            return self._run(operation)
        except Exception:
            self.has_failed = True
            raise

    def _run(self, operation: OperatorCall) -> Any:
        name = operation.name
        arguments = operation.arguments
        given = _tensors(list(arguments.values()))
        if operation.is_random:
            raise Untraceable("The function is random.")
        if any(_address(each) not in self._temporaries for each in _tensors(operation.written)):
            raise Untraceable("The function changes a tensor that outlives it.")
        is_followed = name not in _SHAPE_ONLY and self.follows(given)
        if is_followed and not torch.is_grad_enabled():
            raise Untraceable("Autograd is off.")
        result = self._symbolic(operation) if is_followed and not operation.is_view else None
        output = operation.call(arguments)
        known = {_address(each) for each in given if name != "lift_fresh"}
        fresh = [each for each in _tensors(output) if _address(each) not in known]
        self._temporaries.update((_address(each), each) for each in fresh)
        if "empty" in name:  # Stray numbers would become constants.
            output.zero_()
        if result is not None:
            first, *indices = _tensors(output)
            self._require_exact(first, result)
            self.write(first, result)
            for each in indices:
                self.write(each, _UNKNOWN)
        elif is_followed and any(each.numel() for each in fresh):
            raise Untraceable("A view was a copy.")
        return output

    def _require_exact(self, tensor: Tensor, result: Array) -> None:
        """Any dtype holds a mask exactly; all else needs doubles."""
        if tensor.dtype != torch.float64 and not all(
            each.op in COMPARISONS or each.value in (0, 1)
            for each in symbols.nodes_of(self.graph, result)
        ):
            raise Untraceable(f"A result is in {tensor.dtype}.")

    def _symbolic(self, operation: OperatorCall) -> Array:
        name = operation.name.removesuffix("_")
        arguments = operation.arguments
        first = next(iter(arguments.values()))
        options = dict(list(arguments.items())[1:])
        if name == "_to_copy":
            return self.read(first)
        if name == "index_put" and self.follows(options["indices"]):
            return self._masked_write(first, **options)
        if name in _MOVES:
            return self._move(operation)
        if name in reductions.RULES:
            for key, value in options.items():
                options[key] = self.read(value) if isinstance(value, Tensor) else value
            return reductions.RULES[name](self.graph, self.read(first), **options)
        if name not in elementwise.RULES or (name[:7] == "bitwise" and first.dtype != torch.bool):
            raise Untraceable(f"There is no rule for {name}.")
        keys = [key for key, value in options.items() if not isinstance(value, str | None)]

        def rule(x: Node, *others: Node) -> Node:
            return elementwise.RULES[name](x, **(options | dict(zip(keys, others, strict=True))))

        operands = [first, *(options[key] for key in keys)]
        return symbols.each_element(self.graph, rule, *map(self.read, operands))

    def _move(self, operation: OperatorCall) -> Array:
        """Apply the operator to the symbols themselves."""
        arguments = dict(operation.arguments)
        if arguments.get("accumulate") or arguments.get("value"):
            raise Untraceable(f"This {operation.name} does more than move elements.")
        for key, value in arguments.items():
            if key in _DATA:
                moved = [torch.from_numpy(self.read(each)) for each in _tensors(value)]
                arguments[key] = moved[0] if isinstance(value, Tensor) else moved
            elif self.follows(value):
                raise Untraceable("An index depends on the input.")
        return operation.call(arguments).numpy()

    def _masked_write(self, x: Tensor, indices: list, values: Tensor, accumulate: bool) -> Array:
        """`x[mask] = number`."""
        (mask,) = indices
        if accumulate or values.ndim or mask.dtype != torch.bool:
            raise Untraceable("An index depends on the input.")
        spread = self.read(mask).reshape(mask.shape + (1,) * (x.ndim - mask.ndim))
        return symbols.each_element(self.graph, Node.where, spread, self.read(values), self.read(x))


class _EscapeDetector(TorchFunctionMode):
    """Gives the trace up at a tensor method that reads numbers without any operator."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        # Given a list, these read each tensor in it as a number.
        converts = name in ("tensor", "as_tensor", "asarray", "new_tensor")
        suspects = [each for each in args if isinstance(each, list | tuple)] if converts else args
        if (converts or name in _ESCAPES) and self._recorder.follows(suspects):
            self._recorder.has_failed = True
            raise Untraceable(f"{name} takes numbers out of PyTorch.")
        return func(*args, **(kwargs or {}))
