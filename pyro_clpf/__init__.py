"""Continuous Latent Process Flows for irregular time series, in Pyro."""

from . import checks, datasets, kernels, moved  # noqa: F401
from .checks import backtest, coverage, crps, pit, plot_calibration, plot_dynamics, score, to_arviz
from .data.panel import Panel
from .model.clpf import CLPF
from .model.presets import PRESETS
from .prediction.draws import Draws, LowESSWarning
from .prediction.likelihood import check_step, log_likelihood
from .prediction.online import Filter
from .prediction.posterior import predict, predict_next, predict_states
from .prediction.prior import PriorSDE, sample
from .reading.files import read_csv
from .reading.nonmem import read_nonmem
from .storage import load, save
from .support.sizes import limits
from .training.fit import fit
from .training.history import History
from .training.objective import IWAE
from .version import __version__

__all__ = [
    "CLPF",
    "IWAE",
    "PRESETS",
    "Draws",
    "Filter",
    "History",
    "LowESSWarning",
    "Panel",
    "PriorSDE",
    "__version__",
    "backtest",
    "check_step",
    "checks",
    "coverage",
    "crps",
    "datasets",
    "fit",
    "kernels",
    "limits",
    "load",
    "log_likelihood",
    "pit",
    "plot_calibration",
    "plot_dynamics",
    "predict",
    "predict_next",
    "predict_states",
    "read_csv",
    "read_nonmem",
    "sample",
    "save",
    "score",
    "to_arviz",
]
