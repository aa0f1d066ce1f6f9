"""Real data, with yardsticks measured on the same split.

python -m benchmarks.real FOLDER [--data beijing hopper ptb physionet] [--models tuned default ...]
"""

from __future__ import annotations

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch

import pyro_clpf
from pyro_clpf import CLPF, Panel
from pyro_clpf.datasets import poisson_resample

from . import icu, readers
from .common import covered, log_likelihood, mean_over_series, nll, record, train
from .vrnn import VRNN
from .yardstick import gaussian_process

# Options of the model, settings of fit, and seconds. These are first guesses, still to be tuned on validation data.
TUNED: dict[str, tuple[dict, dict, float]] = {
    "beijing": ({"periods": 30 / 7, "latent_dim": 8}, {"batch_size": 32}, 420),
    "hopper": ({}, {"batch_size": 32}, 420),
    "ptb": ({}, {"batch_size": 16}, 60),
    "physionet": ({}, {"batch_size": 32}, 420),
}
DEFAULT_SECONDS, BASELINE_SECONDS, GP_SECONDS = 90, 90, 20
TEST_SERIES, SLOW_TEST_SERIES = 500, 8
MODELS = ["last value", "gaussian process", "default", "tuned", "vrnn", "clpf-anode", "clpf-ires"]


@functools.cache
def read(name: str, folder: Path) -> Any:
    return getattr(readers, name)(folder)


def fitted(name: str, model: str, data: Any, validation: Panel, **shared: Any) -> tuple[Any, dict]:
    first = data(0) if callable(data) else data
    torch.manual_seed(0)
    if model == "vrnn":
        vrnn = VRNN(first, latent_dim=64, real=True)
        return vrnn, train(vrnn, data, validation, BASELINE_SECONDS, batch_size=25)
    if model in pyro_clpf.PRESETS:
        clpf = CLPF.from_preset(model, first, size="real", flow_tolerance=1e-3, seed=0, **shared)
        return clpf, train(clpf, data, validation[:2], BASELINE_SECONDS, batch_size=6)
    if model == "gaussian process":
        clpf = gaussian_process(first)
        return clpf, train(clpf, data, validation, GP_SECONDS, num_particles=1)
    options, settings, seconds = TUNED[name] if model == "tuned" else ({}, {}, DEFAULT_SECONDS)
    clpf = CLPF.from_data(first, seed=0, **(shared if model == "tuned" else {}), **options)
    return clpf, train(clpf, data, validation, seconds, **settings)


def errors(forecast: torch.Tensor, test: Panel) -> dict:
    """The Euclidean error from each series' fourth observation on."""
    distance = (forecast - test.values).norm(dim=-1)[:, 3:]
    return {"error": mean_over_series(distance), "quartiles": np.nanquantile(distance, [0.25, 0.75]).tolist()}


def resampled(name: str, model: str, folder: Path) -> dict:
    regular, held_out, last = read(name, folder)
    resample = functools.partial(poisson_resample, span=120 if name == "ptb" else 30)
    validation, test = resample(held_out, seed=10**6)[:120], resample(last, seed=10**6 + 1)[:TEST_SERIES]
    if model == "last value":
        return {**errors(test.values.roll(1, 1), test), "series": len(test)}
    trained, row = fitted(name, model, lambda epoch: resample(regular, noise=0.01, seed=epoch), validation, start=0)
    test = test[:: len(test) // SLOW_TEST_SERIES][:SLOW_TEST_SERIES] if model in pyro_clpf.PRESETS else test
    distinct = test.select_rows((test.values != test.values.roll(1, 1)).any(-1))
    row |= {
        "nll": nll(log_likelihood(trained, test), test),
        "distinct": nll(log_likelihood(trained, distinct), distinct),
    }
    if model == "vrnn":
        return {**row, **errors(trained.predict_next(test).mean(0), test), "series": len(test)}
    draws = pyro_clpf.predict_next(trained, test, num_samples=125, seed=0)
    return {**row, **errors(draws.mean(), test), "coverage": covered(draws, test), "series": len(test)}


def physionet(model: str, folder: Path) -> dict:
    data, validation, test = read("physionet", folder)
    if model == "last value":
        return icu.last_value_scores(test)
    clpf, row = fitted("physionet", model, data, validation[:200])
    return {**row, **icu.forecast_scores(clpf, test)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=list(TUNED), choices=list(TUNED))
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.data:
        for model in arguments.models:
            if name in ("beijing", "hopper") or model in MODELS[:4]:
                measure = physionet if name == "physionet" else functools.partial(resampled, name)
                record("real", f"{name}/{model}", functools.partial(measure, model, arguments.folder))
