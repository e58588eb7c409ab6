"""The command, the options and the report."""

import json
import subprocess
import sys

import pytest

import imhse

MODEL = """
[states]
x = { range = [0, 10], unit = "g/L" }
[inputs]
u = {}
[rates]
x = "u - x"
[outputs]
a = { value = "x", error = 0.05, unit = "g/L" }
b = { value = "x", error = 0.05, unit = "g/L" }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diagnosis")
    (folder / "model.toml").write_text(MODEL)
    for name, upsets in {
        "healthy": [],
        "bias": ["a bias 0.5 at 5"],
        "two": ["a bias 0.5 at 5", "b bias -1 at 8"],
    }.items():
        run = imhse.simulate(
            folder / "model.toml", duration=12, every=0.5, inputs={"u": "3 + 2 * sin(t)"}, upsets=upsets
        )
        run.to_csv(folder / f"{name}.csv")
    return folder


def diagnose(folder, log, **options):
    return imhse.diagnose(folder / "model.toml", folder / f"{log}.csv", **{"effort": 0.05} | options)


def command(folder, *words):
    call = [sys.executable, "-m", "imhse", "diagnose", "model.toml", *words]
    return subprocess.run(call, cwd=folder, capture_output=True, text=True)


def test_the_json_lists_the_explanations_and_the_rejected(folder):
    done = command(folder, "bias.csv", "--json", "--effort", "0.05", "--report", "report.html")
    found = json.loads(done.stdout)
    (bias,) = found["explanations"]
    assert (done.returncode, found["status"], found["alarm"]) == (0, "explained", 5)
    assert (bias["signal"], bias["kind"]) == ("a", "bias") and 0.4 < bias["lo"] <= 0.5 <= bias["hi"] < 0.6
    assert {(one["signal"], one["kind"]) for one in found["rejected"]} >= {("b", "bias"), ("u", "loss"), ("x", "jump")}
    assert found == diagnose(folder, "bias").to_dict()
    assert "a bias, [0.4" in (folder / "report.html").read_text()


def test_a_mistaken_name_gets_a_short_error(folder):
    done = command(folder, "bias.csv", "--size", "a bais=[0,1]")
    assert done.returncode == 2 and "a bias" in done.stderr and "Traceback" not in done.stderr


def test_without_an_alarm_nothing_is_tried(folder):
    found = diagnose(folder, "healthy")
    assert (found.status, found.explanations, found.rejected) == ("no alarm", (), ())
    assert "does not prove" in str(found) and "does not prove" in found._repr_html_()
    found.report(folder / "healthy.html")
    assert "nothing to explain" in (folder / "healthy.html").read_text()


def test_two_faults_are_unexplained_until_the_second_is_left_out(folder):
    found = diagnose(folder, "two")
    assert found.status == "unexplained" and "--until" in str(found) and "a bias" in found.message
    found.report(folder / "two.html")
    assert "None of the single faults" in (folder / "two.html").read_text()
    assert [fault.name for fault in diagnose(folder, "two", until=7.5).explanations] == ["a bias"]


def test_suspects_and_sizes_narrow_the_question(folder):
    found = diagnose(folder, "bias", suspects=["a"], sizes={"a bias": (1, 2)})
    assert {fault.signal for fault in found.rejected} == {"a"} and not found.explanations
    assert found.rejected[0].searched == (1, 2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"suspects": "z"}, "suspects"),
        ({"sizes": {"a bias": (2, 1)}}, "a bias"),
        ({"until": -1}, "until"),
        ({"until": float("nan")}, "until"),
        ({"effort": 0}, "effort"),
    ],
)
def test_bad_options_are_named(folder, options, words):
    with pytest.raises(imhse.ImhseError, match=words):
        diagnose(folder, "bias", **options)


def test_the_plot_has_a_lane_for_each_fault(folder):
    from matplotlib import pyplot

    found = diagnose(folder, "bias")
    *readings, faults = found.plot()
    labels = [label.get_text() for label in faults.get_yticklabels()]
    assert len(readings) == 2 and labels[0] == "a bias" and len(labels) == 11
    assert list(faults.lines[0].get_xdata()) == [found.explanations[0].onset_lo, found.explanations[0].onset_hi]
    assert len(diagnose(folder, "healthy").plot("a")) == 1
    pyplot.close("all")
