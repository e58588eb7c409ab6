"""The built-in models against closed forms, and against values from independent integrations of their sources."""

import csv
import re
from fractions import Fraction

import numpy as np
import pytest

import imhse
from imhse.model import PointModel
from imhse.model._catalogue import builtin_files

PLANT_EQUILIBRIUM = [38.072515, 0.744380, 5.498593, 55.999438, 0.840757]


def end_of(model, start=None, **options):
    model = imhse.load_model(model)
    initial = dict(zip(model.states, start, strict=True)) if start else None
    truth = imhse.simulate(model, initial=initial, noise="none", **{"every": options["duration"], **options}).truth
    return [truth[name][-1] for name in model.states]


@pytest.mark.parametrize("name", builtin_files())
def test_simulates_with_no_options_inside_its_own_bounds(name):
    run = imhse.simulate(name)
    assert run.notes == ()
    assert len(run.time) > 50
    assert re.match(r"# .*(20\d\d|assumed)", builtin_files()[name].read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("name", "start", "time", "expected"),
    [
        ("chemostat", [4, 4], 1, [4.24057, 2.15151]),
        ("chemostat", [4, 4], 10, [4.85916, 0.737488]),
        ("chemostat", [4, 4], 100, [7.89595, 0.439299]),
        ("chemostat", [4, 4], 1000, [9.96526, 0.344837]),
        ("am2", [2, 2, 2, 2], 1, [1.63700, 0.384478, 1.60696, 5.44184]),
        ("am2", [2, 2, 2, 2], 10, [0.748901, 0.988006, 0.608110, 19.1099]),
        ("am2", [2, 2, 2, 2], 100, [0.716, 1.05, 0.501235, 27.3346]),
        ("am2", [0.5, 1, 0.5, 20], 10, [0.709561, 1.06310, 0.489954, 28.4958]),
        ("am2", [0.7, 1, 0.05, 60], 10, [0.715499, 1.05101, 0.0258584, 91.3700]),
        ("am2b", [2, 2, 1, 1, 2], 1, [2.06790, 2.54201, 0.938183, 0.230209, 2.62599]),
        ("am2b", [2, 2, 1, 1, 2], 10, [2.46928, 2.10768, 0.868430, 0.312696, 2.38076]),
        ("am2b", [2, 2, 1, 1, 2], 100, [2.47659, 2.10089, 0.869068, 0.312261, 2.37310]),
        ("am2b", [2, 2, 0, 1, 2], 100, [1.44700, 3.57289, 0, 8.14635, 1.50529]),
    ],
)
def test_reactor_check_values(name, start, time, expected):
    assert end_of(name, start, duration=time) == pytest.approx(expected, rel=1e-5)


def test_am2_with_its_original_values_and_methane():
    values = {"K1": 7.1, "m2": 0.74, "K2": 9.28, "Ki": 256, "k1": 42.14, "k2": 116.5}
    model = imhse.load_model("am2").with_changes(values)
    inputs = {"D": 0.4, "S1in": 5, "S2in": 80}
    day_10 = end_of(model, [0.5, 1, 1, 5], inputs=inputs, duration=10)
    assert day_10 == pytest.approx([0.232487, 1.06373, 0.705032, 3.10364], rel=1e-5)
    # At equilibrium mu2 = alpha D, with B2 = 0.645097.
    methane = imhse.simulate(model, inputs=inputs, duration=300, every=300, noise="none").log["methane"]
    assert methane[-1] == pytest.approx(453 * 0.2 * 0.645097, rel=1e-5)


def test_chemostat_invariant():
    truth = imhse.simulate("chemostat", duration=50).truth
    assert truth["S"] + 10 * truth["B"] == pytest.approx(100 - 56 * np.exp(-0.01 * truth["time"]), rel=1e-10)


def test_fed_batch_mass_balance():
    truth = imhse.simulate("fed-batch").truth
    assert (truth["S"] + truth["X"] / 0.5) * truth["V"] == pytest.approx(12 + 200 * (truth["V"] - 1), rel=1e-9)


@pytest.mark.parametrize(
    ("start", "options", "expected"),
    [
        (None, {"duration": 0.01}, [11.711861, 3.898284, 3.033458, 74.954778, 1.023457]),
        (None, {"duration": 1}, [36.967313, 0.744380, 5.498569, 56.000207, 0.840758]),
        (None, {"duration": 20}, PLANT_EQUILIBRIUM),
        (PLANT_EQUILIBRIUM, {"upsets": "aeration gain 0.5 at 0"}, [33.794081, 1.015958, 1.443802, 57.170537, 0.839701]),
        (PLANT_EQUILIBRIUM, {"upsets": "Q gain 1.1 at 0"}, [37.641173, 0.873952, 5.183232, 59.321847, 0.887441]),
        (PLANT_EQUILIBRIUM, {"disturbances": {"COD_in": 407.73}}, [37.239702, 0.746543, 4.968986, 72.995441, 1.003713]),
        (PLANT_EQUILIBRIUM, {"inputs": {"aeration": 0}, "duration": 0.25}, [0, 21.660103, 0, 191.931474, 0.157064]),
        (
            PLANT_EQUILIBRIUM,
            {"inputs": {"aeration": lambda t: 1 - round(24 * t) % 2}, "every": "1/24"},
            [8.060663, 6.182717, 0, 67.780339, 0.759868],
        ),
    ],
)
def test_reduced_plant_check_values(start, options, expected):
    assert end_of("asm1-reduced", start, **{"duration": 1, **options}) == pytest.approx(expected, abs=1e-5)


ON_OFF = {
    "parameters": {"c": "1/22"},
    "inputs": {"Q": 1333, "aeration": lambda t: 1 - round(t / 0.04) % 2},
    "disturbances": {"COD_in": 300, "NO_in": 0, "NH_in": 30, "ND_in": 7},
    "every": 0.04,
}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"duration": 0.004}, [5.637007, 4.938702, 1.916198, 51.033632, 0.849542]),
        ({"duration": 1}, [7.777992, 4.319377, 2.163499, 50.870484, 0.723681]),
        ({"duration": 1, "parameters": {"c": "1/22"}}, [5.534733, 3.618335, 0.660008, 156.532342, 1.201183]),
        ({"duration": 0.04, **ON_OFF}, [9.479228, 0.070626, 7.570396, 19.837247, 0.367509]),
        ({"duration": 0.08, **ON_OFF}, [7.036590, 0.399554, 0, 19.798963, 0.259413]),
    ],
)
def test_reduced_tank_check_values(options, expected):
    assert end_of("asm1-tank", **options) == pytest.approx(expected, abs=1e-5)


def test_reduced_tank_under_a_continuously_varying_influent():
    structure = imhse.load_model("asm1-tank").to_dict()
    structure["define"]["D"] = "70 + 5 * sin(2 * pi * t)"
    waves = {"COD_in": "80 + 15 *", "NO_in": "5.3 -", "NH_in": "7.9 + 2 *"}
    influent = {name: f"{start} sin(2 * pi * t)" for name, start in waves.items()}
    reached = end_of(imhse.Model.from_dict(structure), duration=0.75, disturbances=influent)
    assert reached == pytest.approx([8.828199, 2.532948, 2.857764, 40.637607, 0.649839], abs=1e-5)


def test_reduced_rates():
    plant = PointModel(imhse.load_model("asm1-reduced")).law([10, 5, 2, 80, 1], 0, [18446, 1], [271.82, 31.56, 6.95])
    assert plant[0] == pytest.approx([165.06758, -112.60277, 287.01844, -554.18164, 7.36430], abs=1e-5)
    tank = PointModel(imhse.load_model("asm1-tank")).law([5, 5, 1, 51, 1], 0, [93310, 1])
    assert tank[0] == pytest.approx([150.340840, 15.469779, 551.141942, 53.637320, -55.377758], abs=1e-5)


def test_full_asm1_settles_at_its_equilibrium():
    start = [20, 5, 1000, 100, 2000, 100, 10, 5, 1, 5, 2]
    expected = [30, 1.0994, 1768.5, 55.128, 2677.3, 164.60, 37.593, 0.6033, 0.8359, 3.7695, 5.6510]
    assert end_of("asm1", start, duration=300, inputs={"Q": 18446}) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["batch", "piecewise-growth", "solid-substrate", "two-solutions"])
def test_follows_an_independent_simulation(shared, name):
    with (shared / "scenarios" / name / "truth.csv").open() as file:
        rows = list(csv.DictReader(file))
    truth = imhse.simulate(name).truth
    for column in rows[0]:
        assert truth[column] == pytest.approx([float(row[column]) for row in rows], rel=1e-9, abs=1e-15)


def test_automata_visit_their_modes_in_order():
    assert list(dict.fromkeys(imhse.simulate("solid-substrate").truth["modes"])) == ["urea", "depleted"]
    for substrate, mode in [(11, "saturated"), (9, "limited"), (2, "starved")]:
        for first in ("saturated", "limited", "starved"):
            run = imhse.simulate("piecewise-growth", initial={"S": substrate}, mode=first, duration=0.1)
            assert run.truth["modes"][0] == mode


@pytest.mark.parametrize("name", builtin_files())
def test_an_estimate_of_a_simulated_log_contains_its_truth(name):
    model = imhse.load_model(name)
    duration = 1 if model.step else 5 * Fraction(str(model.to_dict()["simulation"]["every"]))
    run = imhse.simulate(name, duration=duration, noise="edge")
    result = imhse.estimate(name, run.log, effort=1 if model.step else 0.1)
    assert len(result.alarms) == 0
    for state in result.names:
        assert (result.lower[state] <= run.truth[state]).all() and (run.truth[state] <= result.upper[state]).all()
