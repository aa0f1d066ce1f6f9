"""Draws given observations."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..blueprint.admission import channel_order, series_starts, warn_of_far_values
from ..data.arrays import pad_times
from ..data.panel import Panel
from ..latent.batch import Batch, take
from ..model.clpf import CLPF
from ..observation.dosed import DosedDecoder
from ..observation.filters import kalman
from ..observation.filters.subjects import Subjects
from ..support.forks import fork_safe
from ..support.randomness import resolve_seed
from ..support.sizes import check_counts, check_values
from .chunking import Chunk, Load, forecast_load, in_chunks, posterior_load
from .draws import Draws, collect
from .gaussian import GaussianFilter, smoothed_paths
from .importance import check_finite, weighted_paths
from .measurements import Given, fill, imputed_along, joint_base, last_state
from .particles import ParticleFilter, pick, shuffled_picks
from .queries import Queries
from .subjects import SubjectFilter, posterior_states
from .tracks import Track

_SMOOTHING_FILTERS, _SMOOTHING_PARTICLES, _FORECAST_PARTICLES, _DRAWS_A_PAST = 32, 64, 256, 4


class _Pasts(NamedTuple):
    """Equally weighted paths `[S, B, L + 1, M]`, their effective number at each node, and what goes with them."""

    nodes: Tensor
    ess: Tensor
    imputed: Tensor | None = None
    last: kalman.State | None = None


def _distinct(ancestors: Tensor, count: int) -> Tensor:
    """The effective number of distinct ancestors `[K', G, B, n]` among `count` particles: `[B, n]`."""
    shares = ancestors.new_zeros(count, *ancestors.shape[1:]).scatter_add(0, ancestors, torch.ones_like(ancestors))
    return (ancestors.shape[0] * ancestors.shape[1]) ** 2 / shares.square().sum((0, 1)).double()


def _has_intervals(clpf: CLPF, panel: Panel) -> bool:
    links = [clpf.config.channels[d].link for d in np.argsort(channel_order(clpf.config, panel))]
    ends = any(
        link.discrete or link.at_an_end(column).any() for link, column in zip(links, panel.flat_values.T, strict=True)
    )
    return ends or any(map(np.any, panel.marked("censored").values()))


def _is_random(clpf: CLPF, panel: Panel) -> bool:
    """Whether particles differ in weight: through a latent state that has an effect, or through intervals."""
    return _has_intervals(clpf, panel) or (clpf.process.dim > 0 and not clpf.decoder.is_idle())


def _posterior_paths(clpf: CLPF, chunk: Chunk, draws: int, count: int, filters: int, last: bool = False) -> _Pasts:
    """With `last`, a particle filter also gives the base's state at each path's end."""
    _, panel, context = chunk
    batch, each = clpf.prepare(panel, context), math.ceil(draws / filters)
    if not _is_random(clpf, panel) and not last:  # the posterior is the prior
        nodes = clpf.process.nodes(clpf.prior(panel, context).sample((draws,)), batch)
        return _Pasts(nodes, nodes.new_full(nodes.shape[1:3], draws, dtype=torch.float64))
    if clpf.traits.gaussian:
        nodes = check_finite(smoothed_paths(clpf, batch, draws).transpose(0, 1), panel.ids, "A path").transpose(0, 1)
        return _Pasts(
            nodes, nodes.new_full(nodes.shape[1:3], draws, dtype=torch.float64), imputed_along(clpf, nodes, batch)
        )
    if isinstance(clpf.decoder, DosedDecoder):
        states, size, evidence = posterior_states(Subjects.of(clpf.decoder, batch), draws)
        check_finite(evidence, panel.ids, "The likelihood")
        nodes = states.to(clpf.like).unsqueeze(-2).expand(-1, -1, batch.steps.shape[1] + 1, -1)
        return _Pasts(nodes, size.clamp(max=draws)[:, None].expand(nodes.shape[1:3]), imputed_along(clpf, nodes, batch))
    if clpf.encoder.causal or clpf.process.dim == 0 or batch.flags.bounded:
        particles = ParticleFilter(clpf, batch, count, filters, keep_paths=True)
        for row in range(batch.index.shape[1]):
            particles.update(batch, row)
        check_finite(particles.log_likelihood.T, panel.ids, "The likelihood")
        chosen = shuffled_picks(particles.log_weight, each)
        nodes, ancestors, imputed = particles.paths(batch, chosen)
        state = kalman.State(particles.draw_base(chosen)[1].value.flatten(1, 2)[:, :draws]) if last else None
    else:  # an encoder that reads ahead proposes whole paths
        count, imputed, state = count * filters, None, None
        path, log_weight = weighted_paths(clpf, panel, context, count, resolve_seed(None))
        chosen = shuffled_picks(check_finite(log_weight.T, panel.ids, "The likelihood").T[:, None], draws)
        nodes = clpf.process.nodes(pick(path[:, None], chosen), batch)
        ancestors = chosen.unsqueeze(-1).expand(*chosen.shape, nodes.shape[-2])
    ess = _distinct(ancestors, count).clamp(max=draws)
    ess = ess if _is_random(clpf, panel) else torch.full_like(ess, draws)
    return _Pasts(
        nodes.flatten(0, 1)[:draws], ess, imputed if imputed is None else imputed.flatten(0, 1)[:draws], state
    )


def sequential_filter(clpf: CLPF) -> type[ParticleFilter]:
    """The kind of filter that takes the model's rows one at a time."""
    if isinstance(clpf.decoder, DosedDecoder):
        return SubjectFilter
    return GaussianFilter if clpf.traits.gaussian else ParticleFilter


def _smoothing_filters(clpf: CLPF, panel: Panel) -> int:
    """Beside a trend the latent state explains little, so a short series is seldom resampled and needs fewer."""
    rows = int(panel.lengths.max())
    return min(max(4, rows // 2), _SMOOTHING_FILTERS) if clpf.traits.complete else _SMOOTHING_FILTERS


def _loose_at(batch: Batch, row: int) -> Tensor | None:
    """Which channels have left their detected kind by a row, `[B, 1, D]`."""
    return None if batch.flags.loose is None else batch.flags.loose[:, row].unsqueeze(1)


class _Effort(NamedTuple):
    """How much filtering a prediction needs.

    Attributes:
        random: As `_is_random`.
        onward: Whether it is a pure forecast, which needs only where the filter ended.
        pasts: How many paths to take from the filters.
        particles: In each filter.
        filters: Their number.
    """

    random: bool
    onward: bool
    pasts: int
    particles: int
    filters: int

    @classmethod
    def of(
        cls,
        clpf: CLPF,
        panel: Panel,
        earliest: np.ndarray,
        draws: int,
        count: int | None,
        filters: int | None,
        latent: bool,
    ) -> _Effort:
        """For each series' `earliest` query. The user's `count` and `filters` stand."""
        valued = np.where(np.isnan(panel.flat_values).all(1), -np.inf, panel.flat_times)
        before = np.less_equal if panel.marked("censored") else np.less
        looks_back = before(earliest, np.maximum.reduceat(valued, panel.first_rows)).any()
        # Resampling leaves few distinct pasts in one filter, so looking back takes several independent ones.
        filters = min(draws, filters or (_smoothing_filters(clpf, panel) if looks_back else 1))
        random, members, pasts = _is_random(clpf, panel), clpf.decoder.base.members, draws
        onward = (earliest >= panel.flat_times[panel.first_rows + panel.lengths - 1]).all() and not looks_back
        onward = bool(onward and (clpf.encoder.causal or clpf.process.dim == 0) and (random or not latent))
        if onward and members:  # each past is filtered again under its parameters, so a few draws share one
            wanted = max(draws / _DRAWS_A_PAST, (count or 0) * filters) if random else 1
            pasts = min(draws, members * math.ceil(wanted / members))
        least = _FORECAST_PARTICLES if not members or _has_intervals(clpf, panel) else 0
        count = count or max(_SMOOTHING_PARTICLES, least // filters, math.ceil(pasts / filters))
        return cls(random, onward, pasts, count if random else 1, filters)  # unless random, all particles are alike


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
    for own in clpf.config.inputs:
        own.warn_past_its_end(panel, queries.times.max(1) - 1.5 * clpf.config.timing.unit)
    warn_of_far_values(clpf.config, panel)
    effort = _Effort.of(clpf, panel, queries.times.min(1), draws, count, filters, latent)
    values = clpf.like.new_empty(draws, *queries.times.shape, len(names), dtype=torch.float64)
    ess, varied = values.new_zeros(queries.times.shape), bool(clpf.decoder.base.members)
    extra = (beyond + queries.times.shape[1]) * math.ceil(draws / effort.pasts)
    load = forecast_load if effort.onward and not varied else posterior_load
    # The members take turns, so that any subset of the draws is a fair sample.
    members, starts = [clpf] if latent else clpf.pool()[:draws], series_starts(clpf.config, panel)
    shares = [len(range(k, draws, len(members))) for k in range(len(members))]
    bases = [joint_base(member, queries.times, starts, share) for member, share in zip(members, shares, strict=True)]
    for chunk in in_chunks(
        clpf, panel, steps, context, load(clpf, effort.pasts, effort.particles * effort.filters, extra)
    ):
        index, batch = chunk.positions, clpf.prepare(chunk.panel, chunk.context)
        asked = queries.times[index]
        for k, (member, share) in enumerate(zip(members, shares, strict=True)):
            sizes = min(share, effort.pasts), effort.particles, effort.filters
            pasts = _posterior_paths(member, chunk, *sizes, last=effort.onward and not varied)
            track = Track.on_grid(pasts.nodes, batch)
            node = [np.searchsorted(e, t - s) for e, t, s in zip(track.elapsed, asked, batch.grid.starts, strict=True)]
            node_index = torch.as_tensor(np.minimum(node, batch.grid.index[:, -1:]), device=ess.device)
            ess[index] += take(pasts.ess.unsqueeze(-1), node_index)[..., 0] if effort.random else share
            given = Given(bases[k], batch, pasts.imputed)
            if effort.onward:
                owners = torch.arange(share, device=ess.device) % len(pasts.nodes)
                first = last_state(member, pasts.nodes, given, owners) if varied else pasts.last
                given = Given(given.base, first=first)
                track = Track.at(track.nodes[owners, :, -1], track.elapsed[:, -1], track.timeline, track.static)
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
    random = _is_random(clpf, panel)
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
    filters = min(draws, _SMOOTHING_FILTERS)
    count = max(_SMOOTHING_PARTICLES, math.ceil(draws / filters))
    for index, part, own in in_chunks(
        clpf, panel, clpf.check(panel), context, posterior_load(clpf, draws, count * filters)
    ):
        nodes, distinct, *_ = _posterior_paths(clpf, Chunk(index, part, own), draws, count, filters)
        likelihood = clpf.likelihood(nodes[..., :1, :] if clpf.process.diffusion is None else nodes, part, own)
        rows = slice(part.values.shape[1])
        values[:, index, rows], density[:, index] = (
            likelihood.sample(),
            likelihood.log_prob(part.values).double(),
        )
        ess[index, rows] = distinct.gather(1, clpf.prepare(part, own).index)
    queries = Queries(pad_times(panel.flat_times, panel.lengths), panel.lengths)
    return collect(values, ess, queries, panel.ids, panel.channels, panel.axis, panel, clpf.config.channels), density
