"""Draws given observations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..blueprint.admission import series_starts, warn_of_far_values
from ..data.arrays import pad_times
from ..data.panel import Panel
from ..latent.batch import Batch
from ..model.clpf import CLPF
from ..observation.dosed import DosedDecoder
from ..observation.filters import kalman
from ..support.forks import fork_safe
from ..support.sizes import check_counts, check_values
from .chunking import Chunk, Load, divided, forecast_load, in_chunks, posterior_load
from .draws import Draws, collect
from .gaussian import GaussianFilter
from .measurements import Given, fill, joint_base, last_state
from .particles import ParticleFilter, pick, shuffled_picks
from .pasts import SMOOTHING_FILTERS, SMOOTHING_PARTICLES, Effort, Pasts, is_random, posterior_paths
from .queries import Queries
from .subjects import SubjectFilter
from .tracks import Track


def sequential_filter(clpf: CLPF) -> type[ParticleFilter]:
    """The kind of filter that takes the model's rows one at a time."""
    if isinstance(clpf.decoder, DosedDecoder):
        return SubjectFilter
    return GaussianFilter if clpf.traits.gaussian else ParticleFilter


def _loose_at(batch: Batch, row: int) -> Tensor | None:
    """Which channels have left their detected kind by a row, `[B, 1, D]`."""
    return None if batch.flags.loose is None else batch.flags.loose[:, row].unsqueeze(1)


def _ess_at(pasts: Pasts, batch: Batch, times: np.ndarray) -> Tensor:
    """The effective number of paths at `times` `[B, Q]`."""
    grid = batch.grid
    nodes = [
        np.searchsorted(own, asked - start) for own, asked, start in zip(grid.elapsed, times, grid.starts, strict=True)
    ]
    return pasts.ess.gather(1, torch.as_tensor(np.minimum(nodes, grid.index[:, -1:]), device=pasts.ess.device))


def _from_the_ends(clpf: CLPF, track: Track, pasts: Pasts, given: Given, draws: int) -> tuple[Track, Given]:
    """Where the `draws` of a pure forecast begin. They take turns among the pasts."""
    owners = torch.arange(draws, device=pasts.nodes.device) % len(pasts.nodes)
    first = pasts.last or last_state(clpf, pasts.nodes, given, owners)
    ends = Track.at(track.nodes[owners, :, -1], track.elapsed[:, -1], track.timeline, track.static)
    return ends, Given(given.base, first=first)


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
    steps, clpf = clpf.check(panel := clpf.matched(panel)), clpf if latent else clpf.pared()
    names = [f"z{m}" for m in range(clpf.process.dim)] if latent else panel.channels
    queries = Queries.read(clpf.config, panel.axis, times, panel.ids, draws, len(names))
    last = panel.flat_times[panel.first_rows + panel.lengths - 1]
    beyond = queries.steps_beyond(clpf.config, last, draws)
    for entry in clpf.config.inputs:
        entry.warn_past_its_end(panel, queries.times.max(1) - 1.5 * clpf.config.timing.unit)
    warn_of_far_values(clpf.config, panel)
    effort = Effort.of(clpf, panel, queries.times.min(1), draws, count, filters, latent)
    values = clpf.like.new_empty(draws, *queries.times.shape, len(names), dtype=torch.float64)
    ess, varied = values.new_zeros(queries.times.shape), bool(clpf.decoder.base.members)
    extra = (beyond + queries.times.shape[1]) * (draws / effort.pasts)
    load = forecast_load if effort.onward and not varied else posterior_load
    # The members take turns, so that any subset of the draws is a fair sample.
    members, starts = [clpf] if latent else clpf.pool()[:draws], series_starts(clpf.config, panel)
    shares = [len(range(k, draws, len(members))) for k in range(len(members))]
    bases = [joint_base(member, queries.times, starts, share) for member, share in zip(members, shares, strict=True)]
    # The filter of a pure forecast holds no queries. It pays for each row, so it takes more series at a time.
    filtering = load(clpf, effort.pasts, effort.particles * effort.filters, 0 if effort.onward else extra)
    for chunk in in_chunks(clpf, panel, steps, context, filtering):
        parts = divided(clpf, chunk, steps, filtering._replace(extra_steps=extra))
        for k, (member, share) in enumerate(zip(members, shares, strict=True)):
            sizes = min(share, effort.pasts), effort.particles, effort.filters
            found = posterior_paths(member, chunk, *sizes, last=effort.onward and not varied)
            for own, part, own_context in parts:
                index, batch = chunk.positions[own], clpf.prepare(part, own_context)
                pasts, asked = found if len(parts) == 1 else found.of(own, batch), queries.times[index]
                ess[index] += _ess_at(pasts, batch, asked) if effort.random else share
                track, given = Track.on_grid(pasts.nodes, batch), Given(bases[k], batch, pasts.imputed)
                if effort.onward:
                    track, given = _from_the_ends(member, track, pasts, given, share)
                drawn = fill(member, track, asked, None if latent else given)
                drawn = drawn.double() if latent else clpf.units(panel).restore(drawn, _loose_at(batch, -1))
                values[k :: len(members), index] = drawn
    return collect(values, ess, queries, panel.ids, names, panel.axis, panel, () if latent else clpf.config.channels)


@torch.no_grad()
@fork_safe()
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

    A draw has no error bar and is never censored. At a censored value's own time, it is that value, imputed.
    Rows with inputs or doses but no values are a plan that the draws follow.

    Args:
        clpf: The model.
        panel: The observations.
        times: `[Q]`, `[B, Q]` or a list of arrays; before, between or after the observations, in any order.
        num_samples: The number of draws.
        num_particles: Particles in each filter. Default: at least 64, and 256 over all filters unless the model
            is a trend and the values are exact.
        num_filters: Independent filters, which keep a long series' past diverse. Default: 32 if a query
            precedes a last observation, or with a trend one for every two rows, from 4 to 32. Else 1.
        context: `[B, context_dim]`, if the model has one.
        seed: Makes the result repeat.

    Warns:
        LowESSWarning: If the draws rest on too few distinct latent paths.
    """
    with clpf.seeded(seed):
        return _predict(clpf, panel, times, num_samples, num_particles, num_filters, context, latent=False)


@torch.no_grad()
@fork_safe()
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
    with clpf.seeded(seed):
        return _predict(clpf, panel, times, num_samples, num_particles, num_filters, context, latent=True)


def _next_values(particles: ParticleFilter, batch: Batch, row: int, draws: int) -> Tensor:
    """Standardised draws `[S, B, 1, D]` of a row's measurements, with its error bars."""
    decoder, chosen = particles.clpf.decoder, shuffled_picks(particles.log_weight, draws)
    state, ticks, _ = particles.cross(batch, row, pick(particles.state, chosen))
    (base, first), features = particles.draw_base(chosen), particles.features(batch, row, state)
    signal = kalman.simulate(base, ticks.unsqueeze(-2), batch.design and batch.design.row(row), first)
    errors = None if batch.readings.errors is None else decoder.to_base(batch.readings.row(row), features)[0].errors
    return decoder.flow.from_base(decoder.flow.rounded(signal.measure(errors), features), features)[:, 0]


@torch.no_grad()
@fork_safe()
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

    Draws at different times are not one path, and include their rows' error bars. `num_particles` is the filter's
    size (default: `num_samples`, and at least 128).
    The other arguments are those of `predict`.
    """
    check_counts(num_samples=num_samples, num_particles=1 if num_particles is None else num_particles)
    steps, clpf = clpf.check(panel := clpf.matched(panel)), clpf.pared()
    warn_of_far_values(clpf.config, panel)
    shape = (num_samples, len(panel), int(panel.lengths.max()), len(panel.channels))
    check_values("Ask for fewer at a time", **dict(zip(("draws", "series", "times", "channels"), shape, strict=True)))
    values, units = clpf.like.new_zeros(shape, dtype=torch.float64), clpf.units(panel)
    ess, count = values.new_full(shape[1:3], num_samples), num_particles or max(128, num_samples)
    random = is_random(clpf, panel)
    count = count if random or clpf.decoder.base.members else 1  # else all particles are alike
    with clpf.seeded(seed):
        # No path is kept, so a long series takes little more room than a short one.
        for index, part, own in in_chunks(clpf, panel, steps, context, Load(max(1, max(count, num_samples) // 2))):
            batch = clpf.prepare(part, own)
            # The guide's first state has seen the first row, so that row is predicted from the prior.
            particles = ParticleFilter(clpf, batch, num_samples, guided=False, uncertain=True)
            for row in range(batch.index.shape[1]):
                drawn = _next_values(particles, batch, row, num_samples)
                values[:, index, row] = units.restore(drawn, _loose_at(batch, row - 1) if row else None)[:, :, 0]
                if row == 0:
                    particles = sequential_filter(clpf)(clpf, batch, count, uncertain=True)
                elif random:
                    ess[index, row] = particles.effective_size()[0].clamp(max=num_samples)
                particles.update(batch, row)
    queries = Queries(pad_times(panel.flat_times, panel.lengths), panel.lengths)
    return collect(values, ess, queries, panel.ids, panel.channels, panel.axis, panel, clpf.config.channels)


@torch.no_grad()
def replicate(clpf: CLPF, panel: Panel, draws: int, context: Any) -> tuple[Draws, Tensor]:
    """Fresh series from each series' posterior latent paths, and the data's log density given each, `[S, B]`."""
    values = clpf.like.new_zeros(draws, *panel.values.shape, dtype=torch.float64)
    density, ess = values.new_empty(draws, len(panel)), values.new_zeros(values.shape[1:3])
    filters = min(draws, SMOOTHING_FILTERS)
    count = max(SMOOTHING_PARTICLES, math.ceil(draws / filters))
    for index, part, own in in_chunks(
        clpf, panel, clpf.check(panel), context, posterior_load(clpf, draws, count * filters)
    ):
        nodes, distinct, *_ = posterior_paths(clpf, Chunk(index, part, own), draws, count, filters)
        likelihood = clpf.likelihood(nodes[..., :1, :] if clpf.process.diffusion is None else nodes, part, own)
        rows = slice(part.values.shape[1])
        values[:, index, rows], density[:, index] = (
            likelihood.sample(),
            likelihood.log_prob(part.values).double(),
        )
        ess[index, rows] = distinct.gather(1, clpf.prepare(part, own).index)
    queries = Queries(pad_times(panel.flat_times, panel.lengths), panel.lengths)
    return collect(values, ess, queries, panel.ids, panel.channels, panel.axis, panel, clpf.config.channels), density
