"""Simulated processes, and the paper's way to make a regular series irregular."""

from .linear import CAR, GBM, LinearSDE
from .lorenz import Lorenz
from .nonlinear import Neuron, PredatorPrey
from .sampling import Process, poisson_resample

__all__ = ["CAR", "GBM", "LinearSDE", "Lorenz", "Neuron", "PredatorPrey", "Process", "poisson_resample"]
