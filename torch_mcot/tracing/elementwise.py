"""PyTorch's elementwise operators on scalar nodes.

Each rule has the name of an ATen operator and takes its arguments: the first by position and the
others by name. Numbers arrive as nodes.
"""

import math
from collections.abc import Callable

from torch_mcot.tracing.graph import Node

_LARGEST_PRODUCT = 64  # Higher whole powers would round more as products than through `pow`.


def power(x: Node, exponent: Node) -> Node:
    """`x ** exponent`, by products or a root where the exponent allows."""
    n = exponent.value
    if n is None or not (abs(n) == 0.5 or (n.is_integer() and abs(n) <= _LARGEST_PRODUCT)):
        if x.value is not None and x.value > 0:
            return (exponent * math.log(x.value)).apply("exp")
        return x.apply("pow", exponent)
    if abs(n) == 0.5:
        return x.apply("sqrt") if n > 0 else 1 / x.apply("sqrt")
    result = x.graph.constant(1)
    base = x if n > 0 else 1 / x
    for digit in f"{int(abs(n)):b}":
        result = result * result * base if digit == "1" else result * result
    return result


def norm(terms: list[Node]) -> Node:
    """The Euclidean norm, whose slope at the origin is zero."""
    root = sum((each * each for each in terms), terms[0].graph.zero).apply("sqrt")
    return root.apply("norm", *terms)


def maximum(x: Node, other: Node) -> Node:
    """The larger of the two. In a tie each has half of the derivative."""
    return (x < other).where(other, (other < x).where(x, (x + other) * 0.5))


def _minimum(x: Node, other: Node) -> Node:
    return (x < other).where(x, (other < x).where(other, (x + other) * 0.5))


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    # A NaN in a bound spreads, as one in `x` does.
    if min is not None:
        x = (x < min).where(min, min.apply("equal", min).where(x, min))
    if max is not None:
        x = (x > max).where(max, max.apply("equal", max).where(x, max))
    return x


def _sigmoid(x: Node) -> Node:
    # The slope of the quotient would be NaN where the exponential overflows.
    return 1 / (1 + (-(x < -700).where(-700, x)).apply("exp"))


def _softplus(x: Node, beta: Node, threshold: Node) -> Node:
    is_linear = x * beta > threshold
    return is_linear.where(x, is_linear.where(0, x * beta).apply("exp").apply("log1p") / beta)


def _elu(x: Node, alpha: Node, scale: Node, input_scale: Node) -> Node:
    negative = ((x > 0).where(0, x) * input_scale).apply("expm1")
    return (x > 0).where(x * scale, negative * (alpha * scale))


def _gelu(x: Node, approximate: str) -> Node:
    if approximate == "tanh":
        inner = (x + x * x * x * 0.044715) * math.sqrt(2 / math.pi)
        return x * 0.5 * (1 + inner.apply("tanh"))
    return x * 0.5 * (1 + (x * math.sqrt(0.5)).apply("erf"))


def _not(x: Node) -> Node:
    return x.apply("equal", 0)


def _and(x: Node, other: Node) -> Node:
    return _not(_not(x) + _not(other))


def _or(x: Node, other: Node) -> Node:
    return _not(_not(x) * _not(other))


def _primitive(name: str) -> Callable[[Node], Node]:
    return lambda x: x.apply(name)


_PRIMITIVES = "neg abs floor sqrt exp expm1 log log1p sin cos tanh asin acos erf erfc"

RULES: dict[str, Callable[..., Node]] = {
    **{name: _primitive(name) for name in _PRIMITIVES.split()},
    "add": lambda x, other, alpha: x + other * alpha,
    "sub": lambda x, other, alpha: x - other * alpha,
    "rsub": lambda x, other, alpha: other - x * alpha,
    "mul": lambda x, other: x * other,
    "div": lambda x, other: x / other,
    "addcmul": lambda x, tensor1, tensor2, value: x + value * tensor1 * tensor2,
    "addcdiv": lambda x, tensor1, tensor2, value: x + value * tensor1 / tensor2,
    "lerp": lambda x, end, weight: x + weight * (end - x),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": power,
    "hypot": lambda x, other: norm([x, other]),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "atan": lambda x: x.apply("atan2", 1),
    "atan2": lambda x, other: x.apply("atan2", other),
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) * 0.5,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) * 0.5,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "elu": _elu,
    "gelu": _gelu,
    "relu": lambda x: (x <= 0).where(0, x),
    "leaky_relu": lambda x, negative_slope: (x > 0).where(x, x * negative_slope),
    "hardtanh": lambda x, min_val, max_val: (x <= min_val).where(
        min_val, (x >= max_val).where(max_val, x)
    ),
    "ceil": lambda x: -(-x).apply("floor"),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    **dict.fromkeys(("clamp", "clamp_min", "clamp_max"), _clamp),
    "maximum": maximum,
    "minimum": _minimum,
    "lt": lambda x, other: x < other,
    "le": lambda x, other: x <= other,
    "gt": lambda x, other: x > other,
    "ge": lambda x, other: x >= other,
    "eq": lambda x, other: x.apply("equal", other),
    "ne": lambda x, other: _not(x.apply("equal", other)),
    "logical_not": _not,
    **dict.fromkeys(("logical_and", "bitwise_and"), _and),
    **dict.fromkeys(("logical_or", "bitwise_or"), _or),
    "bitwise_not": _not,
    "where": lambda condition, self, other: condition.where(self, other),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "fill": lambda x, value: value,
    "zero": lambda x: x.graph.zero,
}
