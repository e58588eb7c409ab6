"""Wall time of a batch with one job and with two, on simulated runs. It needs two idle cores.

Usage: python benchmarks/batch.py [RUNS]
"""

import sys
import tempfile
import time
from pathlib import Path

import imhse

SPEED_UP = 1.7


def main(count=48):
    model = imhse.load_model("batch")
    with tempfile.TemporaryDirectory() as scratch:
        runs = [Path(scratch, f"run{seed}.csv") for seed in range(count)]
        for seed, path in enumerate(runs):
            imhse.simulate(model, seed=seed).to_csv(path)
        imhse.estimate(model, runs[0])  # imports count for neither
        seconds, summaries = {}, []
        for jobs in (1, 2):
            start = time.perf_counter()
            summaries.append(imhse.batch(model, runs, Path(scratch, f"jobs{jobs}"), jobs=jobs))
            seconds[jobs] = time.perf_counter() - start
            print(f"{count} runs, --jobs {jobs}: {seconds[jobs]:.2f} s")
        for one, two in zip(*(summary.runs for summary in summaries), strict=True):
            assert one.table.read_bytes() == two.table.read_bytes()
    print(f"two jobs are {seconds[1] / seconds[2]:.2f} times as fast (target: {SPEED_UP})")
    return int(seconds[1] < SPEED_UP * seconds[2])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
