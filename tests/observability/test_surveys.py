"""Many windows at once, from Python and from the command line."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from grid_search import fitting_starts, monod

import imhse
from imhse.cli import main

RANGES = [(0, 4.5), (0, 5.5)]
COMMAND = ["observability", "batch", "--at", "X=0.15,S=4.9", "--horizon", "2"]


@pytest.fixture(scope="module")
def batch():
    return imhse.observability("batch", {"X": 0.15, "S": 4.9}, 2)


@pytest.fixture(scope="module")
def decay():
    """x = 8 * 0.5**t. The first reading of y bounds a start to ± 0.1, and one of z at time t to ± 0.01 * 2**t."""
    outputs = {"y": {"value": "x", "error": 0.1}, "z": {"value": "x", "error": 0.01}}
    model = imhse.Model(time_unit="h", step=1, states={"x": {"range": [-9, 9]}}, next={"x": "0.5 * x"}, outputs=outputs)
    return imhse.observability(model, {"x": 8}, 5, sensors="y")


def assert_just_wider_than_a_grid(survey, index, point):
    exact = np.ptp(fitting_starts(monod, point, RANGES, RANGES, 21, relative=0.03, side=500), axis=0)
    widths = np.array([survey.start_widths[name][index] for name in "XS"])
    assert (exact <= widths).all() and (widths < 1.25 * exact + 0.03).all()


def test_a_map_matches_a_grid_and_is_blank_where_the_run_leaves_the_ranges(batch):
    survey = batch.map("X", "S", points=4, jobs=1)
    assert survey.cases["X"][0].tolist() == [0.5625, 1.6875, 2.8125, 3.9375]
    for cell in (0, 0), (0, 2), (1, 1), (3, 0):
        assert_just_wider_than_a_grid(survey, cell, [survey.cases[name][cell] for name in "XS"])
    assert np.isnan(survey.indices["discernibility"][3, 3])
    assert survey.to_dict()["start_widths"]["X"][3][3] is None


def test_a_map_is_the_same_on_any_executor(batch):
    options, done = {"points": 3, "bounds": {"X": (0.1, 1)}}, []
    here = batch.map("X", "S", jobs=1, progress=lambda *counts: done.append(counts), **options)
    with ThreadPoolExecutor(2) as threads:
        assert batch.map("X", "S", executor=threads, **options).to_dict() == here.to_dict()
    assert batch.map("X", "S", jobs=2, **options).to_dict() == here.to_dict()
    assert done == [(1, 3), (2, 3), (3, 3)]


def test_windows_along_a_run_start_from_its_states(batch):
    survey, point = batch.along(points=3, jobs=1), (0.15, 4.9)
    assert survey.cases["time"] == pytest.approx([0, 14, 28])
    for _ in range(140):
        point = monod(*point)[1]
    assert_just_wider_than_a_grid(survey, 1, point)


def test_sensor_sets_and_periods_give_their_closed_forms(decay):
    survey = decay.compare(["y", "y,z=2", {"z": 5}], jobs=1)
    assert survey.cases["sensors"].tolist() == ["y", "y,z=2", "z=5"]
    for widths in survey.start_widths, survey.linearised_start_widths:
        assert widths["x"] == pytest.approx([0.2, 0.02, 0.02], rel=1e-3)
    assert survey.end_widths["x"] == pytest.approx(survey.start_widths["x"] / 32, rel=1e-3)
    assert survey.to_pandas()["x_start_width"].tolist() == survey.start_widths["x"].tolist()


def test_the_recommended_horizon_is_the_shortest_that_loses_little(batch, decay):
    assert decay.horizons(jobs=1).recommended == 2  # only the first reading counts, so 2n + 1 rows do
    survey = batch.horizons(jobs=1)
    index = survey.cases["horizon"].tolist().index(survey.recommended)
    widths = np.array(list(survey.start_widths.values()))
    assert (np.diff(widths) <= 0).all()
    assert (widths[:, index] <= 1.5 * widths[:, -1]).all() and (widths[:, index - 1] > 1.5 * widths[:, -1]).any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda study: study.map("X", "X"), "both axes"),
        (lambda study: study.map("X", "S", points=1), "points"),
        (lambda study: study.map("X", "S", bounds={"X": (1, 9)}), "within its range"),
        (lambda study: study.along(1), "shorter than the horizon"),
        (lambda study: study.compare("y"), "list of sensor sets"),
        (lambda study: study.horizons(job=2), "jobs"),
    ],
)
def test_mistakes_are_named(batch, call, words):
    with pytest.raises(imhse.ImhseError, match=words):
        call(batch)


@pytest.mark.parametrize(
    ("scenario", "point", "verdict", "states"),
    [
        ("batch", "X=0.15,S=4.9", "observable", []),
        ("saturated-growth", "X=0.15,S=4.9", "continuum", ["S"]),
        ("two-solutions", "x1=0.5,x2=0.3", "separate-solutions", ["x1", "x2"]),
    ],
)
def test_the_command_gives_the_published_verdicts(shared, capsys, scenario, point, verdict, states):
    model = str(shared / "scenarios" / scenario / "model.toml")
    assert main(["observability", model, "--at", point, "--horizon", "2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["verdict"], found["states"]) == (verdict, states)


def test_the_command_prints_a_survey_and_writes_its_table(tmp_path, capsys):
    table = tmp_path / "map.csv"
    assert main([*COMMAND, "--map", "X=0:1,S", "--points", "2", "--jobs", "1", "--output", str(table)]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("observable") and "Indicated, not proven" in printed and "Discernibility runs" in printed
    assert [row["X"] for row in csv.DictReader(table.read_text().splitlines())] == ["0.25", "0.75"] * 2


def test_the_command_takes_inputs_from_a_log(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("feed.csv").write_text("time,D\n0,0.01\n1,0.2\n3,0.2\n")
    words = ["observability", "chemostat", "--horizon", "3", "--inputs", "feed.csv", "--input", "Sin=100", "--json"]
    assert main(words) == 0
    found = json.loads(capsys.readouterr().out)
    truth = imhse.simulate("chemostat", duration=3, inputs={"D": "where(t < 1, 0.01, 0.2)"}).truth["S"][-1]
    assert 0.9 * truth < found["end_lower"]["S"] < truth < found["end_upper"]["S"] < 1.1 * truth


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--along", "--horizons"], "one of"),
        (["--points", "3"], "--points goes with"),
        (["--map", "X"], "two names"),
        (["--report", "nowhere/report.html"], "nowhere"),
    ],
)
def test_the_command_refuses_bad_usage_before_any_work(capsys, more, words):
    assert main([*COMMAND, *more]) == 2
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out
