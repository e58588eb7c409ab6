"""The continuous model of a measured yeast fermentation (Senck 2022), on the instruments' own files."""

import pytest

import imhse


@pytest.mark.parametrize(("run", "alarms"), [("F5", []), ("F7", [25.4])])
def test_only_the_fall_in_biomass_raises_an_alarm(shared, run, alarms):
    folder = shared / "data" / "yeast-fedbatch"
    result = imhse.estimate(folder / "model.toml", sorted((folder / run).iterdir()), effort=0.1)
    assert result.time[result.status == "alarm"].tolist() == pytest.approx(alarms, abs=0.1)
    before = result.time < 25
    volume = 0.5 + 0.0069 * result.time[before]
    assert result.lower["V"][before] == pytest.approx(volume, rel=1e-8)
    assert result.upper["V"][before] == pytest.approx(volume, rel=1e-8)
