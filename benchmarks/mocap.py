"""CMU motion capture: long forecasts of walks, in the two setups that latent SDE papers report.

python -m benchmarks.mocap FOLDER [--rows 2/default ...] [--validation]
"""

from __future__ import annotations

import argparse
import functools
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import torch

import pyro_clpf
from pyro_clpf import CLPF, Panel

from .common import array_coverage, array_crps, record, train
from .readers import find

DRAWS, SECONDS, LONGER_SECONDS, COMPONENTS = 50, 300, 1800, 10
SETUPS = {"1": (300, 3), "2": (200, 100)}  # the frames that training sees, and those that a forecast sees
ROWS = ["1/default", "1/longer", "2/default", "2/longer", "2/components", "2/dynamics"]


def measure(row: str, folder: Path, split: str = "Xtest") -> dict:
    """`longer` is the default with more time. `components` has anchors on the leading principal components."""
    (setup, model), walks = row.split("/"), scipy.io.loadmat(find(folder, "mocap35.mat")[0])
    (trained, seen), times, began = SETUPS[setup], 0.1 * np.arange(300), time.monotonic()
    centre, axes, options = np.zeros(50), np.eye(50), {"family": model} if model == "dynamics" else {}
    if model == "components":
        frames, options = walks["Xtr"][:, :trained].reshape(-1, 50), {"anchored": True}
        centre = frames.mean(0)
        axes = np.linalg.svd(frames - centre, full_matrices=False)[2][:COMPONENTS]

    def panel(name: str, frames: int) -> Panel:
        return Panel(times[:frames], (walks[name][:, :frames] - centre) @ axes.T)

    clpf = CLPF.from_data(panel("Xtr", trained), seed=0, **options)
    budget = max((LONGER_SECONDS if model == "longer" else SECONDS) - (time.monotonic() - began), 1)
    steps = train(clpf, panel("Xtr", trained), panel("Xval", trained), budget)["steps"]
    seconds, truth = round(time.monotonic() - began), walks[split][:, seen:]
    draws = pyro_clpf.predict(clpf, panel(split, seen), times[seen:], num_samples=DRAWS, seed=0).values.numpy()
    draws = draws @ axes + centre
    return {
        "family": clpf.family,
        "mse": float(np.square(draws - truth).mean()),
        "mean_mse": float(np.square(draws.mean(0) - truth).mean()),
        "crps": float(array_crps(draws, truth).mean()),
        "coverage": array_coverage(draws, truth),
        "largest": float(np.abs(draws).max() / np.abs(walks["Xtr"]).max()),
        "steps": steps,
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", nargs="+", default=ROWS, choices=ROWS)
    parser.add_argument("--validation", action="store_true", help="print the validation walks' scores instead")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for row in asked.rows:
        if asked.validation:
            print(row, measure(row, asked.folder, "Xval"))
        else:
            record("mocap", row, functools.partial(measure, row, asked.folder))
