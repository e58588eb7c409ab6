"""Random models with a true trajectory, simulated from the same text without any of imhse: steps in mpmath, ODEs
by Runge-Kutta.

Noise, disturbances, parameters and first states often sit right on their bounds. Run this file for a long trial:
``python tests/random_plants.py ROWS [FIRST_SEED]``.
"""

import math
import random
import re
import sys
from dataclasses import dataclass

import mpmath
import numpy as np

import imhse

mp = mpmath.mp.clone()
mp.dps = 40
FUNCTIONS = {name: getattr(mp, name) for name in ("sqrt", "exp", "log", "sin", "cos", "atan", "tanh")}
FUNCTIONS |= {"where": lambda condition, a, b: a if condition else b, "number": mp.mpf}
FLOAT_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "atan", "tanh")}
SMOOTH_TERMS = [
    "{a}", "{a} * {b}", "{p} * {a}", "{p} * {a} * {b}", "sin({a} + {p})", "tanh({a} - {b})", "{a}**2", "cos(t) * {p}",
    "{p} * {a}**2 / (0.5 + {a}**2)", "exp(-{a}**2)", "atan({p} * {b})", "{a} / (2 + sin({b}))", "log(1 + {a}**2)",
    "({a} + 9) / (0.3 + ({a} + 9))",
]  # fmt: skip
KINKED_TERMS = ["abs({a})", "min({a}, {b})", "max({a}, 0.2) * {p}", "sqrt(abs({a}) + 0.1)"]
JUMPING_TERMS = ["where({a} > 0.3, {b}, -0.5)", "where({a} < {b} and {b} < 1, {p}, 0)"]
LIMIT = 8


@dataclass
class Plant:
    model: dict
    log: dict
    truth: list[dict]
    options: dict


def function_of(text):
    code = compile(re.sub(r"(?<![\w.])\d+\.\d+", r"number('\g<0>')", text), "<law>", "eval")
    return lambda values: mp.mpf(eval(code, FUNCTIONS, values))


def decimal(rng, low, high):
    return f"{rng.uniform(low, high):.2f}"


def within(rng, low, high):
    low, high = mp.mpf(str(low)), mp.mpf(str(high))
    return rng.choice([low, high, low, high, low + (high - low) * rng.random()])


def reading_of(rng, value, absolute, relative=0.0):
    """A reading whose error all but reaches its bound."""
    sign = rng.choice([-1, 1, -1, 1, rng.uniform(-1, 1)]) * (1 - 1e-11)
    reading = value
    for _ in range(25 if relative else 1):
        reading = value + sign * (mp.mpf(str(absolute)) + mp.mpf(str(relative)) / 100 * abs(reading))
    return float(reading)


def draw_model(rng, continuous):
    states = [f"x{i}" for i in range(rng.choice([1, 2, 2, 3]))]
    parameters = {f"p{i}": [0.5, rng.choice([0.55, 0.8, 1.5])] for i in range(rng.choice([0, 0, 1, 2]))}
    disturbances = {f"w{i}": [-(size := rng.choice([0.01, 0.2])), size] for i in range(rng.choice([0, 0, 1, 2]))}
    terms = SMOOTH_TERMS + rng.choice([[], KINKED_TERMS, KINKED_TERMS if continuous else JUMPING_TERMS])

    def term():
        return rng.choice(terms).format(a=rng.choice(states), b=rng.choice(states), p=rng.choice([*parameters, "0.7"]))

    rates = {x: f"-{decimal(rng, 0.05, 0.8)} * {x}" for x in states}
    for x in states:
        rates[x] += "".join(f" + {decimal(rng, -0.8, 0.8)} * ({term()})" for _ in range(rng.randint(1, 2)))
    for w in disturbances:
        rates[rng.choice(states)] += rng.choice([f" + {w}", f" + {w} * {rng.choice(states)}"])
    model = {"time_unit": "h", "parameters": parameters, "disturbances": disturbances, "inputs": {}}
    if rng.random() < 0.4:
        model["inputs"]["u"] = {"error": rng.choice([0, 0.05])}
        rates[states[0]] += " + u"
    firsts = [[-1, 1], [0.2, 0.4], [0.5, 0.5]]
    model["states"] = {x: {"range": [-LIMIT, LIMIT], "initial": rng.choice(firsts)} for x in states}
    model["define"] = {"shown": term()}
    model["report"] = ["shown"]
    model["outputs"] = {
        f"y{i}": {
            "value": rng.choice([rng.choice(states), f"{rng.choice(states)} + 0.3 * ({term()})", term()]),
            "error": f"{rng.choice([0.002, 0.03, 0.2])} + {rng.choice([0, 0, 3])}%",
        }
        for i in range(rng.randint(1, 2))
    }
    if continuous:
        return model | {"rates": rates}
    return model | {"step": 0.25, "next": {x: f"{x} + dt * ({rate})" for x, rate in rates.items()}}


def runge_kutta(laws, values, span):
    def slope(shift, by):
        moved = values | {x: values[x] + by * shift[x] for x in shift} | {"t": values["t"] + by}
        return {x: eval(law, FLOAT_FUNCTIONS, moved) for x, law in laws.items()}

    k1 = slope({}, 0)
    k2 = slope(k1, span / 2)
    k3 = slope(k2, span / 2)
    k4 = slope(k3, span)
    moved = {x: values[x] + span / 6 * (k1[x] + 2 * k2[x] + 2 * k3[x] + k4[x]) for x in laws}
    return values | moved | {"t": values["t"] + span}


def integrate(laws, values, span):
    """Halves the step until that changes nothing, as a fixed one loses digits at each kink."""
    whole, halves = runge_kutta(laws, values, span), runge_kutta(laws, runge_kutta(laws, values, span / 2), span / 2)
    if all(abs(whole[x] - halves[x]) < 1e-12 for x in laws):
        return halves
    return integrate(laws, integrate(laws, values, span / 2), span / 2)


def draw_plant(seed, rows, continuous=False):
    rng = random.Random(seed)
    model = draw_model(rng, continuous)
    laws = {x: function_of(text) for x, text in model["rates" if continuous else "next"].items()}
    rates = {x: compile(text, "<rate>", "eval") for x, text in model.get("rates", {}).items()}
    outputs = {y: function_of(entry["value"]) for y, entry in model["outputs"].items()}
    shown = function_of(model["define"]["shown"])
    values = {name: within(rng, *pair) for name, pair in model["parameters"].items()}
    values |= {x: within(rng, *state["initial"]) for x, state in model["states"].items()}
    values |= {"t": mp.mpf(0), "dt": mp.mpf("0.25")}
    options = {"horizon": rng.choice([None, None, 0.5, 3.0]), "effort": 0.05, "outliers": rng.choice([0, 0, 0, 1])}
    options["horizon"] = options["horizon"] or (2.0 if options["outliers"] else None)
    log, truth, last_wild = {name: [] for name in ("time", *model["inputs"], *outputs)}, [], -np.inf
    margin = 1e-6 if continuous else 0  # room for the error of the reference integration

    while len(truth) < rows and all(abs(values[x]) < LIMIT - 1 for x in laws):
        time = round(float(values["t"]), 6)
        truth.append({name: values[name] for name in (*laws, *model["parameters"])} | {"shown": shown(values)})
        log["time"].append(time)
        for y, output in outputs.items():
            absolute, relative = map(float, model["outputs"][y]["error"].rstrip("%").split(" + "))
            reading = reading_of(rng, output(values), absolute - margin, relative)
            if options["outliers"] and time - last_wild > options["horizon"] and rng.random() < 0.2:
                reading, last_wild = reading + rng.choice([0.05, -3]), time
            log[y].append(reading if rng.random() < 0.8 or len(truth) == 1 else np.nan)
        held = decimal(rng, -0.5, 0.5)
        for name in model["inputs"]:
            log[name].append(float(held))
        for part in range(rng.choice([1, 1, 1, 3]) * (25 if continuous else 1)):
            if not continuous or part == 0 or rng.random() < 0.15:
                values |= {w: within(rng, *pair) for w, pair in model["disturbances"].items()}
                for name, entry in model["inputs"].items():
                    values[name] = mp.mpf(held) + within(rng, -entry["error"], entry["error"])
            if continuous:
                moved = integrate(rates, {name: float(value) for name, value in values.items()}, 0.01)
                values |= {x: mp.mpf(moved[x]) for x in laws} | {"t": values["t"] + mp.mpf("0.01")}
            else:
                values |= {x: law(values) for x, law in laws.items()} | {"t": values["t"] + values["dt"]}
            if any(abs(values[x]) >= LIMIT - 1 for x in laws):
                break
    return Plant(model, log, truth, options)


def faults(plant):
    """Every alarm, and every true value outside its box."""
    result = imhse.estimate(imhse.Model.from_dict(plant.model), plant.log, **plant.options)
    slack = 1e-7 if "rates" in plant.model else mp.mpf("1e-30")
    found = [f"alarm at {time}" for time in result.time[result.status == "alarm"]]
    for row, truth in enumerate(plant.truth):
        for name, value in truth.items():
            if not mp.mpf(result.lower[name][row]) - slack <= value <= mp.mpf(result.upper[name][row]) + slack:
                found.append(f"{name} at {result.time[row]}")
    return found


def long_trial(wanted_rows, seed=0):
    rows = plants = faulty = 0
    while rows < wanted_rows:
        plant = draw_plant(seed + plants, 150, continuous=(seed + plants) % 4 == 3)
        if found := faults(plant):
            faulty += 1
            print(f"seed {seed + plants}: {found[:3]}", flush=True)
        rows, plants = rows + len(plant.truth), plants + 1
    print(f"{rows} rows of {plants} models: {faulty} with a miss or an alarm")
    return faulty


if __name__ == "__main__":
    sys.exit(bool(long_trial(*map(int, sys.argv[1:]))))
