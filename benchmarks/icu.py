"""PhysioNet 2012: given hours 0 to 36, predict every value in the next three hours that have one.

python -m benchmarks.icu FOLDER [--splits 0 1 2 3 4] [--models default factors]

The command prepares the data as the published figures' loader does, and scores each model on random splits.
"""

from __future__ import annotations

import argparse
import functools
import time
from pathlib import Path

import numpy as np
import torch

import pyro_clpf
from pyro_clpf import Panel

from . import readers
from .common import covered, mean_over_series, record, train

CUTOFF, DRAWS, SECONDS = 36, 500, 240
_NO_LATENT_STATE = {"latent_dim": 0, "drift": "none", "diffusion": "none"}
# The options of `from_data` and of `fit`, chosen on validation stays.
MODELS: dict[str, tuple[dict, dict]] = {
    "default": ({}, {}),
    "factors": ({"factors": 8, "level": "drifting", **_NO_LATENT_STATE}, {"learning_rate": 0.01}),
}


def task(panel: Panel) -> tuple[Panel, Panel]:
    """The past and the targets of the stays that have targets. A stay without a past gets one empty row."""
    present = ~panel.values.isnan().all(-1)
    later = (panel.times > CUTOFF) & present
    panel, later = panel[later.any(1)], later[later.any(1)]
    later = later[:, : panel.times.shape[1]]
    rows = [
        (t[t <= CUTOFF], x[t <= CUTOFF])
        for t, x in zip(
            *(np.split(a, panel.first_rows[1:]) for a in (panel.flat_times, panel.flat_values)), strict=True
        )
    ]
    empty = np.array([float(CUTOFF)]), np.full((1, len(panel.channels)), np.nan)
    times, values = zip(*(row if len(row[0]) else empty for row in rows), strict=True)
    return Panel(times, values, ids=panel.ids, channels=panel.channels), panel.select_rows(
        later & (later.cumsum(1) <= 3)
    )


def forecast_scores(models: list[pyro_clpf.CLPF], panel: Panel) -> dict:
    """Of the models' pooled draws, which are `DRAWS` in all."""
    past, targets = task(panel)
    first, *others = (
        pyro_clpf.predict(clpf, past, targets.times, num_samples=DRAWS // len(models), num_particles=64, seed=seed)
        for seed, clpf in enumerate(models)
    )
    draws = first.pool(*others)
    return {
        "mse": mean_over_series((draws.mean() - targets.values).square()),
        "clipped": mean_over_series((draws.clip(-5, 5).mean() - targets.values).square()),
        "crps": mean_over_series(pyro_clpf.crps(draws, targets)),
        "coverage": covered(draws, targets),
        "targets": targets.num_values,
    }


def last_value_scores(panel: Panel) -> dict:
    past, targets = task(panel)
    last = past.to_frame().groupby("id", sort=False)[past.channels].last().fillna(0.0).to_numpy()
    return {"mse": mean_over_series((torch.tensor(last)[:, None] - targets.values).square())}


def random_split(panel: Panel, model: str, seed: int) -> dict:
    (data, validation, test), (options, settings) = panel.split(0.8, 0.1, 0.1, seed=seed), MODELS[model]
    began, clpf = time.monotonic(), pyro_clpf.CLPF.from_data(data, seed=0, **options)
    effort = train(clpf, data, validation[:200], SECONDS - (time.monotonic() - began), **settings)
    return {
        "family": clpf.family,
        "steps": effort["steps"],
        "last": last_value_scores(test)["mse"],
        **forecast_scores([clpf], test),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", nargs="+", type=int, default=range(5))
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    asked = parser.parse_args()
    torch.set_num_threads(1)
    stays = readers.stays(asked.folder, as_published=True)
    for model in asked.models:
        for split in asked.splits:
            record("icu", f"{model}/{split}", functools.partial(random_split, stays, model, split))
