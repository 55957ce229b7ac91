"""What the commands share."""

import argparse
import contextlib
import datetime
import functools
import gc
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torch_mcot import Interrupted, callbacks, plots
from torch_mcot._support import archives, checks
from torch_mcot._support.shards import Shards
from torch_mcot.cli.terminal import is_first_rank, tell

T = TypeVar("T")

_RANK_TIMEOUT = datetime.timedelta(minutes=10)  # After this long without an answer, a rank is lost.


@contextlib.contextmanager
def run_options(
    arguments: argparse.Namespace, sources: list[str], *outputs: str | None
) -> Iterator[dict[str, Any]]:
    """Options for a solve, once its files are known to be writable and any ranks have met."""
    device = checks.device(arguments.device)
    if device.type == "meta":
        raise ValueError("The meta device holds no values, so nothing can be solved on it.")
    options = {"seed": arguments.seed, "checkpoint": arguments.checkpoint, "process_group": None}
    with contextlib.ExitStack() as stack:
        if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ:
            if device.type == "cuda":
                device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
                torch.cuda.set_device(device)
            dist.init_process_group(
                "nccl" if device.type == "cuda" else "gloo", timeout=_RANK_TIMEOUT
            )
            stack.callback(_close_group, options)
            options["process_group"] = dist.group.WORLD
        written = [
            path for path in (arguments.checkpoint, arguments.out, *outputs) if path is not None
        ]
        Shards.of(options["process_group"]).on_first(lambda: check_outputs(sources, written))
        options["device"] = device
        yield options


def _close_group(options: dict[str, Any]) -> None:
    """End the group's threads, which live as long as any reference to the group.

    One that is still freeing a tensor when Python shuts down aborts the process.
    """
    del options["process_group"]
    dist.destroy_process_group()
    gc.collect()


def check_outputs(sources: list[str], paths: list[str]) -> None:
    """Raise unless each of `paths` can be written without overwriting a source or another."""
    seen = {Path(source).resolve() for source in sources if Path(source).exists()}
    for path in paths:
        if Path(path).resolve() in seen:
            raise ValueError(f"{path} is named twice. Each input and output needs its own file.")
        seen.add(Path(path).resolve())
        archives.require_writable(path)


def progress_callbacks(logdir: str | None, **picture: Any) -> list[callbacks.Callback]:
    """A progress bar and, with a `logdir`, TensorBoard, with pictures if Matplotlib is there."""
    if not logdir:
        return [callbacks.ProgressBar()]
    draw = functools.partial(plots.coupling, **picture) if find_spec("matplotlib") else None
    return [callbacks.ProgressBar(), callbacks.TensorBoard(logdir, figure=draw)]


def even_if_interrupted(calculate: Callable[[], T]) -> T:
    """What `calculate` returns or, if it is interrupted, its best result so far."""
    try:
        return calculate()
    except Interrupted as interruption:
        if interruption.result is None:
            raise
        tell("interrupted; the best result so far follows")
        return interruption.result


def show(arguments: argparse.Namespace, summary: Mapping[str, Any]) -> None:
    """Print `summary` on standard output, on the first rank."""
    if not is_first_rank():
        return
    if arguments.json:
        # JSON has no word for NaN or infinity.
        plain = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in summary.items()
        }
        print(json.dumps(plain), flush=True)
        return
    width = max(map(len, summary))
    for name, value in summary.items():
        if not isinstance(value, list):
            text = f"{value:.10g}" if isinstance(value, float) else value
            print(f"{name:<{width}}  {text}", flush=True)
