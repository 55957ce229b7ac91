"""Files that are written whole or not at all, and `.npz` archives that hold no code."""

import contextlib
import errno
import glob
import os
import shutil
import threading
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

PathLike = str | os.PathLike[str]


def _partial(path: Path) -> Path:
    """Where this thread of this process writes, until the file is complete."""
    return path.with_name(f".{path.name}.{threading.get_native_id()}.{os.getpid()}.partial")


def require_writable(path: PathLike) -> None:
    """Raise an OSError if `replace(path)` could not begin. The file is not touched."""
    target = Path(path).resolve()
    try:
        if target.exists() and not target.is_file():
            raise OSError(errno.EISDIR, "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "it is read-only")
        _partial(target).touch()
        _partial(target).unlink()
    except OSError as error:
        cause = error.strerror if target.parent.is_dir() else "its folder does not exist"
        raise type(error)(f"Cannot write {path}: {cause}.") from None


def _inherit_access(old: Path, new: Path) -> None:
    """Give `new` the owner, group and mode of `old`, if that exists and as far as we may."""
    with contextlib.suppress(OSError):
        status = old.stat()
        for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(new, owner, status.st_gid)
        shutil.copymode(old, new)


@contextlib.contextmanager
def replace(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream that takes the place of `path` once it is complete and on disk."""
    require_writable(path)
    target = Path(path).resolve()
    for stale in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        owner = stale.suffixes[-2][1:]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            stale.unlink(missing_ok=True)
    partial = _partial(target)
    try:
        with open(partial, "wb") as stream:
            _inherit_access(target, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier version is unchanged."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def read_arrays(stream: IO[bytes], source: object, kind: str) -> dict[str, np.ndarray]:
    """The arrays of an archive.

    Raises:
        ValueError: It is damaged, or holds pickles.
    """
    try:
        with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            return {name: np.asarray(archive[name]) for name in archive.files}
    except (
        ValueError,
        TypeError,
        KeyError,
        OSError,
        EOFError,
        RuntimeError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise damaged(source, kind, error) from None


def under(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays whose names start with `prefix`, without it."""
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `under`."""
    return {prefix + name: array for name, array in arrays.items()}


def damaged(path: object, kind: str, cause: Exception) -> ValueError:
    """The error for a file that cannot be read as a `kind`."""
    detail = f"{cause} is missing" if isinstance(cause, KeyError) else cause
    return ValueError(f"{path} is damaged or not a torch_mcot {kind} ({detail}).")
