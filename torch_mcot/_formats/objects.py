"""Objects that are pickled whole, as `torch.save` does."""

from typing import Any, ClassVar

from torch_mcot._formats.format import Format


class Versioned:
    """Adds the version of `_format` to a pickle, and migrates older ones. List it first."""

    _format: ClassVar[Format]

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return state | {"format_version": self._format.version}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rest = dict(state)
        version = rest.pop("format_version", 1)
        upgraded = self._format.upgrade(rest, version, f"This {type(self).__name__}")
        getattr(super(), "__setstate__", vars(self).update)(upgraded)
