"""What the benchmarks share: resumable results, scores with their standard errors, and their display."""

from __future__ import annotations

import fcntl
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import pyro_clpf
from pyro_clpf import Panel
from pyro_clpf.checks.scores import inside

RESULTS = Path(__file__).parent / "results"


def read_results(table: str) -> dict[str, Any]:
    path = RESULTS / f"{table}.json"
    return json.loads(path.read_text() or "{}") if path.exists() else {}


def record(table: str, key: str, measure: Callable[[], dict[str, Any]], again: bool = False) -> None:
    """Measure one row unless the table's file has it. Several processes may fill one table."""
    if again or key not in read_results(table):
        row = json.loads(json.dumps(measure()), parse_float=lambda text: float(f"{float(text):.5g}"))
        RESULTS.mkdir(exist_ok=True)
        with open(RESULTS / f"{table}.json", "a+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            rows = {**read_results(table), key: row}
            file.truncate(0)
            file.write("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(rows[k])}" for k in sorted(rows)) + "\n}\n")
    print(key, read_results(table)[key], flush=True)


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """A yardstick's figures, which no change to the library moves, kept in `output/`."""
    path = Path("output/yardsticks") / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def default_model(panel: Panel, seed: int = 0, **options: Any) -> pyro_clpf.CLPF:
    """`from_data` and `fit` as a user would call them, without a validation set.

    The family `"base"` is the trend before any training, in which the latent state has no effect.
    """
    if options.get("family") == "base":
        return pyro_clpf.CLPF.from_data(panel, seed=seed, progress=False, **{**options, "family": "trend"})
    clpf = pyro_clpf.CLPF.from_data(panel, seed=seed, progress=False, **options)
    pyro_clpf.fit(clpf, panel, seed=seed, progress=False)
    return clpf


def array_crps(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The mean CRPS over the first axis of `truth`, of draws from any model."""
    ranks = 2 * np.arange(1, len(draws) + 1) - len(draws) - 1
    spread = np.tensordot(ranks, np.sort(draws, 0), 1) / (len(draws) * (len(draws) - 1))
    return np.nanmean(np.abs(draws - truth).mean(0) - spread, 0)


def array_coverage(draws: np.ndarray, truth: np.ndarray) -> float:
    """Of central 90% intervals, for draws from any model."""
    low, high = np.quantile(draws, [0.05, 0.95], 0)
    return float(((low <= truth) & (truth <= high))[~np.isnan(truth)].mean())


def channel_crps(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The mean CRPS of each channel, which is the last axis."""
    return array_crps(draws.reshape(len(draws), -1, truth.shape[-1]), truth.reshape(-1, truth.shape[-1]))


def crps_ratio(draws: np.ndarray, truth: np.ndarray, yardstick: Any) -> float:
    """Over the yardstick's `channel_crps`, as a geometric mean."""
    return float(np.exp(np.log(channel_crps(draws, truth) / yardstick).mean()))


def randomised_coverage(draws: np.ndarray, truth: np.ndarray) -> float:
    """The share of ranks among the draws between 0.05 and 0.95, with ties broken at random."""
    rank = (draws < truth).mean(0) + np.random.default_rng(0).random(truth.shape) * (draws == truth).mean(0)
    return float(((0.05 < rank) & (rank < 0.95))[~np.isnan(truth)].mean())


def ratio(totals: Any, counts: Any) -> list[float]:
    """A sum over series divided by a count over series, and its standard error."""
    totals, counts = np.asarray(totals, float), np.asarray(counts, float)
    mean = totals.sum() / counts.sum()
    return [mean, float(np.sqrt(((totals - mean * counts) ** 2).sum()) / counts.sum())]


def nll(log_likelihood: torch.Tensor, panel: Panel) -> list[float]:
    """Nats per observation time, and the standard error."""
    return ratio(-log_likelihood, (~panel.values.isnan()).any(-1).sum(1))


def mean_over_series(values: torch.Tensor) -> list[float]:
    """The mean of the values that are not NaN, and its standard error over the first axis."""
    return ratio(values.flatten(1).nansum(1), (~values.isnan()).flatten(1).sum(1))


def covered(draws: pyro_clpf.Draws, truth: Panel) -> list[float]:
    """The share of values inside the central 90% intervals, and its standard error."""
    return mean_over_series(inside(draws, truth, 0.9))


def train(model: Any, data: Any, validation: Panel, seconds: float | None, **settings: Any) -> dict[str, Any]:
    """Fit a CLPF, or the VRNN under the same schedule, and report the effort."""
    began = time.monotonic()
    if isinstance(model, pyro_clpf.CLPF):
        steps = pyro_clpf.fit(model, data, validation, max_seconds=seconds, progress=False, seed=0, **settings).steps
        return {"family": model.family, "steps": steps, "seconds": round(time.monotonic() - began)}
    return {"steps": model.fit(data, seconds, **settings), "seconds": round(time.monotonic() - began)}


def log_likelihood(model: Any, panel: Panel, **options: Any) -> torch.Tensor:
    """The bound with 125 particles."""
    if isinstance(model, pyro_clpf.CLPF):
        return pyro_clpf.log_likelihood(model, panel, seed=0, **options)
    return model.log_likelihood(panel)


def figure(value: list[float] | None, digits: int = 3) -> str:
    return "" if value is None else f"{value[0]:.{digits}f} ± {value[1]:.{digits}f}"


def table(header: str, rows: list[list]) -> str:
    names = header.split("|")
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in [names, ["---"] * len(names), *rows])


def effort(row: dict) -> str:
    family = f"{row['family']}: " if "family" in row else ""
    return f"{family}{row['seconds']} s, {row['steps']:,} steps" if "steps" in row else ""
