"""Coverage of 90% intervals on held-out data, and the PBC test NLL.

python -m benchmarks.calibration
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch

import pyro_clpf
from pyro_clpf import CLPF, Draws, Panel

from . import readers, simulated
from .common import covered, log_likelihood, ratio, record, train


def gbm() -> dict:
    """The model of the simulated table, which trains for two minutes."""
    if not Path("output/gbm.safetensors").exists():
        record("simulated", "gbm", lambda: simulated.measure("gbm"), again=True)
    clpf, test = pyro_clpf.load("output/gbm.safetensors"), simulated.splits("gbm")[2][:200]
    early, third = test.times < 22, torch.arange(test.times.shape[1]) % 3 == 1
    past = test.select_rows(early & ~third)

    def given_past(targets: Panel) -> list[float]:
        draws: Draws = pyro_clpf.predict(clpf, past, targets.times, num_filters=8, seed=0)
        return covered(draws, targets)

    between = test.select_rows(third & (test.times < past.times[:, -1:]))
    row = {"between": given_past(between), "after": given_past(test.select_rows(~early))}
    return {**row, "family": clpf.family, "next": covered(pyro_clpf.predict_next(clpf, test, seed=0), test)}


def pbc() -> dict:
    data, validation, test = readers.pbc()
    clpf = CLPF.from_data(data, seed=0)
    start, counts = log_likelihood(clpf, test), np.isfinite(test.values.numpy()).sum((1, 2))
    row, trained = train(clpf, data, validation, None), log_likelihood(clpf, test)
    row |= {"nll": ratio(-trained, counts), "gain": ratio(trained - start, counts)}
    return {**row, "next": covered(pyro_clpf.predict_next(clpf, test, seed=0), test)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    record("calibration", "pbc", pbc)
    record("calibration", "gbm", gbm)
