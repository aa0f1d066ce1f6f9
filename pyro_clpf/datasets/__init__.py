"""The paper's simulated processes, and its way to make a regular series irregular."""

from .linear import CAR, GBM, LinearSDE
from .lorenz import Lorenz
from .sampling import Process, poisson_resample

__all__ = ["CAR", "GBM", "LinearSDE", "Lorenz", "Process", "poisson_resample"]
