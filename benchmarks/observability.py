"""The three published observability cases, a 30 by 30 map, and the report of a long run. Data are simulated.

Usage: python benchmarks/observability.py
"""

import sys
import tempfile
import time
from pathlib import Path

import imhse

CASE_SECONDS, MAP_SECONDS, REPORT_MEGABYTES, ROWS = 2, 30, 5, 100_000


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def long_run():
    model = imhse.Model(
        time_unit="s",
        step=1,
        states={"level": {"range": [-5, 5]}, "flow": {"range": [-2, 2]}},
        disturbances={"d": [-0.05, 0.05]},
        next={"level": "0.9 * level + 0.1 * flow", "flow": "0.95 * flow + d"},
        outputs={"y": {"value": "level", "error": 0.02}},
    )
    return imhse.estimate(model, imhse.simulate(model, duration=ROWS - 1).log, effort=0.1)


def main():
    batch, point, met = imhse.load_model("batch"), {"X": 0.15, "S": 4.9}, []
    saturated = imhse.Model.from_dict(batch.to_dict() | {"define": {"mu": "where(S < 2.5, 0.064 * S, 0.16)"}})
    cases = [
        ("3a", batch, point, "observable"),
        ("3b", saturated, point, "continuum"),
        ("3c", "two-solutions", {"x1": 0.5, "x2": 0.3}, "separate-solutions"),
    ]
    for case, model, at, published in cases:
        study, seconds = timed(imhse.observability, model, at, 2)
        print(f"case {case}: {study.verdict} in {seconds:.2f} s of CPU (target: {published}, {CASE_SECONDS} s)")
        met.append(study.verdict == published and seconds < CASE_SECONDS)

    _, seconds = timed(imhse.observability(batch, point, 2).map, "X", "S", points=30, jobs=1)
    print(f"30 by 30 map of case 3a, on one core: {seconds:.1f} s of CPU (target: {MAP_SECONDS} s)")
    met.append(seconds < MAP_SECONDS)

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "report.html")
        _, seconds = timed(long_run().report, path)
        size = path.stat().st_size / 1e6
    print(f"report of {ROWS:,} rows: {size:.2f} MB in {seconds:.1f} s of CPU (target: {REPORT_MEGABYTES} MB)")
    return int(not all(met) or size >= REPORT_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
