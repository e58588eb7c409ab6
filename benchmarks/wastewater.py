"""Fourteen days of a simulated wastewater plant, at a row every 15 min, estimated with a model known to be wrong.

The plant is the full ASM1. The estimator has the reduced one, whose every process may be off by a stated factor that
varies freely in time. An extended Kalman filter on the same model and log is the peer.

    python benchmarks/wastewater.py [--days 14] [--seed 1]
"""

import argparse
import re
import resource
import sys
import time

import numpy as np

import imhse

# The rate of each process in the plant over its rate in the reduced model.
MISMATCH = {
    "growth_error": [0.95, 1.05],
    "nitrification_error": [1.05, 1.18],
    "ammonification_error": [0.97, 1.06],
    "hydrolysis_error": [0.94, 1.06],
}
# COD from decay, less what leaves with the flow and the sludge, in g/m3/d.
COD_BALANCE = [715, 775]
SECONDS, MEGABYTES = 120, 300


def reduced_model() -> imhse.Model:
    spec = imhse.load_model("asm1-reduced").to_dict()
    del spec["simulation"]
    spec["disturbances"] |= MISMATCH | {"balance": COD_BALANCE}
    for table in ("define", "rates"):
        for name, law in spec[table].items():
            for constant, error in zip(("theta1", "theta3", "theta4", "theta5"), MISMATCH, strict=True):
                law = re.sub(rf"\b{constant}\b", f"({constant} * {error})", law)
            spec[table][name] = law
    spec["rates"]["X_COD"] = "D * COD_in + balance - growth / Y_H"
    return imhse.Model.from_dict(spec)


def true_mismatch(truth: dict[str, np.ndarray], flow: np.ndarray) -> dict[str, np.ndarray]:
    """What the disturbances of the reduced model have to be, at each row, for it to follow the plant."""
    full, small = (
        {name: float(lo) for name, (lo, _) in imhse.load_model(model).parameters.items()}
        for model in ("asm1", "asm1-reduced")
    )
    x, dilution = truth, flow / full["V"]
    returned = full["Q_rec"] / full["V"] * (flow - full["Q_w"]) / (full["Q_rec"] + full["Q_w"])
    uptake = full["mu_H"] * x["S_S"] / (full["K_S"] + x["S_S"]) * x["X_BH"]
    hydrolysis = full["k_h"] * x["X_BH"] / (full["K_X"] * x["X_BH"] + x["X_S"]) * x["X_ND"]
    decay = (1 - full["f"]) * (full["b_H"] * x["X_BH"] + full["b_A"] * x["X_BA"])
    return {
        "growth_error": uptake * (small["K_COD"] + x["X_COD"]) / (small["theta1"] * x["X_COD"]),
        "nitrification_error": full["mu_A"] * x["X_BA"] / full["Y_A"] / small["theta3"],
        "ammonification_error": full["k_a"] * x["X_BH"] / small["theta4"],
        "hydrolysis_error": hydrolysis * (small["K_ND"] + x["X_COD"]) / (small["theta5"] * x["X_COD"]),
        "balance": decay - dilution * x["S_S"] - (dilution - returned) * x["X_S"],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=float, default=14)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    influent = {
        "S_S_in": "69.5 + 5 * sin(2 * pi * t + 1) + 2 * sin(37 * t)",
        "X_S_in": "203 + 14 * sin(2 * pi * t + 1) + 5 * sin(2 * pi * t / 7)",
        "NH_in": "31.5 + 1.7 * sin(2 * pi * t + 0.5) + 0.7 * sin(53 * t)",
        "ND_in": "6.95 + 0.6 * sin(2 * pi * t + 0.5)",
        "X_ND_in": "10.6 + sin(2 * pi * t + 1)",
    }
    run = imhse.simulate("asm1", duration=options.days, disturbances=influent, seed=options.seed)
    model = reduced_model()
    for name, values in true_mismatch(run.truth, run.log["Q"]).items():
        lo, hi = map(float, model.disturbances[name])
        print(f"{name:22}stated [{lo:g}, {hi:g}], in the plant [{values.min():.3f}, {values.max():.3f}]")

    started = time.process_time()
    result = imhse.estimate(model, run.log)
    seconds = time.process_time() - started
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    truth, lower, upper = run.truth["X_COD"], result.lower["X_COD"], result.upper["X_COD"]
    kept, alarms = int(((lower <= truth) & (truth <= upper)).sum()), int((result.status == "alarm").sum())
    print(f"\nset membership: true COD inside at {kept} of {len(truth)} rows, {alarms} alarms")
    print(f"  median width {np.median(upper - lower):.1f} g/m3 around a median of {np.median(truth):.1f}")
    print(f"  median error of the best point {np.median(np.abs(result.best['X_COD'] - truth)):.2f} g/m3")
    print(f"  {seconds:.1f} s of CPU (limit {SECONDS}), peak memory {megabytes:.0f} MB (limit {MEGABYTES})")

    started = time.process_time()
    peer = imhse.estimate(model, run.log, method="ekf")
    error = np.median(np.abs(peer.best["X_COD"] - truth))
    print(f"extended Kalman filter: median error {error:.2f} g/m3, no guarantee, {time.process_time() - started:.1f} s")
    return int(kept < len(truth) or alarms > 0 or seconds > SECONDS or megabytes > MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
