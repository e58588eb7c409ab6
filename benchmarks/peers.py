"""imhse beside a Codac subpaving filter, do-mpc's moving-horizon estimator and filterpy's UKF, on simulated runs.

Usage: python benchmarks/peers.py [PROBLEM ...]

Each estimator has a process of its own. Times are CPU times without imports, and memory is the process's peak. Widths
and errors are medians over rows and states, in units of the span of the trajectories that imhse found to fit the log:
no guaranteed box can be under 1.
"""

import importlib
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from contenders.problem import Problem

CONTENDERS = {
    "imhse": ("with_imhse", {}),
    "Codac, coarse": ("with_codac", {"boxes": 100}),
    "Codac, fine": ("with_codac", {"boxes": 1000}),
    "do-mpc MHE": ("with_do_mpc", {}),
    "filterpy UKF": ("with_filterpy", {}),
}


def simulated_runs():
    import imhse

    batch, digester = (imhse.load_model(name).to_dict() for name in ("batch", "am2"))
    lab = {"outputs": batch["outputs"] | {"S_lab": {"value": "S", "error": "0.02 + 2%"}}}
    uncertain = {"parameters": batch["parameters"] | {"mu_max": [0.3, 0.5], "ks": [4, 6], "gamma": [0.7, 0.9]}}
    wandering = {name: law.replace("mu", "(1 + w) * mu") for name, law in batch["next"].items()}
    disturbed = {"disturbances": {"w": [-0.1, 0.1]}, "next": wandering}
    feed = {"inputs": {"D": {}}, "disturbances": {"S1in": [9.5, 10.5], "S2in": [4.75, 5.25]}}
    feed["simulation"] = digester["simulation"] | {"inputs": {"D": "0.7 + 0.15 * sin(t / 2)"}}
    truth = {"mu_max": 0.37, "ks": 4.6, "gamma": 0.83}
    cases = {
        "batch": (batch, {}),
        "uncertain": (batch | lab | uncertain, {"sample": {"S_lab": 2}, "parameters": truth}),
        "disturbed": (batch | lab | disturbed, {"sample": {"S_lab": 2}}),
        "digester": (digester | feed, {}),
    }
    for name, (spec, settings) in cases.items():
        if name in sys.argv or not sys.argv[1:]:
            run = imhse.simulate(imhse.Model.from_dict(spec), seed=1, **settings)
            errors = {
                name: float(output.error.absolute) + float(output.error.relative) * np.abs(run.log[name])
                for name, output in run.model.outputs.items()
            }
            found = imhse.estimate(run.model, run.log)
            span = [found.fill[name] * (found.upper[name] - found.lower[name]) for name in spec["states"]]
            states = [run.truth[name] for name in spec["states"]]
            yield name, Problem(spec, run.log, errors), np.transpose(states), np.transpose(span)


def measure(module, settings, problem):
    estimate = importlib.import_module(f"contenders.{module}").estimate
    began = time.process_time()
    answer = estimate(problem, **settings)
    seconds = time.process_time() - began
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return answer, seconds, int(peak.split()[1]) / 1024


def main():
    print("| problem | estimator | ms a row | MB | width | rows that hold the truth | error |\n|---|---|" + "--:|" * 5)
    for name, problem, truth, span in simulated_runs():
        for contender, (module, settings) in CONTENDERS.items():
            if problem.continuous and settings.get("boxes", 0) > 100:
                continue  # minutes of work
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                answer, seconds, megabytes = process.submit(measure, module, settings, problem).result()
            width = held = "–"
            if answer.lower is not None:
                width = f"{np.median((answer.upper - answer.lower) / span):.2f}"
                held = f"{np.mean(((answer.lower <= truth) & (truth <= answer.upper)).all(axis=1)):.0%}"
            error = np.median(np.abs(answer.best - truth) / span)
            figures = f"{1e3 * seconds / problem.rows:.2f} | {megabytes:.0f} | {width} | {held} | {error:.2f}"
            print(f"| {name} | {contender} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
