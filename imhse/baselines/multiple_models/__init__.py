"""Decoupled multiple models (Orjuela 2008): identification, certified observers, diagnosis, and export as a Model."""

from imhse.baselines.multiple_models._design import (
    multi_integral_observer,
    proportional_integral_observer,
    proportional_observer,
)
from imhse.baselines.multiple_models._diagnosis import active_mode, sensor_residuals
from imhse.baselines.multiple_models._export import to_model
from imhse.baselines.multiple_models._identify import Scores, identify, score
from imhse.baselines.multiple_models._model import MultipleModel, Uncertainty
from imhse.baselines.multiple_models._observer import Estimates, Observer

__all__ = [
    "Estimates",
    "MultipleModel",
    "Observer",
    "Scores",
    "Uncertainty",
    "active_mode",
    "identify",
    "multi_integral_observer",
    "proportional_integral_observer",
    "proportional_observer",
    "score",
    "sensor_residuals",
    "to_model",
]
