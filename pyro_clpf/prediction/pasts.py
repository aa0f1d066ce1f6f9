"""Latent paths given observations, and how many particles they need."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..blueprint.admission import channel_order
from ..data.panel import Panel
from ..latent.batch import Batch
from ..model.clpf import CLPF
from ..observation.dosed import DosedDecoder
from ..observation.filters import kalman
from ..observation.filters.subjects import Subjects
from ..support.randomness import resolve_seed
from .chunking import Chunk
from .gaussian import smoothed_paths
from .importance import check_finite, weighted_paths
from .measurements import imputed_along
from .particles import ParticleFilter, pick, shuffled_picks
from .subjects import posterior_states

SMOOTHING_FILTERS, SMOOTHING_PARTICLES, _FORECAST_PARTICLES, _DRAWS_A_PAST = 32, 64, 256, 4


class Pasts(NamedTuple):
    """Equally weighted paths `[S, B, L + 1, M]`, their effective number at each node, and what goes with them."""

    nodes: Tensor
    ess: Tensor
    imputed: Tensor | None = None
    last: kalman.State | None = None

    def of(self, series: np.ndarray, batch: Batch) -> Pasts:
        """Those of some `series`, padded as in their own `batch`."""
        (_, rows), nodes, imputed = batch.index.shape, batch.steps.shape[1] + 1, self.imputed
        return Pasts(
            self.nodes[:, series, :nodes],
            self.ess[series, :nodes],
            None if imputed is None else imputed[:, series, :rows],
            self.last and kalman.State(self.last.value[:, :, series]),
        )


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


def is_random(clpf: CLPF, panel: Panel) -> bool:
    """Whether particles differ in weight: through a latent state that has an effect, or through intervals."""
    return _has_intervals(clpf, panel) or (clpf.process.dim > 0 and not clpf.decoder.is_idle())


def posterior_paths(clpf: CLPF, chunk: Chunk, draws: int, count: int, filters: int, last: bool = False) -> Pasts:
    """With `last`, a particle filter also gives the base's state at each path's end."""
    _, panel, context = chunk
    batch, each = clpf.prepare(panel, context), math.ceil(draws / filters)
    if not is_random(clpf, panel) and not last:  # the posterior is the prior
        nodes = clpf.process.nodes(clpf.prior(panel, context).sample((draws,)), batch)
        return Pasts(nodes, nodes.new_full(nodes.shape[1:3], draws, dtype=torch.float64))
    if clpf.traits.gaussian:
        nodes = check_finite(smoothed_paths(clpf, batch, draws).transpose(0, 1), panel.ids, "A path").transpose(0, 1)
        return Pasts(
            nodes, nodes.new_full(nodes.shape[1:3], draws, dtype=torch.float64), imputed_along(clpf, nodes, batch)
        )
    if isinstance(clpf.decoder, DosedDecoder):
        states, size, evidence = posterior_states(Subjects.of(clpf.decoder, batch), draws)
        check_finite(evidence, panel.ids, "The likelihood")
        nodes = states.to(clpf.like).unsqueeze(-2).expand(-1, -1, batch.steps.shape[1] + 1, -1)
        return Pasts(nodes, size.clamp(max=draws)[:, None].expand(nodes.shape[1:3]), imputed_along(clpf, nodes, batch))
    if clpf.encoder.causal or clpf.process.dim == 0 or batch.flags.bounded:
        particles = ParticleFilter(clpf, batch, count, filters, keep_paths=True)
        particles.run(batch, keep_beliefs=last)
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
    ess = ess if is_random(clpf, panel) else torch.full_like(ess, draws)
    return Pasts(nodes.flatten(0, 1)[:draws], ess, imputed if imputed is None else imputed.flatten(0, 1)[:draws], state)


def _smoothing_filters(clpf: CLPF, panel: Panel) -> int:
    """Beside a trend the latent state explains little, so a short series is seldom resampled and needs fewer."""
    rows = int(panel.lengths.max())
    return min(max(4, rows // 2), SMOOTHING_FILTERS) if clpf.traits.complete else SMOOTHING_FILTERS


class Effort(NamedTuple):
    """How much filtering a prediction needs.

    Attributes:
        random: As `is_random`.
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
    ) -> Effort:
        """For each series' `earliest` query. The user's `count` and `filters` stand."""
        valued = np.where(np.isnan(panel.flat_values).all(1), -np.inf, panel.flat_times)
        before = np.less_equal if panel.marked("censored") else np.less
        looks_back = before(earliest, np.maximum.reduceat(valued, panel.first_rows)).any()
        # Resampling leaves few distinct pasts in one filter, so looking back takes several independent ones.
        filters = min(draws, filters or (_smoothing_filters(clpf, panel) if looks_back else 1))
        random, members, pasts = is_random(clpf, panel), clpf.decoder.base.members, draws
        onward = (earliest >= panel.flat_times[panel.first_rows + panel.lengths - 1]).all() and not looks_back
        onward = bool(onward and (clpf.encoder.causal or clpf.process.dim == 0) and (random or not latent))
        if onward and members:  # each past is filtered again under its parameters, so a few draws share one
            wanted = max(draws / _DRAWS_A_PAST, (count or 0) * filters) if random else 1
            pasts = min(draws, members * math.ceil(wanted / members))
        least = _FORECAST_PARTICLES if not members or _has_intervals(clpf, panel) else 0
        count = count or max(SMOOTHING_PARTICLES, least // filters, math.ceil(pasts / filters))
        return cls(random, onward, pasts, count if random else 1, filters)  # unless random, all particles are alike
