"""Continuous Latent Process Flows for irregular time series, in Pyro."""

from . import checks, datasets, kernels
from .checks import backtest, coverage, crps, pit, plot_calibration, score, to_arviz
from .clpf import CLPF
from .data.files import read_csv
from .data.nonmem import read_nonmem
from .data.panel import Panel
from .prediction.draws import Draws, LowESSWarning
from .prediction.likelihood import check_step, log_likelihood
from .prediction.online import Filter
from .prediction.posterior import predict, predict_next, predict_states
from .prediction.prior import PriorSDE, sample
from .presets import PRESETS
from .sizes import limits
from .storage import load, save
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
