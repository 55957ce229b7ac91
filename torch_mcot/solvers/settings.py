"""The options of a solve, checked once and then passed on as one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from torch_mcot._support import checks
from torch_mcot._support.choices import METHODS
from torch_mcot._support.shards import WHOLE, Shards
from torch_mcot._support.streams import as_seed
from torch_mcot.constraints.weights import WeightFunction, Weights, weight_function
from torch_mcot.optim.step import check_noise
from torch_mcot.problems.starts import Start, as_start
from torch_mcot.running.budget import checked_time_limit

_TOLERANCE = {torch.float64: 1e-4, torch.float32: 2e-3}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `solve` that are neither the problem nor what watches it."""

    method: str = "auto"
    weights: Weights = "fixed"
    start: Start = Start()  # noqa: RUF009
    seed: int = 0
    tolerance: float = _TOLERANCE[torch.float64]
    steps: int | None = None
    time_limit: float | None = None
    search_rounds: int | None = None
    lr: float = 1e-4
    noise: float = 0.0
    noise_decay: str = "sqrt"
    dtype: torch.dtype = torch.float64
    device: torch.device | None = None
    shards: Shards = WHOLE

    @classmethod
    def of(cls, process_group: Any = None, tolerance: Any = None, **options: Any) -> "Settings":
        """From what a user passed to `solve`. Every rank must call this."""
        given = cls(**options, shards=Shards.of(process_group))
        checks.one_of("method", given.method, METHODS)
        weight_function(given.weights)
        noise = check_noise(given.noise, given.noise_decay)
        if given.method != "langevin" and noise:
            raise ValueError('noise belongs to method="langevin". The default solver uses none.')
        dtype = checks.floating_dtype("dtype", given.dtype)
        steps, rounds = given.steps, given.search_rounds
        return replace(
            given,
            start=as_start(given.start),
            seed=as_seed(given.seed, given.shards),
            tolerance=checks.positive(
                "tolerance", _TOLERANCE[dtype] if tolerance is None else tolerance
            ),
            steps=None if steps is None else checks.whole_number("steps", steps, 0),
            time_limit=checked_time_limit(given.time_limit),
            search_rounds=rounds and checks.whole_number("search_rounds", rounds, 0),
            lr=checks.positive("lr", given.lr),
            noise=noise,
            device=None if given.device is None else checks.device(given.device),
        )

    @cached_property
    def weight_function(self) -> WeightFunction | None:
        """None for fixed weights."""
        return weight_function(self.weights)

    @property
    def adaptive(self) -> bool:
        """Whether the weights move."""
        return self.weight_function is not None
