"""The instruction set of the interpreter. `llvm/instructions.py` generates its machine code."""

from numpy import ndarray

TILE = 64  # Enough points to hide the decoding, and few enough to keep 64 registers in cache.

# An operand is an offset into the work array, plus its kind in the two spare bits. A uniform one
# is a single vector for all points. The last two move with the points of the current pair.
UNIFORM, FIXED, FIRST, SECOND = range(4)

_NAMES = (
    "copy neg add sub mul div mul_add mul_sub sub_mul mul_or_zero inverse_or_zero less less_equal "
    "equal where abs floor sqrt exp expm1 log log1p pow sin cos tanh atan2 asin acos erf erfc"
)
OPCODES = {name: opcode for opcode, name in enumerate(_NAMES.split())}


def execute(code: ndarray, work: ndarray, origin: int, first: int, second: int) -> None:
    """Run `code (I, 5)` on `work[origin:]`. A row is an opcode, a target and three operands.

    Operands of the kinds `FIRST` and `SECOND` lie `first` and `second` numbers further on.
    """
    # A trace is run once before it is trusted, so this gives it up in favour of PyTorch.
    raise NotImplementedError("The interpreter of traces needs Numba.")


def strided_copy(
    target: ndarray, to: int, step: int, source: ndarray, at: int, stride: int, count: int
) -> None:
    """Copy `count` numbers between flat arrays."""
    for i in range(count):
        target[to + i * step] = source[at + i * stride]
