"""Simulated runs of a model: its true trajectory, and the log that its sensors would write."""

from imhse.model.simulation._simulate import Simulation, simulate
from imhse.model.simulation._upsets import Upset

__all__ = ["Simulation", "Upset", "simulate"]
