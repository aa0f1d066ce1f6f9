"""Importance-weighted paths, with a random stream for each series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..data.panel import Panel
from ..latent.distributions import PathDistribution
from ..model.clpf import CLPF
from ..support.randomness import derive_seed


def series_draw(distribution: PathDistribution, shape: Sequence[int], ids: Sequence[Any], seed: int) -> Tensor:
    """Paths of batch `shape`. A series' noise depends on the seed and its id, not on its batch mates."""
    like, (nodes, dim) = distribution.batch.steps, distribution.event_shape
    noise = np.zeros((len(ids), nodes, *shape[:-1], dim), dtype=np.float32)
    for own, name in zip(noise, ids, strict=True):  # NumPy fills in order, so padding shifts nothing
        np.random.default_rng(derive_seed(seed, name)).standard_normal(out=own, dtype=np.float32)
    return distribution.from_noise(
        torch.from_numpy(noise).movedim((0, 1), (-3, -2)).contiguous().to(like, non_blocking=True)
    )


class SeriesNoise(Messenger):
    """Makes a guide draw its paths with `series_draw`."""

    def __init__(self, ids: Sequence[Any], seed: int) -> None:
        super().__init__()
        self.ids, self.seed = ids, seed

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and isinstance(msg["fn"], PathDistribution):
            msg["value"] = series_draw(msg["fn"], msg["fn"].batch_shape, self.ids, self.seed)


class WeightedPaths(NamedTuple):
    """Draws from the guide, and their log importance weights `[count, B]`."""

    path: Tensor
    log_weight: Tensor


def weighted_paths(clpf: CLPF, panel: Panel, context: Tensor | None, count: int, seed: int) -> WeightedPaths:
    """`count` draws from the guide."""
    posterior = clpf.posterior(panel, context)
    path = series_draw(posterior, (count, len(panel)), panel.ids, seed)
    ratio = clpf.prior(panel, context).log_prob(path) - posterior.log_prob(path)
    return WeightedPaths(path, ratio.double() + clpf.likelihood(path, panel, context).log_prob(panel.values))


def check_finite(result: Tensor, ids: Sequence[Any], what: str) -> Tensor:
    """The result, whose first axis is the series, unless it holds NaN or infinity."""
    broken = (~result.isfinite()).reshape(len(ids), -1).any(1).nonzero().flatten().tolist()
    if broken:
        raise FloatingPointError(
            f"{what} is not finite for series {[ids[i] for i in broken[:5]]}. Look for extreme values or times "
            "there, and try float64 (clpf.double()) or a smaller max_step."
        )
    return result


def robust_losses(clpf: CLPF, panel: Panel, context: Tensor | None, log_likelihood: Tensor) -> Tensor:
    """Each series' negative log-likelihood, in which an absurdly unlikely series counts logarithmically.

    Up to 10 nats for each standardised value nothing changes. Beyond that, one gross outlier would outweigh
    all other data.
    """
    batch = clpf.prepare(panel, context)
    offset, cap = -batch.log_slope.sum((1, 2)), 50 + 10 * batch.readings.observed.sum((1, 2))
    loss = -log_likelihood - offset
    return offset + torch.minimum(loss, cap) + cap * (loss / cap).clamp(min=1).log()
