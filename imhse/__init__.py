"""Guaranteed state estimation and rigorous global optimisation."""

from importlib import import_module
from typing import Any

__version__ = "1.0.0"

# Loaded on first use, so that the command line starts quickly.
_HOMES = {
    "ImhseError": "errors",
    "Interval": "_core.interval",
    "where": "expression",
    "minimize": "optimize",
    "invert": "optimize",
    "Model": "model",
    "load_model": "model",
    "simulate": "model",
    "read_log": "logs",
    "estimate": "estimation",
    "predict": "estimation",
    "Estimator": "estimation",
    "Result": "estimation",
    "batch": "studies.batch",
    "fit": "studies.fitting",
    "diagnose": "studies.diagnosis",
    "observability": "studies.observability",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'imhse' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"imhse.{_HOMES[name]}"), name)
    return value
