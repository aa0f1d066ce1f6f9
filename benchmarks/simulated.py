"""The default model on the paper's four simulated processes.

python -m benchmarks.simulated [gbm lsde car lorenz lorenz-default]
"""

from __future__ import annotations

import argparse
import functools
import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

import pyro_clpf
from pyro_clpf import CLPF, Panel, datasets

from .common import log_likelihood, nll, record, train


@dataclass(frozen=True)
class Task:
    """A process with the paper's latent size and time features, and our settings from validation data."""

    process: Any
    dense_rate: float
    latent_dim: int
    seconds: float
    options: dict = field(default_factory=dict)
    training: dict = field(default_factory=dict)
    periods: tuple = (2 * math.pi,)


PROCESSES = {
    "gbm": Task(datasets.GBM(), 20, 2, 120),
    "lsde": Task(datasets.LinearSDE(), 20, 2, 120),
    "car": Task(datasets.CAR(), 20, 4, 120, {"latent_dim": None, "periods": ()}),
    "lorenz": Task(
        datasets.Lorenz(),
        40,
        3,
        300,
        {"flow": "residual", "base": "matern32", "midpoint": True, "periods": ()},
        {"batch_size": 16},
    ),
}
# The dense series are ten times as long, and the checks beside each figure triple its cost.
DENSE_SERIES, CHECKED_SERIES, CHECKED_DENSE_SERIES = 200, 200, 20
UNSET, UNSET_SERIES = "lorenz-default", 500


@functools.cache
def splits(name: str) -> tuple[Panel, ...]:
    """Training, validation, test and dense test series."""
    task = PROCESSES[name]
    sparse = (task.process.sample(n, seed=seed) for seed, n in enumerate((7000, 1000, 2000), 1))
    return *sparse, task.process.sample(DENSE_SERIES, rate=task.dense_rate, seed=4)


def scores(clpf: CLPF, process: Any, panel: Panel, checked: int) -> dict:
    """The NLL, and on the first `checked` series its change under SMC and under half the step."""
    bound, part, step = log_likelihood(clpf, panel), panel[:checked], clpf.max_step
    row = {
        "nll": nll(bound, panel),
        "smc": nll(log_likelihood(clpf, part, method="smc") - bound[:checked], part),
    }
    clpf.max_step = step / 2
    row["halved"] = nll(log_likelihood(clpf, part) - bound[:checked], part)
    clpf.max_step = step
    if hasattr(process, "log_likelihood"):
        exact = process.log_likelihood(panel)
        row |= {"exact": nll(exact, panel), "excess": nll(bound - exact, panel)}
    return row


def measure(name: str) -> dict:
    task, (data, validation, test, dense) = PROCESSES[name], splits(name)
    options = {"latent_dim": task.latent_dim, "periods": task.periods, **task.options}
    clpf = CLPF.from_data(data, start=0, seed=0, **options)
    row = train(clpf, data, validation[:200], task.seconds, patience=None, **task.training)
    Path("output").mkdir(exist_ok=True)
    pyro_clpf.save(clpf, f"output/{name}.safetensors")
    low, high = (
        scores(clpf, task.process, test, CHECKED_SERIES),
        scores(clpf, task.process, dense, CHECKED_DENSE_SERIES),
    )
    return {**row, "low": low, "high": high}


def without_options() -> dict:
    """Lorenz at the low rate, with the budget of the row that has options. It includes `from_data`."""
    (data, validation, test, _), began = splits("lorenz"), time.monotonic()
    clpf = CLPF.from_data(data, seed=0, progress=False)
    row = train(clpf, data, validation[:200], max(PROCESSES["lorenz"].seconds - (time.monotonic() - began), 1))
    row["seconds"], test = round(time.monotonic() - began), test[:UNSET_SERIES]
    return {**row, "low": {"nll": nll(log_likelihood(clpf, test), test)}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("processes", nargs="*", default=[*PROCESSES, UNSET])
    torch.set_num_threads(1)
    for name in parser.parse_args().processes:
        row = without_options if name == UNSET else functools.partial(measure, name)
        record("simulated", name, row)
