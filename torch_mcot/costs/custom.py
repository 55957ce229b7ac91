"""Users' own costs."""

from collections.abc import Callable

from torch import Tensor

from torch_mcot._support.autodiff import call_like, checked_output
from torch_mcot.costs.base import Cost, pair_up
from torch_mcot.costs.pair_functions import pair_values


class _FromFunction(Cost):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}.")
        self.function = function


class Custom(_FromFunction):
    """A differentiable function or module from configurations `(K, M, d)` to costs `(K,)`."""

    def evaluate(self, positions: Tensor) -> Tensor:
        values = call_like(self.function, positions)
        return checked_output("the cost function", values, positions, positions.shape[:1])


class CustomPair(_FromFunction):
    """The sum of `function(x, y)` over pairs, each counted once.

    `function` is symmetric and differentiable, and maps two tensors `(..., d)` to `(...)`. One that
    works along another axis than the last raises a ValueError.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__(function)
        self._tested_shapes: set[tuple[int, ...]] = set()

    def evaluate(self, positions: Tensor) -> Tensor:
        first, second = pair_up(positions)
        return pair_values(self, "the pair function", first, second).sum(1)


def as_cost(given: Cost | Callable[[Tensor], Tensor]) -> Cost:
    """A user's `Cost`, or the `Custom` cost of their function of configurations."""
    if isinstance(given, Cost):
        return given
    if not callable(given) or isinstance(given, type):
        raise TypeError(f"cost must be a Cost or a function of configurations, not {given!r}.")
    return Custom(given)
