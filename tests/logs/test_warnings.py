"""What is read but may not be meant: each case must reach the user, in Python too."""

import warnings

import pytest
import tank

import imhse
from imhse.errors import LogError, LogWarning

ONLINE = "time,y\n2024-03-25 08:00,1\n2024-03-26 09:00,1\n"


@pytest.fixture
def two(make_model):
    return make_model(outputs={"y": {"unit": "g/L"}, "lab": {}})


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings(action="error", category=LogWarning):
        yield


@pytest.mark.parametrize("use", [imhse.estimate, lambda model, log: imhse.Estimator(model).extend(log)])
def test_python_warns_once_at_the_line_of_the_call(two, use):
    with pytest.warns(LogWarning) as caught:
        use(two, {"time": [0, 1], "y [mg/L]": [1, 1], "labs": [1, 1]})
    unit, column = (str(warning.message) for warning in caught)
    assert "in 'mg/L' but the model in 'g/L'" in unit and "nearest header is 'labs'" in column
    assert {warning.filename for warning in caught} == {__file__}


def test_a_log_does_not_repeat_its_warnings(two):
    with pytest.warns(LogWarning):
        log = imhse.read_log({"time": [0], "y": [1]}, two)
    assert len(imhse.estimate(two.with_changes(errors={"y": 2}), log)) == 1


@pytest.mark.parametrize("options", [{}, {"timezone": "Europe/Paris"}])
def test_lab_dates_without_a_time_of_day(read, two, options):
    with pytest.warns(LogWarning, match=r"b\.csv gives dates without a time of day"):
        read(ONLINE, "date,lab\n2024-03-26,2\n", model=two, **options)
    assert len(read("date,y\n2024-03-25,2\n", "date,lab\n2024-03-26,2\n", model=two, **options)) == 2


def test_separate_runs_given_as_one(read):
    with pytest.warns(LogWarning, match="imhse batch"):
        read("time,y\n0,1\n1,2\n", "time,y\n0,1\n1,3\n")
    assert len(read("time,y\n0,1\n1,2\n", "time,y\n0,1\n1,2\n2,3\n")) == 3


def test_the_span_of_each_file_shows_a_wrong_unit(read, two):
    notes = " ".join(read("time,y\n0,1\n10,2\n", "time,lab\n60,1\n600,3\n", model=two).notes)
    assert "a.csv 0 to 10 h" in notes and "b.csv 60 to 600 h" in notes


def test_remedies_for_a_log_that_is_not_found(tmp_path, monkeypatch, make_model):
    (tmp_path / "run7.csv").write_text(ONLINE)
    with pytest.raises(LogError, match=r"Did you mean .*run7\.csv\?"):
        imhse.read_log(tmp_path / "run7.cvs", make_model())
    with pytest.raises(LogError, match="its attribute `log`"):
        imhse.read_log(imhse.simulate("batch", duration=0.2), "batch")
    with pytest.raises(LogError, match=r"(?s)move it to the model's \[parameters\].*with_changes\(columns="):
        imhse.read_log(tmp_path / "run7.csv", make_model(inputs={"feed": {}}))
    monkeypatch.setenv("HOME", str(tmp_path))
    assert len(imhse.read_log("~/run7.csv", make_model())) == 2


def test_a_late_first_input_moves_the_initial_bounds():
    with pytest.warns(LogWarning, match="Skipped 2 rows before 1.*initial bounds apply there"):
        imhse.read_log({"time": [0, 0.5, 1], "u": [None, None, 1], "y": [15] * 3, "lab": [15] * 3}, tank.model())
