"""imhse.fit on NIST's nonlinear regression problems, beside SciPy's local least squares from the same ranges.

    python benchmarks/fitting.py [FOLDER]

FOLDER holds BoxBOD.dat, Misra1a.dat and Rat42.dat of the NIST Statistical Reference Datasets. Each curve is fitted
as a formula in time, as a formula in an input, and as an ODE. Digits are those shared with NIST's certified values.
Coupled ODEs on simulated logs come first, and need no folder.
"""

import re
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import imhse
from imhse.expression import compile_tape, parse, symbol

SATURATION = "b1 * (1 - exp(-b2 * x))", "b2 * (b1 - L)"
LOGISTIC = "b1 / (1 + exp(b2 - b3 * x))", "b3 * L * (1 - L / b1)"
# The curve and its rate, ranges at least 100 times wide, and an error bound above the largest residual.
PROBLEMS = {
    "BoxBOD": (*SATURATION, {"b1": (1, 1000), "b2": (0.01, 10)}, 50),
    "Misra1a": (*SATURATION, {"b1": (10, 10000), "b2": (1e-5, 1e-2)}, 0.3),
    "Rat42": (*LOGISTIC, {"b1": (5, 1000), "b2": (0.1, 20), "b3": (0.005, 1)}, 3),
}
STARTS = 100
# States with their range and first values, parameters, rates, the output, and the simulated run.
COUPLED = {
    "epidemic": (
        {"S": ((0, 1000), (950, 1000)), "I": ((0, 1000), (1, 10))},
        {"b": (0.1, 1), "g": (0.02, 0.5)},
        {"S": "-b * S * I / 1000", "I": "b * S * I / 1000 - g * I"},
        {"value": "I", "error": "2 + 5%"},
        {"duration": 80, "every": 1, "parameters": {"b": 0.35, "g": 0.1}},
    ),
    "pendulum": (
        {"a": ((-4, 4), (-2, 2)), "w": ((-10, 10), (-1, 1))},
        {"g": (2, 15), "c": (0, 0.5)},
        {"a": "w", "w": "-g * sin(a) - c * w"},
        {"value": "sin(a)", "error": 0.03},
        {"duration": 10, "every": 0.1, "initial": {"a": 1.2}},
    ),
    "predators": (
        {"x": ((0, 60), (8, 12)), "y": ((0, 30), (2, 6))},
        {"a": (0.8, 1.4), "b": (0.3, 0.6), "c": (0.3, 0.6), "d": (0.07, 0.15)},
        {"x": "a * x - b * x * y", "y": "d * x * y - c * y"},
        {"value": "x", "error": 0.3},
        {"duration": 25, "every": 0.25},
    ),
}


def digits(found, certified):
    return min(-np.log10(abs(found[name] / value - 1) + 1e-11) for name, value in certified.items())


def statement(form, curve, rate, ranges, error, x, y):
    parts, data = {"parameters": ranges}, {"time": x, "y": y}
    if form == "time":
        curve = re.sub(r"\bx\b", "t", curve)
    elif form == "input":
        parts["inputs"], data = {"x": {}}, {"time": np.arange(len(x)), "x": x, "y": y}
    else:  # the logistic curve's b2 becomes its first value
        parts["parameters"] = {name: pair for name, pair in ranges.items() if name in rate}
        parts |= {
            "states": {"L": {"range": (0, 10000), "initial": 0 if "b2" in rate else (0.1, 50)}},
            "rates": {"L": rate},
        }
        curve, data = "L", {"time": np.r_[0, x], "y": np.r_[np.nan, y]}
    return imhse.Model(outputs={"y": {"value": curve, "error": error}}, **parts), data


def local_successes(curve, ranges, x, y, certified):
    names = [*ranges, "x"]
    tape = compile_tape([parse(curve, {name: symbol(name) for name in names})], names)
    bounds, random = np.array(list(ranges.values())).T, np.random.default_rng(0)

    def residuals(b):
        return tape.values(np.c_[np.tile(b, (len(x), 1)), x])[:, 0] - y

    fits = (least_squares(residuals, random.uniform(*bounds), bounds=bounds, x_scale="jac").x for _ in range(STARTS))
    return sum(digits(dict(zip(ranges, b, strict=True)), certified) > 3 for b in fits)


def coupled():
    print(f"{'plant':10}{'unknowns':>9}{'width / reached':>17}{'gap / cost':>12}{'CPU s':>7}")
    for name, (states, parameters, rates, output, run) in COUPLED.items():
        model = imhse.Model(
            states={x: {"range": whole, "initial": first} for x, (whole, first) in states.items()},
            parameters=parameters,
            rates=rates,
            outputs={"m": output},
        )
        log, start = imhse.simulate(model, seed=1, **run).log, time.process_time()
        result = imhse.fit(model, log)
        seconds, squares = time.process_time() - start, result.least_squares
        ratio = max((one.hi - one.lo) / np.ptp(one.reached) for one in result.parameters.values())
        count = len(parameters) + len(result.runs[0].initial)
        print(f"{name:10}{count:9}{ratio:17.2f}{squares.gap / squares.cost:12.1e}{seconds:7.2f}", flush=True)


def nist(folder):
    print(f"{'problem':9}{'form':7}{'digits':>7}{'certified':>11}{'CPU s':>7}")
    for name, (curve, rate, ranges, error) in PROBLEMS.items():
        path = Path(folder) / f"{name}.dat"
        y, x = np.loadtxt(path, skiprows=60).T
        certified = {line[1]: float(line[2]) for line in re.finditer(r"(b\d) = +\S+ +\S+ +(\S+)", path.read_text())}
        for form in ("time", "input", "ODE"):
            start = time.process_time()
            result = imhse.fit(*statement(form, curve, rate, ranges, error, x, y))
            seconds, best = time.process_time() - start, {key: found.best for key, found in result.parameters.items()}
            if "b2" not in best:
                best["b2"] = np.log(best["b1"] / result.runs[0].initial["L"].best - 1)
            print(
                f"{name:9}{form:7}{digits(best, certified):7.1f}{result.least_squares.certified!s:>11}{seconds:7.2f}",
                flush=True,
            )
        start = time.process_time()
        found = local_successes(curve, ranges, x, y, certified)
        seconds = (time.process_time() - start) / STARTS
        print(f"{name:9}SciPy finds it from {found} of {STARTS} random starts, {seconds:.3f} s each, without proof")


if __name__ == "__main__":
    coupled()
    if sys.argv[1:]:
        nist(sys.argv[1])
