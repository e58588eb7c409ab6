"""From an alarm to bounds that fit, in Python and on the command line."""

import json

import numpy as np
import pytest

import imhse
from imhse.cli import main

TIME = np.arange(10.0)
WOBBLE = (-1.0) ** TIME
TWO_SENSORS = """
step = 1
[states]
x = { range = [-50, 50] }
[parameters]
v = [-5, 5]
[next]
x = "x + v"
[outputs]
good = { value = "x", error = 0.1 }
noisy = { value = "2 * x", error = 0.1 }
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(TWO_SENSORS)
    table = np.c_[TIME, TIME + 0.05 * WOBBLE, 2 * TIME + 0.7 * WOBBLE]
    np.savetxt("log.csv", table, "%.4f", ",", header="time,good,noisy", comments="")
    return tmp_path


def test_only_the_noisy_sensor_is_blamed(files):
    result = imhse.fit("model.toml", "log.csv")
    assert result.status == "inconsistent"
    assert np.isnan(result.parameters["v"].lo)
    assert (result.growth["good"].factor, result.growth["good"].alone) == (1, None)
    assert result.growth["noisy"].factor == pytest.approx(7, rel=1e-4)
    assert 6.5 < result.common_growth[0] <= 7 <= result.common_growth[1] + 1e-9
    assert result.adjusted.status == "consistent"
    assert result.adjusted.parameters["v"].lo <= 1 <= result.adjusted.parameters["v"].hi


def test_the_written_model_runs_without_an_alarm(files, capsys):
    assert main(["estimate", "model.toml", "log.csv", "--fail-on-alarm"]) == 3
    capsys.readouterr()
    assert main(["fit", "model.toml", "log.csv", "--json", "--output", "new.toml", "--narrow"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["parameters"]["v"]["lo"] is None
    assert found["adjusted"]["parameters"]["v"]["lo"] <= 1 <= found["adjusted"]["parameters"]["v"]["hi"]
    assert main(["estimate", "new.toml", "log.csv", "--fail-on-alarm"]) == 0
    assert 0.9 < imhse.load_model("new.toml").parameters["v"][0] <= 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--output", "model.toml"], "would be overwritten"),
        (["--output", "log.csv"], "would hold TOML"),
        (["--narrow"], "Add --output"),
        (["--margin", "-1"], "margin"),
        (["--effort", "0"], "effort"),
        (["log.csv"], "given twice"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_is_named_and_loses_nothing(files, capsys, options, words):
    log = (files / "log.csv").read_text()
    assert main(["fit", "model.toml", "log.csv", *options]) == 2
    assert (files / "log.csv").read_text() == log
    assert words in capsys.readouterr().err
    assert (files / "model.toml").read_text() == TWO_SENSORS


def test_a_percentage_grows_by_an_absolute_term_where_the_reading_is_zero():
    model = imhse.Model(parameters={"a": (1, 2)}, outputs={"y": {"value": "a * (t + 0.1)", "error": "1%"}})
    result = imhse.fit(model, {"time": [0.0, 1, 2], "y": [0, 1.1, 2.1]})
    assert result.adjusted.status == "consistent"
    assert 0.1 <= result.adjusted.model.outputs["y"].error.absolute <= 0.125


def test_repeated_readings_that_contradict_each_other_widen_the_bound():
    model = imhse.Model(parameters={"a": (0, 9)}, outputs={"y": {"value": "a", "error": 0.1}})
    result = imhse.fit(model, {"time": [0.0, 0, 1], "y": [1.0, 2, 1.5]})
    assert result.growth["y"].factor == pytest.approx(5)
    assert result.adjusted.status == "consistent"


def test_no_growth_is_offered_when_the_ranges_are_at_fault(tmp_path):
    model = imhse.Model(
        states={"x": {"range": (0, 3)}}, step=1, next={"x": "x + 1"}, outputs={"y": {"value": "x", "error": 1}}
    )
    result = imhse.fit(model, {"time": TIME, "y": TIME})
    assert (result.status, result.growth) == ("inconsistent", {})
    assert "state ranges" in str(result)
    with pytest.raises(imhse.ImhseError, match="No model is written"):
        result.write_model(tmp_path / "new.toml")


def test_a_wild_reading_is_pointed_out_and_plain_scatter_is_not():
    model = imhse.Model(parameters={"a": (0, 5)}, outputs={"y": {"value": "a * t", "error": 0.1}})
    time = np.arange(20.0)
    y = 2 * time + 0.09 * (-1) ** time
    assert imhse.fit(model, {"time": time, "y": y + 0.3 * (-1) ** time}).suspects == ()
    result = imhse.fit(model, {"time": time, "y": y + 3 * (time == 7)})
    assert [(one.output, one.time) for one in result.suspects] == [("y", 7)]
    assert "y at 7 h" in str(result) and "--outliers 1" in str(result)


def test_a_standard_deviation_grows_as_one():
    model = imhse.Model(parameters={"a": (0, 9)}, outputs={"y": {"value": "a", "error": "0.01 sd"}}, deviations=4)
    result = imhse.fit(model, {"time": TIME, "y": 1 + 0.2 * WOBBLE}, margin=0.25)
    assert result.growth["y"].factor == pytest.approx(5)
    assert result.growth["y"].proposed == "0.063 sd"
    assert result.adjusted.parameters["a"].hi == pytest.approx(0.8 + 4 * 0.063)


def test_data_sheet_errors_lead_to_a_yeast_model_without_alarms(shared):
    folder = shared / "data" / "yeast-fedbatch"
    model = imhse.load_model(folder / "model-discrete.toml").with_changes(errors={"BASET": 0.1, "cX": "2%"})
    log = imhse.read_log(folder / "tidy" / "F5.csv", model)
    result = imhse.fit(model, log, effort=0.1)
    assert result.status == "inconsistent"
    assert "alarm" not in imhse.estimate(result.adjusted.model, log, effort=0.3).status


def test_a_reading_below_a_limit_does_not_inflate_the_lower_bound():
    """The cost is ((a - 2) / 2.1)**2 + ((a - 7) / 1.1)**2: both readings are wide, and count by their half widths."""
    model = imhse.Model(parameters={"a": (0, 8)}, outputs={"y": {"value": "a", "error": 0.1}})
    result = imhse.fit(model, {"time": [0, 1], "y": ["<4", ">6"]})
    assert result.status == "inconsistent"
    assert result.least_squares.lower_bound <= 25 / (2.1**2 + 1.1**2)
    assert result.least_squares.certified
