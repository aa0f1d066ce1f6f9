"""Importance-weighted paths, with a random stream for each series and in chunks of bounded size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..clpf import CLPF
from ..data.batching import chunks
from ..data.panel import Panel
from ..inputs import check_context
from ..latent.distributions import PathDistribution
from ..randomness import derive_seed
from ..sizes import check_values

_WORKING_VALUES = 12_000_000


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


def weighted_paths(clpf: CLPF, panel: Panel, context: Tensor | None, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """`count` draws from the guide, and their log importance weights `[count, B]`."""
    posterior = clpf.posterior(panel, context)
    path = series_draw(posterior, (count, len(panel)), panel.ids, seed)
    ratio = clpf.prior(panel, context).log_prob(path) - posterior.log_prob(path)
    return path, ratio.double() + clpf.likelihood(path, panel, context).log_prob(panel.values)


def row_budget(clpf: CLPF) -> int:
    """How many particle steps to hold in memory at once."""
    options = clpf.config.options
    return _WORKING_VALUES // (options.encoder_dim + 2 * options.latent_dim + 8 * len(clpf.channels))


def series_context(clpf: CLPF, context: Any, size: int) -> Tensor | None:
    """A context with one row for each series, `[B, context_dim]`."""
    context = check_context(clpf.config, context, size, clpf.like)
    if context is not None and context.dim() > 2:
        raise ValueError(f"context has shape {tuple(context.shape)}. Pass one row for each series here.")
    return context


def in_chunks(
    clpf: CLPF, panel: Panel, context: Any, particles: int, extra_steps: Any = 0, share: float = 1.0
) -> Iterator[tuple[np.ndarray, Panel, Tensor | None]]:
    """Positions, series and context of groups of similar length that fit the working memory.

    Each of a series' own steps takes `share` of the room of an extra one.
    """
    steps = clpf.check(panel) + 1
    check_values("Use fewer particles or draws", particles=particles, steps=(steps + extra_steps).max())
    lengths = np.ceil(share * steps + extra_steps).astype(np.int64)
    context = series_context(clpf, context, len(panel))
    # A joint filter holds a whole covariance matrix for each particle.
    at_once = min(16_384, 2 * _WORKING_VALUES // (1 + clpf.decoder.base.coupled**2))
    for index in chunks(lengths, row_budget(clpf) / particles, at_once // particles):
        yield index, panel[index], None if context is None else context[index]


def check_finite(result: Tensor, ids: Sequence[Any], what: str) -> Tensor:
    """The result, whose first axis is the series, unless it holds NaN or infinity."""
    broken = (~result.isfinite()).reshape(len(ids), -1).any(1).nonzero().flatten().tolist()
    if broken:
        raise FloatingPointError(
            f"{what} is not finite for series {[ids[i] for i in broken[:5]]}. Look for extreme values or times "
            "there, and try float64 (clpf.double()) or a smaller max_step."
        )
    return result
