"""Plant models: the file format, Python models, built-in models and plug-ins."""

from imhse.model._catalogue import load_model, model_file
from imhse.model._equations import Equations, Reaction, Transition
from imhse.model._model import Input, Member, Model, Output, State
from imhse.model._point import PointModel
from imhse.model._values import ErrorBound
from imhse.model.simulation import Simulation, Upset, simulate

__all__ = [
    "Equations",
    "ErrorBound",
    "Input",
    "Member",
    "Model",
    "Output",
    "PointModel",
    "Reaction",
    "Simulation",
    "State",
    "Transition",
    "Upset",
    "load_model",
    "model_file",
    "simulate",
]
