"""CPU time and sharpness of families and diagnoses at their defaults, on simulated runs.

Usage: python benchmarks/diagnosis.py [family] [probe] [isolation]
"""

import sys
import time
from pathlib import Path

import numpy as np

import imhse

FAMILY_SECONDS, PROBE_SECONDS = 30, 60
PROBE_BIAS = Path(__file__).resolve().parents[2] / "shared" / "scenarios" / "chemostat-probe-bias"
ISOLATION = {  # Methnani 2012, section 4.8.2
    "nitrate gain 1.05": ("nitrate gain", 1.05),
    "ammonium gain 1.05": ("ammonium gain", 1.05),
    "oxygen gain 1.1": ("oxygen gain", 1.1),
    "Q gain 1.1": ("Q bias", 1844.6),
    "aeration gain 0.5": ("aeration loss", 0.5),
}


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def family():
    """Case 5 of Valdés-González 2002, beside one estimate for each of a sample of the members."""
    spec, holds = imhse.load_model("van-der-pol").to_dict(), True
    spec["parameters"] = {"delta1": 1, "delta2": 1}
    spec["next"] = {x: law.replace("dt", f"dt * delta{x[1]}") for x, law in spec["next"].items()}
    spec["family"] = {"grid": {name: {"from": 0.5, "to": 1.5, "step": 0.1} for name in spec["parameters"]}}
    for case, (first, second) in {"5a": (0, 0), "5b": (0.05, 0.1), "5c": (0.1, 0.2)}.items():
        model = imhse.Model.from_dict(spec | {"disturbances": {"w1": [-first, first], "w2": [-second, second]}})
        run = imhse.simulate(model)
        result, seconds = timed(imhse.estimate, model, run.log)
        apart = np.mean([timed(imhse.estimate, member.model, run.log)[1] for member in model.family[20::40]])
        encloses = all(
            ((result.lower[x] <= run.truth[x]) & (run.truth[x] <= result.upper[x])).all() for x in model.states
        )
        holds &= encloses and seconds < FAMILY_SECONDS
        print(
            f"case {case}: {len(model.family)} members, {result.extra['compatible'][-1]} left, {seconds:.1f} s "
            f"(target: {FAMILY_SECONDS} s; one by one about {apart * len(model.family):.0f} s)"
            + ", TRUTH OUTSIDE"
            * (not encloses),
            flush=True,
        )
    return holds


def describe(label, found, seconds, name, size):
    """Prints what is left, and says whether the true fault is among it with its size."""
    true = next((fault for fault in found.explanations if fault.name == name), None)
    others = [fault.name + "?" * fault.undecided for fault in found.explanations if fault is not true]
    bounds = f"[{true.lo:.5g}, {true.hi:.5g}] from [{true.onset_lo:.5g}, {true.onset_hi:.5g}]" if true else "LOST"
    print(f"{label}: {seconds:.1f} s, {name} {bounds}, true {size}; {len(found.rejected)} ruled out")
    print(f"  also left (? is undecided): {', '.join(others) or 'none'}", flush=True)
    return true is not None and true.lo <= size <= true.hi


def probe():
    if not PROBE_BIAS.is_dir():
        print("probe bias: skipped, as there is no ../shared folder")
        return True
    found, seconds = timed(imhse.diagnose, PROBE_BIAS / "model.toml", PROBE_BIAS / "log.csv")
    return (
        describe(f"probe bias (target: {PROBE_SECONDS} s)", found, seconds, "X_probe bias", 0.1)
        and seconds < PROBE_SECONDS
    )


def isolation():
    """From the equilibrium, with a known influent and sensors good to 0.01, from 3 h before the fault to 3 h after."""
    start = {"S_NO": 38.072515, "S_NH": 0.744380, "S_O": 5.498593, "X_COD": 55.999438, "S_ND": 0.840757}
    plant, holds = imhse.load_model("asm1-reduced"), True
    model = plant.with_changes(plant.to_dict()["simulation"]["disturbances"], errors=dict.fromkeys(plant.outputs, 0.01))
    for upset, (name, size) in ISOLATION.items():
        log = imhse.simulate(model, initial=start, duration=0.25, upsets=f"{upset} at 0.125").log
        log["time"] += 1.875
        holds &= describe(upset, *timed(imhse.diagnose, model, log), name, size)
    return holds


if __name__ == "__main__":
    parts = {part.__name__: part for part in (family, probe, isolation)}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))
