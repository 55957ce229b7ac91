"""Lets a pickle import the modules that `migrations.MOVED` says are gone."""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from torch_mcot._formats.migrations import MOVED, locate


def _names_in(module: str) -> dict[str, str]:
    prefix = module.removeprefix("torch_mcot.") + ":"
    return {old.removeprefix(prefix): new for old, new in MOVED.items() if old.startswith(prefix)}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("torch_mcot.") and _names_in(name)
        return ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update({name: locate(new) for name, new in _names_in(module.__name__).items()})


def install() -> None:
    """Have Python ask here last, for what no file provides."""
    sys.meta_path.append(_OldPaths())
