"""Scores of draws against held-out values.

Each takes `Draws` and the truth at the same times: a `Panel`, or values `[B, Q, D]` with NaN where unknown.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.panel import Panel
from ..prediction.draws import Draws
from ..randomness import seeded


def _truth(draws: Draws, truth: Any) -> Tensor:
    if isinstance(truth, Panel):
        same_times = truth.times.shape == draws.times.shape and torch.equal(truth.times.cpu(), draws.times.cpu())
        if not same_times or truth.ids != draws.ids or sorted(truth.channels) != sorted(draws.channels):
            raise ValueError(
                "The panel's ids, times or channels are not those of the draws. Score predict_next(clpf, panel) "
                "or predict(clpf, past, panel.times) against that panel."
            )
        truth = truth.values[..., [truth.channels.index(name) for name in draws.channels]]
    values = torch.as_tensor(truth, dtype=draws.values.dtype, device=draws.values.device)
    if values.shape != draws.values.shape[1:]:
        raise ValueError(f"The truth has shape {tuple(values.shape)}. Pass {tuple(draws.values.shape[1:])}.")
    values = values.masked_fill(draws.values[0].isnan(), torch.nan)
    if values.isnan().all():
        raise ValueError("The truth has no observed value. Pass values to score against.")
    return values


def crps(draws: Draws, truth: Any) -> Tensor:
    """The continuous ranked probability score of each value, `[B, Q, D]`; NaN where there is no truth.

    Lower is better. This is the unbiased estimate, so it does not depend on the number of draws.
    """
    values, count = _truth(draws, truth), len(draws.values)
    ranks = (2 * torch.arange(count).to(values) - count + 1) / max(count * (count - 1), 1)
    return (draws.values - values).abs().mean(0) - torch.tensordot(ranks, draws.values.sort(0).values, 1)


def pit(draws: Draws, truth: Any, *, seed: int | None = 0) -> Tensor:
    """The probability integral transform of each value, `[B, Q, D]`; NaN where there is no truth.

    It is the truth's rank among the draws, spread at random within that rank, and so exactly uniform
    for a calibrated model.
    """
    values = _truth(draws, truth)
    with seeded(seed, values.device):
        within = torch.rand_like(values) * (1 + (draws.values == values).sum(0))
    return (((draws.values < values).sum(0) + within) / (len(draws.values) + 1)).masked_fill(values.isnan(), torch.nan)


def inside(draws: Draws, truth: Any, level: float) -> Tensor:
    """1 where the central interval covers the truth, 0 where it does not, and NaN where there is none."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level!r}. Pass a probability between 0 and 1.")
    values = _truth(draws, truth)
    # At these plotting positions, a calibrated model covers `level` on average for any number of draws.
    bounds = np.quantile(draws.values.cpu().numpy(), [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    low, high = values.new_tensor(bounds)
    return ((low <= values) & (values <= high)).to(values).masked_fill(values.isnan(), torch.nan)


def coverage(draws: Draws, truth: Any, level: float = 0.9) -> float:
    """The share of true values inside the draws' central intervals of probability `level`."""
    return float(inside(draws, truth, level).nanmean())


def score(draws: Draws, truth: Any, level: float = 0.9) -> pd.DataFrame:
    """By channel: the number of true values, the mean's root mean squared error, the CRPS and the coverage."""
    values = _truth(draws, truth)
    table = {
        "values": (~values.isnan()).sum((0, 1)),
        "rmse": (draws.mean() - values).square().nanmean((0, 1)).sqrt(),
        "crps": crps(draws, values).nanmean((0, 1)),
        "coverage": inside(draws, values, level).nanmean((0, 1)),
    }
    return pd.DataFrame(
        {name: column.tolist() for name, column in table.items()}, pd.Index(draws.channels, name="channel")
    )
