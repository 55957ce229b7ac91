"""Communication between ranks. Every sum over particles passes through `Shards`."""

import os
import pickle
import re
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

# Gloo and NCCL have no type of error for a peer that is gone, only these words.
_LOST = re.compile(
    r"connection (closed|reset|refused|timed out)|broken pipe|timed? ?out|(read|write) error"
    r"|socket (closed|unexpectedly)|remote process exited|ncclRemoteError|was aborted",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Shards:
    """A division of the particles among the ranks of a process group; by default, no division."""

    rank: int = 0
    count: int = 1
    group: Any = None

    @classmethod
    def of(cls, group: Any) -> "Shards":
        """The division over a `torch.distributed` process group, or none for None."""
        if group is None:
            return cls()
        return cls(dist.get_rank(group), dist.get_world_size(group), group)

    def part(self, size: int) -> slice:
        """This rank's rows among `size`."""
        return slice(size * self.rank // self.count, size * (self.rank + 1) // self.count)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over ranks, the same on each. It may overwrite `tensor`."""
        return self._reduce(tensor, "SUM")

    def max(self, tensor: Tensor) -> Tensor:
        """The elementwise maximum over ranks. It may overwrite `tensor`."""
        return self._reduce(tensor, "MAX")

    def gather(self, rows: Tensor, size: int) -> Tensor:
        """All `size` rows on every rank, from each rank's `part`."""
        if self.count == 1:
            return rows
        whole = rows.new_zeros((size, *rows.shape[1:]))
        whole[self.part(size)] = rows
        return self.sum(whole)

    def on_first(self, function: Callable[[], T]) -> T:
        """Call `function` on rank 0 alone. Every rank gets its value, or its error."""
        if self.count == 1:
            return function()
        value_and_error: list[Any] = [None, None]
        failure = None
        if self.rank == 0:
            try:
                value_and_error[0] = function()
            except Exception as error:
                failure = error
                value_and_error[1] = _portable(error, 0)
        first = dist.get_global_rank(self.group, 0)
        self._communicate(dist.broadcast_object_list, value_and_error, first, self.group)
        if value_and_error[1] is not None:
            raise failure or value_and_error[1]
        return value_and_error[0]

    def on_all(self, function: Callable[[], T]) -> T:
        """Call `function` on every rank. Each gets its own value, unless any has an error."""
        try:
            value = function()
        except Exception as error:
            self.from_all(_portable(error, self.rank))
            raise
        for failure in self.from_all(None):
            if failure is not None:
                raise failure
        return value

    def from_all(self, value: T) -> list[T]:
        """The `value` of each rank."""
        values = [value] * self.count
        if self.count > 1:
            self._communicate(dist.all_gather_object, values, value, self.group)
        return values

    def neighbours(self) -> int:
        """How many ranks run on this machine: of the group, or else of the `torchrun` job."""
        launched = os.environ.get("LOCAL_WORLD_SIZE", "")
        host = socket.gethostname()
        return max(self.from_all(host).count(host), int(launched) if launched.isdigit() else 1)

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self.count > 1:
            tensor = tensor.contiguous()
            self._communicate(
                dist.all_reduce, tensor, getattr(dist.ReduceOp, operation), self.group
            )
        return tensor

    def _communicate(self, collective: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        try:
            collective(*arguments, **options)
        except RuntimeError as error:
            if not (isinstance(error, dist.DistNetworkError) or _LOST.search(str(error))):
                raise
            raise ConnectionError(
                f"Rank {self.rank} lost contact with another rank, which has probably stopped. "
                f"Start again to resume from the checkpoint, if there is one. ({error})"
            ) from error


def _portable(error: Exception, rank: int) -> Exception:
    """`error` if it can be pickled for other ranks, and otherwise its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Rank {rank} failed with {error!r}.")


WHOLE = Shards()
