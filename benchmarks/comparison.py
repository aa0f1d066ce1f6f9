"""The paper's comparison and ablation: every preset and VRNN on the four processes.

python -m benchmarks.comparison [--processes gbm ...] [--models ctfp ...]

A preset trains until its validation loss is flat, which takes hours with an ANODE. A row says how it `stopped`.
"""

from __future__ import annotations

import argparse
import functools

import torch

from pyro_clpf import CLPF, PRESETS, fit

from .common import log_likelihood, nll, record, train
from .simulated import PROCESSES, splits
from .vrnn import VRNN

MOST_SECONDS, VRNN_SECONDS, TEST_SERIES, DENSE_SERIES = 6 * 3600, 1800, 200, 200


def measure(name: str, model_name: str) -> dict:
    task = PROCESSES[name]
    data, validation, test, dense = splits(name, TEST_SERIES, DENSE_SERIES)
    torch.manual_seed(0)
    if model_name == "vrnn":
        model = VRNN(data, task.latent_dim)
        row = train(model, data, validation, VRNN_SECONDS, batch_size=32)
    else:
        options = {"latent_dim": task.latent_dim, "periods": task.periods, "start": 0, "flow_tolerance": 1e-4}
        model = CLPF.from_preset(model_name, data, seed=0, **options)
        size = 12 if model.decoder.flow.mixes else 32
        history = fit(model, data, validation[:64], max_seconds=MOST_SECONDS, batch_size=size, progress=False, seed=0)
        row = {"steps": history.steps, "seconds": round(history.seconds), "stopped": history.stopped}
    return {
        **row,
        "low": nll(log_likelihood(model, test), test),
        "high": nll(log_likelihood(model, dense), dense),
    }


def exact(name: str) -> dict:
    process, (_, _, test, dense) = PROCESSES[name].process, splits(name, TEST_SERIES, DENSE_SERIES)
    return {"low": nll(process.log_likelihood(test), test), "high": nll(process.log_likelihood(dense), dense)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", nargs="+", default=list(PROCESSES), choices=list(PROCESSES))
    parser.add_argument("--models", nargs="+", default=["vrnn", *PRESETS], choices=["vrnn", *PRESETS])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.processes:
        if name != "lorenz":
            record("comparison", f"{name}/exact", functools.partial(exact, name))
        for model_name in arguments.models:
            record("comparison", f"{name}/{model_name}", functools.partial(measure, name, model_name))
