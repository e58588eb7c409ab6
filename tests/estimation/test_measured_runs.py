"""Measured yeast fermentations (Senck 2022), against results from linear programs over a grid of the unknown ratio."""

import pytest

import imhse


@pytest.fixture
def estimate(shared):
    folder = shared / "data" / "yeast-fedbatch"
    return lambda run: imhse.estimate(folder / "model-discrete.toml", folder / "tidy" / f"{run}.csv")


@pytest.mark.parametrize("run", ["F5", "F6"])
def test_a_consistent_run_raises_no_alarm(estimate, run):
    assert set(estimate(run).status) == {"ok"}


def test_the_fall_in_biomass_raises_an_alarm(estimate):
    result = estimate("F7")
    assert result.time[result.status == "alarm"][0] == 25.4


def test_biomass_is_bounded_without_the_late_samples(estimate):
    result = estimate("F5-blind")
    lower, upper = result.lower["X"][-1], result.upper["X"][-1]
    assert result.time[-1] == 25.8
    assert lower <= 21.05 and upper >= 33.45 and upper - lower < 16
