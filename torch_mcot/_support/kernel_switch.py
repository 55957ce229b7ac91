"""Turns the compiled kernels off, with one warning, when Numba fails."""

import warnings
from collections.abc import Callable


class KernelSwitch:
    """Whether this process uses the compiled kernels. The first fault of Numba turns them off.

    Attributes:
        self_test: Raises unless a small kernel compiles and is right. `kernels` provides it.
    """

    def __init__(self) -> None:
        self.self_test: Callable[[], None] | None = None
        self._breakdown: Exception | None = None
        self._fault: dict[str, object] = {}  # `setdefault` lets exactly one thread be the first.

    def break_down(self, error: Exception) -> None:
        """Note that nothing can be compiled. The warning waits for a call that wants a kernel."""
        self._breakdown = self._breakdown or error

    def turn_off(self, error: Exception) -> None:
        """Send all later calls to their PyTorch code, and warn if that is new."""
        ticket = object()
        if self._fault.setdefault("first", ticket) is ticket:
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            warnings.warn(
                f"torch_mcot cannot use its Numba kernels ({cause}). It goes on in plain PyTorch, "
                "which is slower. For full speed, unset NUMBA_DISABLE_JIT or install another "
                "version of Numba.",
                RuntimeWarning,
                stacklevel=2,
            )

    def can_compile(self) -> bool:
        """Whether Numba works at all. If so, a kernel may still be called after another failed."""
        if (self_test := self.self_test) is not None and self._breakdown is None:
            try:
                self_test()
            except Exception as error:
                self.break_down(error)
            self.self_test = None
        if self._breakdown is not None:
            self.turn_off(self._breakdown)
        return self._breakdown is None

    def is_on(self) -> bool:
        """Whether Numba works, and every kernel so far has compiled."""
        return self.can_compile() and not self._fault


kernel_switch = KernelSwitch()
