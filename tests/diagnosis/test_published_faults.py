"""The published faults, on simulated runs."""

import pytest

import imhse


def by_name(faults):
    return {fault.name: fault for fault in faults}


def test_the_bias_of_the_biomass_probe_is_isolated(shared):
    folder = shared / "scenarios" / "chemostat-probe-bias"
    found = imhse.diagnose(folder / "model.toml", folder / "log.csv", effort=0.3)
    (bias,) = found.explanations
    assert bias.name == "X_probe bias" and 0.05 <= bias.lo <= 0.1 <= bias.hi <= 0.15
    assert 123.7 < bias.onset_lo <= 125 <= bias.onset_hi < 125.01
    assert {f.kind for f in found.rejected if f.signal == "S_probe"} == {"bias", "drift", "gain", "freeze"}


def test_case_1d_is_a_shift_of_the_growth_rate_for_as_long_as_it_lasts():
    """Valdés-González 2002: mu_max is 40% lower from 14 h to 20 h."""
    log = imhse.simulate("batch", upsets="mu_max scale 0.6 at 14 until 20").log
    (shift,) = imhse.diagnose("batch", log, until=19.9, effort=0.3).explanations
    assert shift.name == "mu_max shift" and -0.17 < shift.lo <= -0.16 <= shift.hi < -0.15
    assert 13.8 < shift.onset_lo <= 14 <= shift.onset_hi < 14.1

    whole = imhse.diagnose("batch", log, suspects="mu_max", effort=0.3)
    assert whole.status == "unexplained" and 20 <= whole.rejected[0].time < 21
    assert "leaves mu_max shift" in whole.message and "--until 19." in whole.message


@pytest.mark.parametrize(
    ("upset", "name", "size"),
    [
        ("nitrate gain 1.05", "nitrate gain", 1.05),
        ("ammonium gain 1.05", "ammonium gain", 1.05),
        ("oxygen gain 1.1", "oxygen gain", 1.1),
        ("Q gain 1.1", "Q bias", 1844.6),
        ("aeration gain 0.5", "aeration loss", 0.5),
    ],
)
def test_the_five_isolation_scenarios_keep_the_true_fault(upset, name, size):
    """Methnani 2012, section 4.8.2, from the equilibrium and cut to the hours around the onset at day 2.

    The influent is the constant one and the sensors are good to 0.01, or 5% of the ammonium would not show.
    """
    start = {"S_NO": 38.072515, "S_NH": 0.744380, "S_O": 5.498593, "X_COD": 55.999438, "S_ND": 0.840757}
    plant = imhse.load_model("asm1-reduced")
    influent = plant.to_dict()["simulation"]["disturbances"]
    model = plant.with_changes(influent, errors=dict.fromkeys(plant.outputs, 0.01))
    log = imhse.simulate(model, initial=start, duration=0.25, upsets=f"{upset} at 0.125").log
    log["time"] += 1.875
    found = imhse.diagnose(model, log, suspects=name.split()[0], effort=0.1)
    fault = by_name(found.explanations)[name]
    assert fault.lo <= size <= fault.hi and fault.onset_lo <= 2 <= fault.onset_hi
