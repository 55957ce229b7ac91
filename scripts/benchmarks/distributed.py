"""Time a step on one and on two single-threaded ranks, at M = 100."""

import argparse
import statistics
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from measuring import preset_problem
from torch import Tensor

import torch_mcot as mcot


def work(rank: int, folder: str, count: int, repeats: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", mcot.ConvergenceWarning)
    dist.init_process_group("gloo", Path(folder, "meeting").as_uri(), rank=rank, world_size=2)
    problem = preset_problem("ball-3d", 100, 9)
    positions = mcot.ParticlePlan(problem, count).positions

    def per_step(method: str, steps: int, start: Tensor, group: object = None) -> float:
        options = {"method": method, "steps": steps, "search_rounds": 0, "process_group": group}
        result = mcot.solve(problem, len(start), start=mcot.Start(positions=start), **options)
        return float(np.median(np.diff(result.history["seconds"])))

    for method, steps in ("auto", 20), ("langevin", 4):
        rounds = []
        for _ in range(repeats):
            alone = per_step(method, steps, positions) if rank == 0 else 0.0
            dist.barrier()
            together = per_step(method, steps, positions, dist.group.WORLD)
            # What the machine allows: both cores busy with half of the plan, and no messages.
            apart = per_step(method, steps, positions[rank::2])
            dist.barrier()
            rounds.append((alone, alone / together, alone / apart))
        if rank == 0:
            alone, gain, ceiling = map(statistics.median, zip(*rounds, strict=True))
            print(
                f"{method}: {1e3 * alone:.0f} ms a step alone, {gain:.2f} times less on two ranks, "
                f"{ceiling:.2f} times less for two unconnected halves"
            )
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=4000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (folder, options.particles, options.repeats), nprocs=2)


if __name__ == "__main__":
    main()
