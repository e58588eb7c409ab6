import codecs
import json
import pickle
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imhse
from imhse.errors import ModelError
from imhse.expression import free_names, to_text
from imhse.model import ErrorBound
from imhse.model._catalogue import builtin_files
from imhse.model._file import parse_model
from imhse.model._values import error_bound, number, plain

TEXT = """\
description = "Fed-batch at 30 °C"
time_unit = "h"
step = 0.1
report = ["mu"]

[states]
X = { range = [0, 4.5], initial = [0.1, 0.3], unit = "g/L", description = "Biomass" }
S = { range = [0, 5.5] }

[parameters]
mu_max = [0.3, 0.5]
ks = 5.0

[inputs]
D = { unit = "1/h", error = "2%", column = "Feed rate" }

[disturbances]
Sin = [4.5, 5.5]

[define]
mu = "mu_max * limitation"
limitation = "S / (ks + S)"

[next]
X = "X * (1 + dt * (mu - D))"
S = "S + dt * (D * (Sin - S) - mu * X / 0.8)"

[outputs]
y = { value = "(0.1 * mu + 0.01) * X", error = "3%" }
S_lab = { value = "S", error = "0.02 + 2%", column = "Glucose [g/L]" }
"""
AUTOMATON = """
[modes.fed]
[modes.starved.define]
limitation = "0"
[modes.starved.outputs]
y = "0.02 * X"

[[transitions]]
from = "fed"
to = "starved"
when = "S < 0.1 and D <= 0"
reset = { S = 0 }
"""
FAMILY = """
[family.grid]
ks = { from = 4, to = 4.25, step = 0.1 }

[[family.members]]
label = "monod"

[[family.members]]
label = "inhibited"
parameters = { mu_max = 0.6 }
define = { limitation = "S / (ks + S + S**2 / 10)" }
"""


def load(tmp_path, content):
    path = tmp_path / "plant.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return imhse.load_model(path)


def test_numbers_are_the_exact_decimals():
    model = parse_model(TEXT.replace("ks = 5.0", "ks = 5.000000000000000000000001"))
    assert model.step == Fraction(1, 10)
    assert model.states["X"].initial == (Fraction(1, 10), Fraction(3, 10))
    assert model.states["S"].initial == (0, Fraction(11, 2))
    assert model.parameters["ks"][0] == 5 + Fraction(1, 10**24)
    assert model.outputs["S_lab"].error == ErrorBound(Fraction(1, 50), Fraction(1, 50))
    assert parse_model(model.to_toml()).parameters == model.parameters


def test_equations_have_defines_and_known_values_inlined():
    model = parse_model(TEXT)
    assert model.unknown_parameters == ("mu_max",)
    assert free_names(model.equations.laws[0].values()) == {"X", "S", "mu_max", "D", "Sin"}
    assert to_text(model.equations.reports[0]["mu"]) == "mu_max * (S / (5 + S))"
    assert (model.modes, model.initial_modes, model.family) == ((), (0,), ())


def test_modes_override_through_the_defines():
    model = parse_model(TEXT + AUTOMATON)
    assert (model.modes, model.initial_modes) == (("fed", "starved"), (0, 1))
    assert ["S" in free_names([laws["X"]]) for laws in model.equations.laws] == [True, False]
    assert to_text(model.equations.outputs[1]["y"]) == "0.02 * X"
    (jump,) = model.equations.transitions
    assert (jump.source, jump.target, to_text(jump.reset["S"])) == (0, 1, "0")
    assert parse_model('initial_mode = "starved"\n' + TEXT + AUTOMATON).initial_modes == (1,)


def test_family_is_each_member_at_each_grid_point():
    family = parse_model(TEXT + FAMILY).family
    assert [member.label for member in family[:4]] == ["monod ks=4", "monod ks=4.1", "monod ks=4.2", "inhibited ks=4"]
    assert len(family) == 6 and family[5].values == {"mu_max": 0.6, "ks": 4.2}
    assert family[0].model.unknown_parameters == ("mu_max",) and family[0].model.family == ()
    assert to_text(family[5].model.equations.reports[0]["mu"]) == "0.6 * (S / (4.2 + S + S**2 / 10))"
    assert len(parse_model(TEXT + FAMILY).with_changes({"ks": 3}).family) == 2


@pytest.mark.parametrize("source", [TEXT, TEXT + AUTOMATON + FAMILY, *builtin_files()], ids=lambda s: s[:16])
def test_round_trips(source):
    model = parse_model(source) if "\n" in source else imhse.load_model(source)
    through_json = imhse.Model.from_dict(json.loads(json.dumps(model.to_dict())))
    for copy in (parse_model(model.to_toml()), pickle.loads(pickle.dumps(model)), through_json):
        assert copy == model and copy.fingerprint == model.fingerprint
        assert [to_text(law) for law in copy.equations.laws[-1].values()] == [
            to_text(law) for law in model.equations.laws[-1].values()
        ]


def test_fingerprint_follows_what_matters():
    model = parse_model(TEXT)
    assert parse_model(TEXT.replace("Biomass", "Cells").replace("5.0", "5")).fingerprint == model.fingerprint
    assert parse_model(TEXT.replace('"3%"', '"4%"')).fingerprint != model.fingerprint


def test_with_changes_leaves_the_model_alone():
    model = parse_model(TEXT)
    changed = model.with_changes({"mu_max": "0.4", "ks": "[4, 6]", "Sin": "4..6", "S": 5}, {"y": 0.1}, {"D": "F"})
    assert changed.unknown_parameters == ("ks",) and changed.disturbances["Sin"] == (4, 6)
    assert changed.states["S"].initial == (5, 5) and changed.inputs["D"].column == "F"
    assert changed.outputs["y"].error == ErrorBound(Fraction(1, 10))
    assert model == parse_model(TEXT)
    with pytest.raises(AttributeError):
        model.step = 1
    with pytest.raises(ModelError, match="Did you mean 'mu_max'"):
        model.with_changes({"mumax": 1})
    with pytest.raises(ModelError, match="decimal or a pair"):
        model.with_changes({"ks": "0,4"})


@pytest.mark.parametrize(
    ("spec", "absolute", "relative"),
    [
        (0.5, "0.5", "0"),
        ("0.5", "0.5", "0"),
        ("3 %", "0", "0.03"),
        ("2%+1e-5", "1e-5", "0.02"),
        ("±1e+1 + .5%", "10", "0.005"),
        ("0.05 sd", "0.15", "0"),
        ("0.1 + 2% SD", "0.3", "0.06"),
    ],
)
def test_error_bounds(spec, absolute, relative):
    bound = error_bound(spec, "error")
    assert (bound.absolute, bound.relative) == (Fraction(absolute), Fraction(relative))
    assert error_bound(str(bound), "error") == bound


def test_the_number_of_deviations_can_be_changed():
    model = parse_model("deviations = 4\n" + TEXT.replace('"3%"', '"1% sd"'))
    assert model.outputs["y"].error == ErrorBound(Fraction(0), Fraction(4, 100), Fraction(4))
    assert model.with_changes(errors={"D": "0.5 sd"}).inputs["D"].error.absolute == 2
    assert model.outputs["S_lab"].error.deviations is None


@given(st.fractions(-(10**20), 10**20, max_denominator=10**20) | st.decimals(-1, 1, places=30).map(Fraction))
def test_plain_numbers_read_back_exactly(value):
    assert number(plain(value), "x") == value


def test_a_model_without_states():
    model = parse_model('[parameters]\nb = [0, 9]\n[outputs]\ny = { value = "1 - exp(-b * t)", error = 1 }')
    assert (model.states, model.step, model.equations.laws) == ({}, None, ({},))


def test_ordinary_names_and_conditions_as_defines():
    names = ["E", "I", "gamma", "lambda_", "µ", "e", "step"]
    model = imhse.Model(
        parameters=dict.fromkeys(names, (1, 2)),
        define={"z": "where(hot, μ + 1e3, 0)", "hot": "E > I"},
        outputs={"y": {"value": " + ".join([*names, "z"]), "error": 1}},
    )
    assert free_names(model.equations.outputs[0].values()) == set(names)
    assert parse_model(model.to_toml()) == model


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\r\n").encode("cp1252"),
        TEXT.replace("ks = 5.0", "ks\u00a0=\u00a05.0").encode(),
    ],
    ids=["bom", "utf16", "utf16be", "no-bom", "cr", "cp1252", "no-break"],
)
def test_files_as_editors_save_them(tmp_path, content):
    assert load(tmp_path, content) == parse_model(TEXT)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[outputs]", "[output]", ["'output'", "Did you mean 'outputs'"]),
        ("range = [0, 5.5]", "rang = [0, 5.5]", ["states.S", "Did you mean 'range'"]),
        ("range = [0, 5.5]", "range = [5.5, 0]", ["states.S.range", "reversed", "[0, 5.5]"]),
        ("range = [0, 5.5]", "range = [0, 5,5]", ["states.S.range", "point"]),
        ("range = [0, 5.5]", "range = [0, inf]", ["states.S.range", "finite"]),
        ("[0.1, 0.3]", "7", ["states.X.initial", "outside the range"]),
        ("ks = 5.0", "ks = true", ["parameters.ks", "number"]),
        ("ks = 5.0", "ks = 1e999999999", ["parameters.ks", "sizes"]),
        ("ks = 5.0", "ks = 5,0", ["line 12", "point"]),
        ("ks = 5.0", "ks = 5.0\nks = 4", ["twice"]),
        ("ks = 5.0", "ks = 5.0\nX = 4", ["parameters.X", "states.X"]),
        ("ks = 5.0", "ks = 5.0\nlambda = 4", ["lambda_"]),
        ("ks = 5.0", "ks = 5.0\nt = 4", ["parameters.t", "the time"]),
        ("ks = 5.0", "ks = 5.0\nX_lo = [1, 2]", ["parameters.X_lo", "column"]),
        ("ks = 5.0", "ks = 5.0\nshape = [1, 2]", ["parameters.shape", "column"]),
        ("ks = 5.0", 'ks = 5.0\ntime_unit = "d"', ["top of the file"]),
        ("(ks + S)", "(Ks + S)", ["define.limitation", "Did you mean 'ks'"]),
        ("(ks + S)", "(ks + mu)", ["defined by itself", "limitation needs mu"]),
        ('X = "X * (1', 'x = "X * (1', ["next", "Did you mean 'X'"]),
        ('X = "X * (1 + dt * (mu - D))"', "", ["'X' has no law"]),
        ('"X * (1 + dt * (mu - D))"', "X * 2", ["line 25", "quotes"]),
        ("step = 0.1", "", ["[next] needs"]),
        ("step = 0.1", "step = 0", ["step", "above zero"]),
        ("[next]", "[rates]", ["step", "Remove it"]),
        ("[outputs]", '[rates]\nX = "0"\n[outputs]', ["[next]", "[rates]"]),
        ('"3%"', '"-3%"', ["outputs.y.error", "0.02 + 2%"]),
        ('"3%"', "3%", ["quotes"]),
        (', error = "3%"', "", ["outputs.y", "'error' is missing"]),
        ("S_lab = {", "D = {", ["outputs.D", "inputs.D"]),
        ('["mu"]', '["my"]', ["report", "Did you mean 'mu'"]),
        ('"h"', '"week"', ["time_unit", "s, min, h, d"]),
        ("step = 0.1", "step = 0.1\nformat = 2\nnovelty = 1", ["format", "Upgrade"]),
        ('to = "starved"', 'to = "starve"', ["transitions[1].to", "Did you mean 'starved'"]),
        ("S < 0.1 and D <= 0", "S", ["transitions[1].when", "condition"]),
        ("[[transitions]]", "[transitions]", ["[[transitions]]"]),
        ("[modes.fed]", '[modes.fed]\nX = "X"', ["modes.fed", "[modes.fed.next]"]),
        ("S**2 / 10", "S**2 / ki", ["inhibited", "define.limitation", "ki"]),
        ("step = 0.1 }", "step = 1e-9 }", ["family.grid.ks", "limit"]),
        ("[family.grid]", "[simulation]\ninitial = { Z = 1 }\n[family.grid]", ["simulation.initial", "'Z'"]),
    ],
)
def test_a_mistake_names_its_file_place_and_remedy(tmp_path, old, new, words):
    text = TEXT + AUTOMATON + FAMILY
    assert old in text
    with pytest.raises(ModelError) as caught:
        load(tmp_path, text.replace(old, new, 1))
    message = str(caught.value).replace(str(tmp_path), "")
    assert all(word in message for word in ["plant.toml", *words]), message
    assert len(message) < 330


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no model"),
        (bytes(range(256)), "not a text file"),
        (b"#" * 1_000_001, "1 MB"),
        (b"a=" + b"[" * 5000, "nested"),
    ],
    ids=["empty", "binary", "large", "deep"],
)
def test_files_that_are_no_model(tmp_path, content, words):
    with pytest.raises(ModelError, match=words):
        load(tmp_path, content)


def test_a_missing_model_offers_the_nearest(tmp_path):
    with pytest.raises(ModelError, match="Did you mean 'batch'"):
        imhse.load_model("bacth")
    with pytest.raises(ModelError, match="folder"):
        imhse.load_model(tmp_path)


@pytest.mark.parametrize("law", ["open('{path}', 'w')", "__import__('pathlib').Path('{path}').touch()", "X.__class__"])
def test_a_model_file_runs_no_code(tmp_path, law):
    with pytest.raises(ModelError, match=r"next\.X"):
        load(tmp_path, TEXT.replace("X * (1 + dt * (mu - D))", law.format(path=(tmp_path / "ran").as_posix())))
    assert not (tmp_path / "ran").exists()


JUNK = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.sampled_from(["X", "fed", "ks", "1/0"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["X", "range", "next", "to"]), inner),
    max_leaves=4,
)


@settings(max_examples=60)
@given(st.data())
def test_any_value_anywhere_gives_a_model_or_a_message(data):
    structure = entry = parse_model(TEXT + AUTOMATON + FAMILY).to_dict()
    while True:
        key = data.draw(st.sampled_from(list(entry) if isinstance(entry, dict) else range(len(entry))))
        if not isinstance(entry[key], dict | list) or not entry[key] or data.draw(st.integers(0, 2)) == 0:
            break
        entry = entry[key]
    entry[key] = data.draw(JUNK)
    try:
        model = imhse.Model.from_dict(structure)
    except ModelError as error:
        assert ":" in str(error)
    else:
        assert parse_model(model.to_toml()) == model
