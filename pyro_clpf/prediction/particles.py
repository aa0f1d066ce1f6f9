"""The particle filter. Particles carry the latent state; the base process is integrated out exactly."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.readings import Readings
from ..latent.batch import Batch, Design
from ..latent.compiled_walk import guided_step
from ..latent.distributions import normal_log_density
from ..latent.networks import join
from ..model.clpf import CLPF
from ..observation.bases.process import BaseProcess
from ..observation.filters import kalman
from ..support.randomness import generator, normal_like, uniform_like


def resample(log_weight: Tensor, count: int) -> Tensor:
    """Systematic resampling along the first axis: `count` indices in increasing order."""
    edges = log_weight.softmax(0).cumsum(0).movedim(0, -1).contiguous()
    points = (torch.arange(count, device=edges.device) + uniform_like(edges[..., :1])) / count
    return torch.searchsorted(edges, points).clamp(max=len(log_weight) - 1).movedim(-1, 0)


def shuffled_picks(log_weight: Tensor, count: int) -> Tensor:
    """`count` resampled particles in random order, so that any subset of the draws is a fair sample."""
    device = log_weight.device
    return resample(log_weight, count)[torch.randperm(count, device=device, generator=generator(device))]


def _flat(ancestors: Tensor) -> Tensor:
    """Particles `[K', G, B]` as positions in `[K, G, B]` laid flat."""
    width = ancestors[0].numel()
    return ancestors * width + torch.arange(width, device=ancestors.device).view(ancestors.shape[1:])


def pick(values: Tensor, ancestors: Tensor) -> Tensor:
    """Particles `ancestors` `[K', G, B]` of `values` `[K, G, B, ...]`."""
    return kalman.gather(values, _flat(ancestors))


class Paths(NamedTuple):
    """Whole paths `[K', G, B, ...]`: their states, their ancestors at each node, and any imputed base values."""

    nodes: Tensor
    ancestors: Tensor
    imputed: Tensor | None


class ParticleFilter:
    """`G` independent filters of `K` particles for each of `B` series. Arrays are `[K, G, B, ...]`.

    A causal encoder proposes each segment; otherwise the prior does. Particles are resampled before a
    segment if their effective number has fallen below half. Where a row holds intervals, each particle draws a
    value from inside them.

    If the filter is `uncertain`, each place also keeps a belief under its own draw of the base's parameters. Only
    draws use those: the weights stay at the estimate, which the training data may already have informed.

    Attributes:
        log_weight: Normalised over particles.
        log_likelihood: Of the rows so far, `[G, B]`.
    """

    def __init__(
        self,
        clpf: CLPF,
        batch: Batch,
        count: int,
        filters: int = 1,
        keep_paths: bool = False,
        guided: bool = True,
        uncertain: bool = False,
    ) -> None:
        self.clpf, self.shape = clpf, (count, filters, len(batch.lengths))
        self._idle = clpf.decoder.is_idle()
        self.guide: Any = clpf.encoder if guided and clpf.encoder.causal and not self._idle else None
        loc, scale = clpf.process.initial(batch.static)
        noise = normal_like(loc, (*self.shape, clpf.process.dim))
        self.state, self.phi = loc + scale * noise, noise[..., :0]
        self.log_weight = loc.new_full(self.shape, -math.log(count), dtype=torch.float64)
        if self.guide:
            own_loc, own_scale, phi = self.guide.initial(clpf.process, batch)
            self.state, self.phi = own_loc + own_scale * noise, phi.expand(*self.shape, -1).clone()
            ratio = normal_log_density(self.state - loc, scale) - normal_log_density(own_scale * noise, own_scale)
            self.log_weight += ratio.sum(-1)
        self._base = clpf.decoder.base
        self.belief = kalman.initial_belief(self._base, (*self.shape, len(clpf.channels)))
        self.log_likelihood = torch.zeros_like(self.log_weight[0])
        self._varied: BaseProcess | None = None
        if uncertain and clpf.decoder.base.members:
            self._varied = clpf.decoder.base.varied(torch.arange(count, device=loc.device)[:, None])
            self._varied_belief = kalman.initial_belief(self._varied, (*self.shape, len(clpf.channels)))
        self._imputed: list[Tensor] = []
        self._nodes = self.state.unsqueeze(-2).repeat(1, 1, 1, batch.steps.shape[1] + 1, 1) if keep_paths else None
        self._started, self._going = False, np.ones(self.shape[2], bool)  # the series that the belief holds
        self._ancestry: list[Tensor | None] = []
        self._inputs: tuple[Batch, Tensor] | None = None

    def effective_size(self) -> Tensor:
        """The effective number of particles, `[G, B]`."""
        return 1 / self.log_weight.softmax(0).square().sum(0)

    def cross(self, batch: Batch, row: int, state: Tensor, phi: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Move states through the segment that ends at `row`: by the guide, which updates `phi`, if given.

        Returns:
            The states at its end, the clock's ticks, and the log ratio of prior to proposal.
        """
        process, decoder, index = self.clpf.process, self.clpf.decoder, batch.grid.index
        first = index[:, row - 1] if row else np.zeros_like(index[:, 0])
        state, counts = state.clone(), index[:, row] - first
        ticks = state.new_zeros(*state.shape[:-1], decoder.base.clocks)
        ratio = state.new_zeros(state.shape[:-1])
        # On the way to a row that holds only inputs or doses, as in a plan, no proposal beats the prior.
        blind = ~batch.readings.observed[:, row].any(-1) if self.clpf.config.inputs else None
        for j in range(counts.max()):
            # Only the series that are still inside their segment take this step.
            active = np.flatnonzero(counts > j)
            series, k = (torch.as_tensor(a, device=state.device) for a in (active, first[active] + j))
            own = slice(None) if len(active) == len(counts) else series
            z, length = state[:, :, own], batch.steps[series, k, None]
            setting, middle = (join(time[series, k], batch.static[own]) for time in (batch.node_time, batch.step_time))
            noise = normal_like(z)
            if phi is None:
                z = process.step(z, setting, length, noise)
            else:
                inputs = self._step_inputs(batch)[series, k]
                step = guided_step(process, self.guide, z, phi[:, :, own], setting, length, inputs, j == 0, noise)
                gain, moved = process.log_ratio(z, setting, length, step.drift, step.diffusion, noise), step.state
                if blind is not None:
                    gain, moved = (
                        gain * ~blind[own],
                        torch.where(blind[own, None], process.step(z, setting, length, noise), moved),
                    )
                z, phi[:, :, own], ratio[:, :, own] = moved, step.phi, ratio[:, :, own] + gain
            state[:, :, own] = z
            ticks[:, :, own] += decoder.speed(z, middle) * batch.spans[series, k, None]
            if self._nodes is not None:
                self._nodes[:, :, series, k + 1] = z
        return state, ticks, ratio

    def _step_inputs(self, batch: Batch) -> Tensor:
        if self._inputs is None or self._inputs[0] is not batch:
            self._inputs = batch, self.guide.step_inputs(batch)
        return self._inputs[1]

    def run(self, batch: Batch, keep_beliefs: bool = False) -> None:
        """Take all rows into a new filter. Unless it keeps its beliefs, it drops what no later row needs."""
        if not keep_beliefs:
            self._base = self._base.within(batch.design)
            self.belief = kalman.initial_belief(self._base, (*self.shape, len(self.clpf.channels)))
        for row in range(batch.index.shape[1]):
            self._advance(batch, row, self._going if keep_beliefs else batch.lengths > row)

    def update(self, batch: Batch, row: int) -> None:
        """Take in one row of each series. The filter's tensors are replaced, never changed in place."""
        self._advance(batch, row, self._going)

    def _resample(self, present: Tensor, going: np.ndarray) -> None:
        """Where the weights have grown uneven. Afterwards, the belief holds only the series that are `going`."""
        count, ancestors = self.shape[0], None
        # The first weights are not yet normalised, and belong with the first row.
        stale, self._started = (self.effective_size() < count / 2) & present & self._started, True
        if stale.any() or (going != self._going).any():
            unchanged = torch.arange(count, device=stale.device)[:, None, None]
            ancestors = torch.where(stale, resample(self.log_weight, count), unchanged)
            self.state, self.phi = pick(self.state, ancestors), pick(self.phi, ancestors)
            self.log_weight = torch.where(stale, -math.log(count), self.log_weight)
            before, kept = self.belief, going[self._going]
            self.belief = kalman.select(before._replace(freedom=None), _flat(ancestors[..., self._going])[..., kept])
            if before.freedom is not None:  # it is the same for all particles
                self.belief = self.belief._replace(freedom=before.freedom[..., kept, :])
            if self._varied is not None:  # a place keeps its parameters, and how far they moved its mean
                self._varied_belief = self._varied_belief._replace(
                    mean=self._varied_belief.mean + self.belief.mean - before.mean
                )
        self._going = going
        if self._nodes is not None:
            self._ancestry.append(ancestors)

    def _advance(self, batch: Batch, row: int, going: np.ndarray) -> None:
        self._resample(batch.present[:, row], going)
        self.phi = self.phi.clone()
        self.state, ticks, ratio = self.cross(batch, row, self.state, self.phi if self.guide else None)
        own = slice(None) if going.all() else torch.as_tensor(np.flatnonzero(going), device=ticks.device)
        features = self.features(batch, row, self.state)[:, :, own]
        readings, log_slope = self.clpf.decoder.to_base(batch.readings.row(row, own), features)
        log_weight = self.log_weight + ratio + batch.log_slope[:, row].sum(-1)
        density = self._assimilate(ticks[:, :, own, None], readings, batch.design and batch.design.row(row, own))
        log_weight[:, :, own] += density + log_slope.sum((-2, -1))
        gain = log_weight.logsumexp(0)
        self.log_weight, self.log_likelihood = log_weight - gain, self.log_likelihood + gain

    def _assimilate(self, ticks: Tensor, readings: Readings, design: Design | None) -> Tensor:
        base, density = self._base, None
        if readings.codes is not None:
            density, readings = kalman.impute(base, self.belief, ticks, readings, design)
            if self._nodes is not None:
                self._imputed.append(readings.values.new_zeros(*self.shape, *readings.values.shape[-2:]))
                self._imputed[-1][:, :, self._going] = readings.values
        exact, self.belief = kalman.assimilate(base, self.belief, ticks, readings, design)
        if self._varied is not None:
            self._varied_belief = kalman.assimilate(self._varied, self._varied_belief, ticks, readings, design)[1]
        return exact if density is None else density

    def features(self, batch: Batch, row: int, state: Tensor) -> Tensor:
        """What the flow sees at a row, `[..., 1, F]`."""
        setting, elapsed = (
            batch.setting(batch.row_time[:, row, None]),
            batch.grid.elapsed[np.arange(self.shape[2]), batch.grid.index[:, row]],
        )
        return self.clpf.decoder.features_at(state.unsqueeze(-2), setting, batch.timeline, elapsed[:, None])

    def draw_base(self, chosen: Tensor) -> tuple[BaseProcess, kalman.State]:
        """The base that the particles `chosen` `[K', G, B]` go on under, and a draw of its state for each."""
        base, belief = self.clpf.decoder.base, self.belief
        if self._varied is not None:
            # Draw k takes the parameters of place k, at the chosen particle's mean.
            places = (torch.arange(len(chosen), device=chosen.device) % self.shape[0])[:, None, None].expand_as(chosen)
            own, there = (kalman.gather(belief.mean, _flat(index), 1) for index in (chosen, places))
            state = kalman.draw_state(base, self._varied_belief, _flat(places))
            return base.varied(places[..., 0]), state._replace(value=state.value + own - there)
        return base, kalman.draw_state(base, belief, _flat(chosen))

    def paths(self, batch: Batch, chosen: Tensor) -> Paths:
        """The whole paths of particles `chosen` `[K', G, B]`."""
        assert self._nodes is not None
        lineage = []
        for ancestors in reversed(self._ancestry):
            lineage.append(chosen)
            chosen = chosen if ancestors is None else ancestors.gather(0, chosen)
        by_row = torch.stack([chosen, *lineage[::-1]], -1)  # [K', G, B, 1 + N]
        row_of_node = torch.nn.functional.pad(batch.segment + 1, (1, 0))
        by_node = by_row.gather(-1, row_of_node.expand(*chosen.shape, -1))
        imputed = torch.cat(self._imputed, -2).take_along_dim(by_row[..., 1:, None], 0) if self._imputed else None
        return Paths(self._nodes.take_along_dim(by_node.unsqueeze(-1), 0), by_node, imputed)
