"""What the sensors can tell apart: at a point, along a run, over the state space, and by choice of sensors."""

from imhse.studies.observability._result import Level, Observability
from imhse.studies.observability._study import observability
from imhse.studies.observability._survey import Survey

__all__ = ["Level", "Observability", "Survey", "observability"]
