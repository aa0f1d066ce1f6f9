"""Draws given observations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..chunking import Load, forecast_load, in_chunks, posterior_load
from ..clpf import CLPF
from ..data.arrays import pad_times
from ..data.panel import Panel
from ..latent.batch import Batch, take
from ..observation import kalman
from ..randomness import resolve_seed, seeded
from ..sizes import check_counts, check_values
from ..training.importance import check_finite, weighted_paths
from .draws import Draws, collect
from .particles import ParticleFilter, pick, resample
from .queries import Queries
from .tracks import Track, fill

_SMOOTHING_FILTERS, _SMOOTHING_PARTICLES, _FORECAST_PARTICLES = 32, 64, 256


def shuffled_picks(log_weight: Tensor, count: int) -> Tensor:
    """`count` resampled particles in random order, so that any subset of the draws is a fair sample."""
    return resample(log_weight, count)[torch.randperm(count, device=log_weight.device)]


def _distinct(ancestors: Tensor, count: int) -> Tensor:
    """The effective number of distinct ancestors `[K', G, B, n]` among `count` particles: `[B, n]`."""
    shares = ancestors.new_zeros(count, *ancestors.shape[1:]).scatter_add(0, ancestors, torch.ones_like(ancestors))
    return (ancestors.shape[0] * ancestors.shape[1]) ** 2 / shares.square().sum((0, 1)).double()


def _posterior_paths(
    clpf: CLPF, panel: Panel, context: Tensor | None, draws: int, count: int, filters: int, last: bool = False
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Equally weighted paths `[S, B, L + 1, M]`, and their effective number at each node.

    With `last`, a particle filter also gives the base's state at each path's end.
    """
    batch, each, state = clpf.prepare(panel, context), math.ceil(draws / filters), None
    if clpf.encoder.causal or clpf.process.dim == 0:
        particles = ParticleFilter(clpf, batch, count, filters, keep_paths=True)
        for row in range(batch.index.shape[1]):
            particles.update(batch, row)
        check_finite(particles.log_likelihood.T, panel.ids, "The likelihood")
        chosen = shuffled_picks(particles.log_weight, each)
        nodes, ancestors = particles.paths(batch, chosen)
        state = particles.draw_base(chosen).flatten(1, 2)[:, :draws] if last else None
    else:  # an encoder that reads ahead proposes whole paths
        count *= filters
        path, log_weight = weighted_paths(clpf, panel, context, count, resolve_seed(None))
        chosen = shuffled_picks(check_finite(log_weight.T, panel.ids, "The likelihood").T[:, None], draws)
        nodes = clpf.process.nodes(pick(path[:, None], chosen), batch)
        ancestors = chosen.unsqueeze(-1).expand(*chosen.shape, nodes.shape[-2])
    ess = _distinct(ancestors, count).clamp(max=draws)
    return nodes.flatten(0, 1)[:draws], ess if clpf.process.dim else torch.full_like(ess, draws), state


def _predict(
    clpf: CLPF,
    panel: Panel,
    times: Any,
    draws: int,
    count: int | None,
    filters: int | None,
    context: Any,
    latent: bool,
) -> Draws:
    check_counts(
        num_samples=draws,
        num_particles=1 if count is None else count,
        num_filters=1 if filters is None else filters,
    )
    steps = clpf.check(panel)
    names = [f"z{m}" for m in range(clpf.process.dim)] if latent else panel.channels
    queries = Queries.read(clpf.config, panel.axis, times, panel.ids, draws, len(names))
    last = panel.flat_times[panel.first_rows + panel.lengths - 1]
    beyond = queries.steps_beyond(clpf.config, last, draws)
    # Resampling leaves few distinct pasts in one filter, so looking back takes several independent ones.
    looks_back = bool((queries.times.min(1) < last).any())
    filters = min(draws, filters or (_SMOOTHING_FILTERS if looks_back else 1))
    count = count or max(_SMOOTHING_PARTICLES, _FORECAST_PARTICLES // filters, math.ceil(draws / filters))
    count = count if clpf.process.dim else min(count, 8)  # without a latent state, all particles are alike
    values = clpf.like.new_empty(draws, *queries.times.shape, len(names), dtype=torch.float64)
    ess = values.new_empty(queries.times.shape)
    extra = beyond + queries.times.shape[1]
    if (clpf.encoder.causal or clpf.process.dim == 0) and not looks_back:
        load = forecast_load(clpf, draws, count * filters, extra)
    else:
        load = posterior_load(clpf, draws, count * filters, extra, smooths=True)
    for index, part, own in in_chunks(clpf, panel, steps, context, load):
        batch, asked = clpf.prepare(part, own), queries.times[index]
        nodes, distinct, state = _posterior_paths(clpf, part, own, draws, count, filters, last=not looks_back)
        track = Track.on_grid(nodes, batch)
        node = [np.searchsorted(e, t - s) for e, t, s in zip(track.elapsed, asked, track.starts, strict=True)]
        node_index = torch.as_tensor(np.minimum(node, batch.grid.index[:, -1:]), device=nodes.device)
        ess[index] = take(distinct.unsqueeze(-1), node_index)[..., 0]
        if state is None:
            drawn = fill(clpf, track, asked, batch, latent=latent)
        else:  # a pure forecast needs only where the filter ended
            end = Track.at(track.nodes[..., -1, :], track.elapsed[:, -1], track.starts, track.static)
            drawn = fill(clpf, end, asked, first=state, latent=latent)
        values[:, index] = drawn.double() if latent else clpf.units(panel).restore(drawn)
    return collect(values, ess, queries, panel.ids, names, panel.axis, panel)


@torch.no_grad()
def predict(
    clpf: CLPF,
    panel: Panel,
    times: Any,
    *,
    num_samples: int = 200,
    num_particles: int | None = None,
    num_filters: int | None = None,
    context: Any = None,
    seed: int | None = None,
) -> Draws:
    """Joint draws of new measurements of every channel, given all of each series.

    Args:
        clpf: The model.
        panel: The observations.
        times: `[Q]`, `[B, Q]` or a list of arrays; before, between or after the observations, in any order.
        num_samples: The number of draws.
        num_particles: Particles in each filter. Default: at least 64, and 256 over all filters.
        num_filters: Independent filters, which keep a long series' past diverse. Default: 32 if a query
            precedes a last observation, and else 1.
        context: `[B, context_dim]`, if the model has one.
        seed: Makes the result repeat.

    Warns:
        LowESSWarning: If the draws rest on too few distinct latent paths.
    """
    with seeded(seed, clpf.like.device):
        return _predict(clpf, panel, times, num_samples, num_particles, num_filters, context, latent=False)


@torch.no_grad()
def predict_states(
    clpf: CLPF,
    panel: Panel,
    times: Any = None,
    *,
    num_samples: int = 200,
    num_particles: int | None = None,
    num_filters: int | None = None,
    context: Any = None,
    seed: int | None = None,
) -> Draws:
    """Like `predict`, for the latent state: channels `z0`, `z1`, ... Default times: the panel's own."""
    if times is None:
        times = np.split(panel.flat_times, panel.first_rows[1:])
    with seeded(seed, clpf.like.device):
        return _predict(clpf, panel, times, num_samples, num_particles, num_filters, context, latent=True)


def _next_values(particles: ParticleFilter, batch: Batch, row: int, draws: int) -> Tensor:
    decoder, chosen = particles.clpf.decoder, shuffled_picks(particles.log_weight, draws)
    state, ticks, _ = particles.cross(batch, row, pick(particles.state, chosen))
    centred = kalman.simulate(decoder.base, ticks.unsqueeze(-2), particles.draw_base(chosen))[1][..., 0, :]
    return decoder.flow.from_base(kalman.measure(decoder.base, centred), particles.features(batch, row, state))[:, 0]


@torch.no_grad()
def predict_next(
    clpf: CLPF,
    panel: Panel,
    *,
    num_samples: int = 200,
    num_particles: int | None = None,
    context: Any = None,
    seed: int | None = None,
) -> Draws:
    """Draws at the panel's own times, each given strictly earlier observations, in one pass.

    Draws at different times are not one path. `num_particles` is the filter's size (default: `num_samples`,
    and at least 128). The other arguments are those of `predict`.
    """
    check_counts(num_samples=num_samples, num_particles=1 if num_particles is None else num_particles)
    steps = clpf.check(panel)
    shape = (num_samples, len(panel), int(panel.lengths.max()), len(panel.channels))
    check_values("Ask for fewer at a time", **dict(zip(("draws", "series", "times", "channels"), shape, strict=True)))
    values, units = clpf.like.new_zeros(shape, dtype=torch.float64), clpf.units(panel)
    ess, count = values.new_full(shape[1:3], num_samples), num_particles or max(128, num_samples)
    with seeded(seed, clpf.like.device):
        # No path is kept, so a long series takes little more room than a short one.
        for index, part, own in in_chunks(clpf, panel, steps, context, Load(max(1, max(count, num_samples) // 2))):
            batch = clpf.prepare(part, own)
            # The guide's first state has seen the first row, so that row is predicted from the prior.
            particles = ParticleFilter(clpf, batch, num_samples, guided=False)
            for row in range(batch.index.shape[1]):
                values[:, index, row] = units.restore(_next_values(particles, batch, row, num_samples))
                if row == 0:
                    particles = ParticleFilter(clpf, batch, count)
                elif clpf.process.dim:
                    ess[index, row] = particles.effective_size()[0].clamp(max=num_samples)
                particles.update(batch, row)
    queries = Queries(pad_times(panel.flat_times, panel.lengths), panel.lengths)
    return collect(values, ess, queries, panel.ids, panel.channels, panel.axis, panel)


@torch.no_grad()
def replicate(clpf: CLPF, panel: Panel, draws: int, context: Any) -> tuple[Draws, Tensor]:
    """Fresh series from each series' posterior latent paths, and the data's log density given each, `[S, B]`."""
    values = clpf.like.new_zeros(draws, *panel.values.shape, dtype=torch.float64)
    density, ess = values.new_empty(draws, len(panel)), values.new_zeros(values.shape[1:3])
    filters = min(draws, _SMOOTHING_FILTERS)
    count = max(_SMOOTHING_PARTICLES, math.ceil(draws / filters))
    for index, part, own in in_chunks(
        clpf, panel, clpf.check(panel), context, posterior_load(clpf, draws, count * filters)
    ):
        nodes, distinct, _ = _posterior_paths(clpf, part, own, draws, count, filters)
        likelihood = clpf.likelihood(nodes[..., :1, :] if clpf.process.diffusion is None else nodes, part, own)
        rows = slice(part.values.shape[1])
        values[:, index, rows], density[:, index] = (
            likelihood.sample(),
            likelihood.log_prob(part.values).double(),
        )
        ess[index, rows] = distinct.gather(1, clpf.prepare(part, own).index)
    queries = Queries(pad_times(panel.flat_times, panel.lengths), panel.lengths)
    return collect(values, ess, queries, panel.ids, panel.channels, panel.axis, panel), density
