"""A versioned kind of stored thing, and a declared set of fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from torch_mcot._support import archives

Content = dict[str, Any]


@dataclass(frozen=True)
class Format:
    """The `kind`, and the `migrations` from version 1 to 2, from 2 to 3, and so on."""

    kind: str
    migrations: tuple[Callable[[Content], Content], ...] = ()

    @property
    def version(self) -> int:
        """The one that is written."""
        return 1 + len(self.migrations)

    def upgrade(self, content: Content, version: int, source: object) -> Content:
        """`content` of `version`, as today's version would hold it.

        Raises:
            ValueError: It is newer than that, or damaged.
        """
        if version > self.version:
            raise ValueError(
                f"{source} has format version {version}, and this torch_mcot reads up to "
                f"{self.version}. Upgrade torch_mcot to open what a newer one has stored."
            )
        try:
            if version < 1:
                raise ValueError(f"no format has version {version}")
            for migrate in self.migrations[version - 1 :]:
                content = migrate(content)
        except (KeyError, TypeError, ValueError) as error:
            raise archives.damaged(source, self.kind, error) from None
        return content

    def write(self, stream: IO[bytes], arrays: Mapping[str, Any]) -> None:
        """Write `arrays` as an `.npz` archive that holds no code."""
        if any(np.asarray(array).dtype.hasobject for array in arrays.values()):
            raise TypeError(f"A {self.kind} can hold only numbers and text.")
        np.savez(stream, kind=self.kind, format_version=self.version, **arrays)

    def read(self, stream: IO[bytes], source: object) -> dict[str, np.ndarray]:
        """The upgraded arrays of what `write` wrote.

        Raises:
            ValueError: The archive is damaged, of another kind, or of a newer version.
        """
        arrays = archives.read_arrays(stream, source, self.kind)
        try:
            version, kind = int(arrays.pop("format_version")), str(arrays.pop("kind", self.kind))
        except (KeyError, TypeError, ValueError) as error:
            raise archives.damaged(source, self.kind, error) from None
        if kind != self.kind:
            raise ValueError(f"{source} is a {kind}, not a {self.kind}.")
        return self.upgrade(arrays, version, source)

    def save(self, path: archives.PathLike, arrays: Mapping[str, Any]) -> None:
        """`write` to exactly `path`, whole or not at all."""
        with archives.replace(path) as stream:
            self.write(stream, arrays)

    def load(self, path: archives.PathLike) -> dict[str, np.ndarray]:
        """`read` from `path`."""
        with open(path, "rb") as stream:
            return self.read(stream, path)


class Fields:
    """The names in a stored record, each with its type."""

    def __init__(self, **types: Any) -> None:
        self.types = types

    def checked(self, record: Mapping[str, Any]) -> Content:
        """The declared fields of `record`, on their way in or out.

        Raises:
            KeyError: One is missing.
            TypeError: One has another type.
        """
        for name, kind in self.types.items():
            if not isinstance(record[name], kind):
                raise TypeError(f"{name} is of type {type(record[name]).__name__}")
        return {name: record[name] for name in self.types}

    def of(self, holder: object) -> Content:
        """The declared fields, from the attributes of `holder`."""
        return self.checked({name: getattr(holder, name) for name in self.types})
