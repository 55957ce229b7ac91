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

import torch_mcot as mcot


def work(rank: int, folder: str, count: int, repeats: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", mcot.ConvergenceWarning)
    dist.init_process_group("gloo", Path(folder, "meeting").as_uri(), rank=rank, world_size=2)
    problem = preset_problem("ball-3d", 100, 9)
    start = mcot.Start(positions=mcot.ParticlePlan(problem, count).positions)

    def per_step(method: str, steps: int, group: object) -> float:
        options = {"method": method, "steps": steps, "search_rounds": 0, "process_group": group}
        times = mcot.solve(problem, count, start=start, **options).history["seconds"]
        return float(np.median(np.diff(times)))

    for method, steps in ("auto", 10), ("langevin", 4):
        pairs = []
        for _ in range(repeats):
            alone = per_step(method, steps, None) if rank == 0 else 0.0
            dist.barrier()
            pairs.append((alone, per_step(method, steps, dist.group.WORLD)))
        if rank == 0:
            one, two = (statistics.median(column) for column in zip(*pairs, strict=True))
            print(f"{method}: {1e3 * one:.0f} ms a step alone, {one / two:.2f} times less on two")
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
