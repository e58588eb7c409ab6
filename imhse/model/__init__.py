"""Plant models: the file format, Python models, built-in models and plug-ins."""

from imhse.model._catalogue import load_model
from imhse.model._equations import Equations, Reaction, Transition
from imhse.model._model import Input, Member, Model, Output, State
from imhse.model._point import PointModel
from imhse.model._values import ErrorBound

__all__ = [
    "Equations",
    "ErrorBound",
    "Input",
    "Member",
    "Model",
    "Output",
    "PointModel",
    "Reaction",
    "State",
    "Transition",
    "load_model",
]
