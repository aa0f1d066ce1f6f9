"""Continuous Latent Process Flows for irregular time series, in Pyro."""

from . import checks, datasets
from .checks import coverage, crps, pit, plot_calibration, score, to_arviz
from .clpf import CLPF
from .data.files import read_csv
from .data.panel import Panel
from .infer.draws import Draws, LowESSWarning
from .infer.history import History
from .infer.likelihood import check_step, log_likelihood
from .infer.objective import IWAE
from .infer.online import Filter
from .infer.prediction import predict, predict_next, predict_states
from .infer.sampling import PriorSDE, sample
from .infer.training import fit
from .presets import PRESETS
from .sizes import limits
from .storage import load, save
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
    "check_step",
    "checks",
    "coverage",
    "crps",
    "datasets",
    "fit",
    "limits",
    "load",
    "log_likelihood",
    "pit",
    "plot_calibration",
    "predict",
    "predict_next",
    "predict_states",
    "read_csv",
    "sample",
    "save",
    "score",
    "to_arviz",
]
