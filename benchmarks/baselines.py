"""Case 1 of Valdés-González 2002, a simulated batch fermentation, under every method.

    python benchmarks/baselines.py published     cases 1a to 1f with least-squares and the published settings
    python benchmarks/baselines.py comparison    error and coverage over many seeds, with and without an upset

The noise is uniform within the model's bounds, and times are CPU times. In the comparison every method has its
defaults and a window of 2 h. A reading comes every 0.5 h, which gives a window the 2n + 1 that the source asks for;
--every 0.1 is its own rate, and about six times the work.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import imhse
from imhse.baselines import impossible

BATCH = imhse.load_model("batch")
_TABLE = BATCH.to_dict()
LAB = imhse.Model.from_dict(_TABLE | {"outputs": _TABLE["outputs"] | {"S_lab": {"value": "S", "error": "0.02 + 2%"}}})
CASES = {
    "1a no noise": (BATCH, {"noise": "none"}),
    "1b 3% noise": (BATCH, {}),
    "1c substrate halved at 10 h": (BATCH, {"upsets": "S scale 0.5 at 10"}),
    "1d mu_max -40% from 14 to 20 h": (BATCH, {"upsets": "mu_max scale 0.6 at 14 until 20"}),
    "1e lab; substrate halved at 15 h": (LAB, {"upsets": "S scale 0.5 at 15", "sample": {"S_lab": 2}}),
    "1f lab; biomass -40% at 15 h": (LAB, {"upsets": "X scale 0.6 at 15", "sample": {"S_lab": 2}}),
}
PUBLISHED = {"horizon": 2, "precision": 1e-3, "alpha": 0.3, "tau": 0.05, "delta": 0.1}
METHODS = ("set-membership", "least-squares", "ekf", "local-mhe", "ukf", "particle", "high-gain-ekf")
COMPARED = ("1b 3% noise", "1c substrate halved at 10 h")
SCORED_FROM = 12  # h: one window after the upset


def timed(case, method, seed, every=None, **options):
    model, settings = CASES[case]
    run = imhse.simulate(model, seed=seed, every=every, **settings)
    began = time.process_time()
    result = imhse.estimate(model, run.log, method=method, **options)
    return run.truth, result, time.process_time() - began


def published():
    print(
        "| case | seconds | RMS error of X | of S | fall-backs | unfinished searches | median I_ND |\n|---|"
        + "--:|" * 6
    )
    for case in CASES:
        truth, result, seconds = timed(case, "least-squares", 0, **PUBLISHED)
        full = result.time >= PUBLISHED["horizon"]
        errors = " | ".join(f"{np.sqrt(np.mean((result.best[name] - truth[name])[full] ** 2)):.2g}" for name in "XS")
        counts = f"{result.extra['fallback'].sum()} | {sum(map(bool, np.array(result.message)[full]))}"
        print(f"| {case} | {seconds:.2f} | {errors} | {counts} | {np.median(result.extra['fit_discernibility']):.3f} |")


def spread(result, name):
    """The interval that a user of the method would quote."""
    if result.method == "set-membership":
        return result.lower[name], result.upper[name]
    if result.method == "least-squares":
        return result.extra[f"{name}_fit_min"], result.extra[f"{name}_fit_max"]
    return result.best[name] + 2 * np.outer([-1, 1], result.extra[f"{name}_sd"])


def trial(task):
    """For each method: the RMS error of X and S, coverage, width of S, share of impossible estimates, seconds."""
    case, seed, every = task
    runs, scores = (
        [timed(case, method, seed, every, horizon=None if method == METHODS[0] else 2) for method in METHODS],
        [],
    )
    for truth, result, seconds in runs:
        rows = result.time >= SCORED_FROM
        errors = [np.sqrt(np.mean((result.best[name] - truth[name])[rows] ** 2)) for name in "XS"]
        ends = {name: spread(result, name) for name in "XS"}
        covered = [(low <= truth[name]) & (truth[name] <= high) for name, (low, high) in ends.items()]
        ruled_out = np.any(list(impossible(runs[0][1], result).values()), axis=0)
        width = np.diff(ends["S"], axis=0)[0, rows].mean()
        scores.append([*errors, np.mean(covered, axis=0)[rows].mean(), width, ruled_out[rows].mean(), seconds])
    return scores


def comparison(seeds, every, jobs):
    with ProcessPoolExecutor(jobs) as pool:
        scores = np.reshape(
            list(pool.map(trial, product(COMPARED, range(seeds), [every]))), (len(COMPARED), seeds, len(METHODS), -1)
        )
    for case, table in zip(COMPARED, scores, strict=True):
        print(f"\nCase {case}: a reading every {every} h; means over {seeds} seeds, from {SCORED_FROM} h on.")
        print("A filter's interval is 2 deviations each way. Wins are seeds with less error in S than set-membership.")
        print("\n| method | RMS error of X | of S | coverage | width for S | impossible | wins | seconds |")
        print("|---|" + "--:|" * 7)
        means, wins = table.mean(axis=0), (table[:, :, 1] < table[:, :1, 1]).sum(axis=0)
        for method, (x, s, coverage, width, ruled_out, seconds), won in zip(METHODS, means, wins, strict=True):
            cells = f"{x:.2g} | {s:.2g} | {coverage:.1%} | {width:.2g} | {ruled_out:.1%} | {won} | {seconds:.2f}"
            print(f"| {method} | {cells} |")
        print()
        for column, quality in ((0, "Less error in X"), (1, "Less error in S"), (3, "Narrower"), (5, "Faster")):
            better = [method for method, mean in zip(METHODS, means, strict=True) if mean[column] < means[0, column]]
            print(f"{quality} than set-membership: {', '.join(better) or 'none'}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["published", "comparison"], help="by default both")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--every", type=float, default=0.5, help="hours between readings in the comparison")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    arguments = parser.parse_args()
    if arguments.part != "comparison":
        published()
    if arguments.part != "published":
        comparison(arguments.seeds, arguments.every, arguments.jobs)
