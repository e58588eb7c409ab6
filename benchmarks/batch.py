"""Wall time of a batch with one job and with two, on simulated runs. It needs two idle cores.

Usage: python benchmarks/batch.py [RUNS]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import imhse

SPEED_UP = 1.7


def main(count=200):
    model = imhse.load_model("batch")
    with tempfile.TemporaryDirectory() as scratch:
        runs = [Path(scratch, f"run{seed}.csv") for seed in range(count)]
        for seed, path in enumerate(runs):
            imhse.simulate(model, seed=seed).to_csv(path)
        imhse.estimate(model, runs[0])  # imports count for neither
        seconds, summaries = {}, []
        for jobs in (1, 2):
            start, before = time.perf_counter(), os.times()
            summaries.append(imhse.batch(model, runs, Path(scratch, f"jobs{jobs}"), jobs=jobs))
            seconds[jobs] = time.perf_counter() - start
            user, system, *workers = (now - then for now, then in zip(os.times()[:4], before[:4], strict=True))
            cpu = f"CPU {user + system:.2f} s in this process, {sum(workers):.2f} s in workers"
            print(f"{count} runs, --jobs {jobs}: {seconds[jobs]:.2f} s ({cpu})")
        for one, two in zip(*(summary.runs for summary in summaries), strict=True):
            assert one.table.read_bytes() == two.table.read_bytes()
    print(f"two jobs are {seconds[1] / seconds[2]:.2f} times as fast (target: {SPEED_UP})")
    return int(seconds[1] < SPEED_UP * seconds[2])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
