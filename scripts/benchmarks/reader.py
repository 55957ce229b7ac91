"""Show that reading a sample file takes time and memory in proportion to its rows.

Run `python scripts/benchmarks/reader.py`. With ten times the rows, both ratios should be near 10.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from torch_mcot.tables.samples import read_samples

SIZES = (100_000, 1_000_000)


def measure(path: Path, rows: int) -> tuple[float, float]:
    """Return the processor seconds and the peak megabytes for `rows` weighted points in 3D."""
    table = np.random.default_rng(0).random((rows, 4))
    np.savetxt(path, table, fmt="%.8f", delimiter=",", header="x,y,z,weight", comments="")
    start = time.process_time()
    read_samples(path)
    seconds = time.process_time() - start
    # Tracing slows every allocation, so memory gets a run of its own.
    tracemalloc.start()
    read_samples(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = [measure(Path(folder, "samples.csv"), rows) for rows in SIZES]
    for rows, (seconds, megabytes) in zip(SIZES, results, strict=True):
        print(f"{rows:>9,} rows: {seconds:5.2f} s, {megabytes:4.0f} MB")
    time_ratio, memory_ratio = np.divide(results[1], results[0])
    print(f"ratio: {time_ratio:.1f} in time, {memory_ratio:.1f} in memory")


if __name__ == "__main__":
    main()
