"""Random models with one simulated fault each, which a diagnosis must not rule out. Noise sits on its bounds.

Run this file for a long trial: ``python tests/faulty_plants.py PLANTS [FIRST_SEED]``.
"""

import random
import sys
from dataclasses import dataclass

from random_plants import draw_model

import imhse

ROWS, STEP = 30, 0.25


@dataclass
class Trial:
    model: imhse.Model
    log: dict
    name: str
    size: float | None
    onset: float
    options: dict


def add_modes(rng, spec):
    """Two modes with different laws, a reset, and a transition from a mode to itself."""
    laws = "next" if "step" in spec else "rates"
    spec["modes"] = {"low": {}, "high": {laws: {"x0": f"{spec[laws]['x0']} - 0.1"}, "outputs": {"y0": {"value": "x0"}}}}
    spec["initial_mode"] = "low"
    spec["transitions"] = [
        {
            "from": "low",
            "to": "high",
            "when": f"t >= {rng.choice([1.1, 3.1])} and t < 5.1",
            "reset": {"x0": "x0 + 0.5"},
        },
        {"from": "high", "to": "low", "when": "t >= 5.1"},
        {"from": "low", "to": "low", "when": "x0 > 0.9", "reset": {"x0": "0.1"}},
    ]


def draw_fault(rng, model):
    """Its name and size for a diagnosis, and its words for the simulator."""
    size, share = round(rng.choice([-1, 1]) * rng.uniform(0.1, 1.5), 2), rng.choice([0.3, 0.6, 1])
    sensor = rng.choice(list(model.outputs))
    faults = [(f"{sensor} {kind}", size, f"{sensor} {kind} {size}") for kind in ("bias", "drift")]
    faults += [(f"{sensor} gain", 2 - 2 * share, f"{sensor} gain {2 - 2 * share}")]
    faults += [(f"{sensor} freeze", None, f"{sensor} freeze")]
    faults += [(f"{name} jump", size, f"{name} jump {size}") for name in model.states]
    faults += [(f"{name} shift", abs(size), f"{name} shift {abs(size)}") for name in model.parameters]
    for name in model.inputs:
        faults += [(f"{name} bias", abs(size), f"{name} bias {abs(size)}")]
        faults += [(f"{name} loss", share, f"{name} gain {1 - share}")]
    return rng.choice(faults)


def draw_trial(seed):
    """None if the plant leaves its ranges."""
    rng = random.Random(seed)
    is_continuous = seed % 3 == 2
    spec = draw_model(rng, is_continuous)
    if rng.random() < 0.25:
        add_modes(rng, spec)
    model = imhse.Model.from_dict(spec)
    name, size, words = draw_fault(rng, model)
    onset = STEP * rng.choice([0, 1, 6, 13, 20, ROWS - 1])
    if is_continuous and not name.endswith("freeze"):
        onset += rng.choice([0, 0.1])
    upsets, options = [f"{words} at {onset}"], {}
    if rng.random() < 0.2:
        options = {"outliers": 1, "horizon": rng.choice([None, 1.0])}
        upsets += [f"y0 spike 2 at {STEP * ROWS}"] * (name != "y0 freeze")
    try:
        run = imhse.simulate(
            model,
            duration=STEP * ROWS,
            every=STEP,
            inputs=dict.fromkeys(model.inputs, "0.3 + 0.4 * sin(t)"),
            parameters={x: rng.choice(ends) for x, ends in spec["parameters"].items()},
            noise=rng.choice(["edge", "uniform"]),
            sample={"y0": rng.choice([STEP, STEP, 3 * STEP])},
            upsets=upsets,
            seed=seed,
        )
    except imhse.ImhseError:  # it diverges
        return None
    return None if run.notes else Trial(model, run.log, name, size, onset, options)


def verdict(trial, effort):
    """ "kept" if the true fault is among the explanations with its size and onset, "silent" without an alarm."""
    try:
        found = imhse.diagnose(trial.model, trial.log, suspects=trial.name.split()[0], effort=effort, **trial.options)
    except imhse.ImhseError as error:
        assert "no law uses it" in str(error)
        return "silent"
    if found.alarm is None:
        return "silent"
    for fault in found.explanations:
        has_size = trial.size is None or fault.lo - 1e-9 <= trial.size <= fault.hi + 1e-9
        if fault.name == trial.name and has_size and fault.onset_lo - 1e-9 <= trial.onset <= fault.onset_hi + 1e-9:
            return "kept"
    return f"lost {trial.name} of {trial.size} at {trial.onset}:\n{found}"


def long_trial(count, seed=0):
    verdicts = []
    for number in range(seed, seed + count):
        if trial := draw_trial(number):
            verdicts.append(verdict(trial, effort=0.1))
            if verdicts[-1].startswith("lost"):
                print(f"seed {number}: {verdicts[-1]}", flush=True)
    kept, silent = verdicts.count("kept"), verdicts.count("silent")
    print(
        f"{len(verdicts)} plants: {silent} without an alarm, {kept} faults kept, {len(verdicts) - kept - silent} lost"
    )
    return len(verdicts) - kept - silent


if __name__ == "__main__":
    sys.exit(bool(long_trial(*map(int, sys.argv[1:]))))
