"""Wild readings, and errors given as standard deviations."""

import re

import numpy as np
import pytest

import imhse

DILUTION_ERRORS = [6.7, 13.7, 15.0, 29.7]
"""The hours at which several columns of the measured run jump together."""


def sugars_to_ethanol():
    """No kinetics: the sugars only fall, and ethanol follows at a fixed yield."""
    return imhse.Model(
        states={"G": {"range": (0, 50)}, "Z": {"range": (0, 30)}, "E": {"range": (0, 30), "initial": 0}},
        parameters={"Y": (0.25, 0.51)},
        disturbances={"g": (0, 12), "z": (0, 4)},
        rates={"G": "-g", "Z": "-z", "E": "Y * (g + z)"},
        outputs={
            "glucose": {"value": "G", "error": "0.3 + 4%"},
            "xylose": {"value": "Z", "error": "0.3 + 4%"},
            "ethanol": {"value": "E", "error": "1 + 4%"},
        },
    )


def test_the_suspect_samples_of_a_measured_ethanol_run_are_named(shared):
    """The run is from Cabaneros (2019)."""
    log = shared / "data" / "ethanol-hplc" / "fermentation_hplc.csv"
    assert "alarm" in imhse.estimate(sugars_to_ethanol(), log, effort=0.1).status
    result = imhse.estimate(sugars_to_ethanol(), log, outliers=4, effort=0.3)
    assert "alarm" not in result.status
    said = " ".join(np.array(result.message)[result.status == "outlier"])
    named = {(name, round(float(time), 1)) for name, time in re.findall(r"(\w+) at ([\d.]+) h", said)}
    assert named >= {("xylose", 6.7), ("xylose", 13.7), ("xylose", 15.0)}
    assert {time for _, time in named} <= set(DILUTION_ERRORS)


@pytest.mark.parametrize(("deviations", "outliers"), [(5, 0), (3, 2)])
def test_gaussian_noise_is_held_by_a_wide_bound_or_by_outliers(deviations, outliers):
    time = np.arange(300.0)
    noise = np.random.default_rng(3).normal(size=300)
    assert 1 <= (np.abs(noise) > 3).sum() <= 2 and np.abs(noise).max() < 5
    model = imhse.Model(
        states={"x": {"range": (0, 9)}},
        step=1,
        next={"x": "0.99 * x"},
        outputs={"y": {"value": "x", "error": "0.1 sd"}},
        deviations=deviations,
    )
    truth = 5 * 0.99**time
    result = imhse.estimate(model, {"time": time, "y": truth + 0.1 * noise}, outliers=outliers)
    assert "alarm" not in result.status
    assert ((result.lower["x"] <= truth) & (truth <= result.upper["x"])).all()
    assert outliers or result.upper["x"][0] - result.lower["x"][0] == pytest.approx(2 * deviations * 0.1)
