import csv
import sys

import numpy as np
import pytest

import imhse
from imhse.cli import main
from imhse.errors import ModelError
from imhse.model._catalogue import builtin_files

PLUGIN = """
from pathlib import Path
import imhse

decay = imhse.Model(
    description="First-order [decay]",
    states={"x": (0, 2)},
    rates=lambda x: -x,
    outputs={"y": {"value": "x", "error": 0.1}},
)

def from_file():
    return Path(__file__).with_name("tank.toml")

def quits():
    raise SystemExit(1)
"""
ENTRY_POINTS = """
[imhse.models]
decay = plant_models:decay
tank = plant_models:from_file
batch = plant_models:decay
absent = no_such_plant_module:model
quits = plant_models:quits
wrong = plant_models:__doc__
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """A package laid out as pip installs one."""
    files = {
        "plant_models/__init__.py": PLUGIN,
        "plant_models/tank.toml": builtin_files()["chemostat"].read_text(encoding="utf-8"),
        "plant_models-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: plant-models\nVersion: 1.0\n",
        "plant_models-1.0.dist-info/entry_points.txt": ENTRY_POINTS,
        "damaged-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: damaged\nVersion: 1.0\n",
        "damaged-1.0.dist-info/entry_points.txt": "[imhse.models]\nno equals sign\n",
    }
    for name, text in files.items():
        (tmp_path / "site" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "site" / name).write_text(text, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path / "site")
    yield
    sys.modules.pop("plant_models", None)


def columns_of(path):
    with open(path, encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}


def test_plugins_load_and_broken_ones_break_nothing_else(plugin, capsys):
    assert main(["models"]) == 0
    out, err = capsys.readouterr()
    assert "First-order [decay] (plug-in from plant-models)" in out and "\ntank " in out and "\nam2b " in out
    assert all(f"{name!r}" in err for name in ("absent", "quits", "wrong", "batch"))
    assert imhse.load_model("tank") == imhse.load_model("chemostat")
    assert list(imhse.load_model("batch").states) == ["X", "S"]
    with pytest.raises(ModelError, match=r"(?s)no_such_plant_module.*uninstall the package plant-models"):
        imhse.load_model("absent")
    with pytest.raises(ModelError, match="Did you mean 'decay'"):
        imhse.load_model("decai")


@pytest.mark.parametrize("name", ["solid-substrate", "decay"])
def test_a_model_is_written_out_but_never_over_changes(plugin, name, tmp_path, capsys):
    assert main(["models", name, "--output", "mine.toml"]) == 0
    assert imhse.load_model("mine.toml") == imhse.load_model(name)
    assert main(["models", name]) == 0
    assert capsys.readouterr().out == (tmp_path / "mine.toml").read_text(encoding="utf-8")
    assert main(["models", "batch", "--output", "mine.toml"]) == 2
    assert imhse.load_model("mine.toml") == imhse.load_model(name)


@pytest.mark.parametrize("name", ["pilot-reactor", "asm1-reduced", "piecewise-growth"])
def test_the_written_log_reads_back_around_the_true_signals(name):
    assert main(["simulate", name, "--noise", "edge", "--output", "log.csv", "--truth", "truth.csv"]) == 0
    model, true = imhse.load_model(name), imhse.simulate(name, noise="none")
    log = imhse.read_log("log.csv", model)
    assert log.time.tolist() == true.time.tolist()
    bounds = np.concatenate([log.input_bounds, log.output_bounds], axis=1)
    for index, signal in enumerate([*model.inputs, *model.outputs]):
        taken = np.isfinite(true.log[signal])
        assert (bounds[taken, index, 0] <= true.log[signal][taken]).all()
        assert (true.log[signal][taken] <= bounds[taken, index, 1]).all()
    assert list(columns_of("truth.csv")) == list(true.truth)


def test_inputs_from_a_file(tmp_path, capsys):
    (tmp_path / "feed.csv").write_text("Time [min];Pump\n0;0,1\n90;0,2\n180;\n")
    words = ["simulate", "chemostat", "--inputs", "feed.csv", "--column", "D=Pump"]
    assert main(words) == 2
    assert "Sin" in capsys.readouterr().err
    words += ["--input", "Sin=50", "--initial", "B=0", "--initial", "S=0"]
    assert main([*words, "--truth", "feed.csv"]) == 2
    assert main([*words, "--truth", "truth.csv", "--sample", "S_probe=2", "-o", "log.csv"]) == 0
    log = columns_of("log.csv")
    assert log["time"] == ["0", "1", "1.5", "2", "3"] and log["D"] == ["0.1", "0.1", "0.2", "0.2", "0.2"]
    assert [bool(cell) for cell in log["S_probe"]] == [True, False, False, True, False]
    assert float(columns_of("truth.csv")["S"][-1]) == pytest.approx(50 * (1 - np.exp(-0.45)), rel=1e-9)


def test_upsets_and_the_stochastic_plant(capsys):
    assert main(["simulate", "batch", "--duration", "0.1", "--noise", "none", "--upset", "X set 0 at 0.1"]) == 0
    assert capsys.readouterr().out.endswith("\n0.1,0\n")
    words = ["simulate", "chemostat", "--duration", "1", "--truth", "truth.csv", "--scale", "10"]
    assert main(words) == 2
    assert main([*words, "--stochastic", "jumps"]) == 0
    substrate = 10 * float(columns_of("truth.csv")["S"][-1])
    assert substrate != 40 and substrate == pytest.approx(round(substrate))
