"""Predictions from Gaussian beliefs about the latent state. With little process noise, particles would collapse."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..latent import chain
from ..latent.batch import Batch
from ..latent.chain import Gaussian, times
from ..latent.lookahead import steered_walk
from ..model.clpf import CLPF
from ..observation.filters.latent import Filtered, LatentFilter, Slots
from ..support.randomness import normal_like
from .particles import ParticleFilter


def smoothed_paths(clpf: CLPF, batch: Batch, draws: int) -> Tensor:
    """`[S, B, L + 1, M]`: the linearised model's up to each series' last value, and from there on the SDE's own."""
    process, tracker, slots = clpf.process, LatentFilter(clpf.process, clpf.decoder), Slots.of(batch)
    assert process.diffusion is not None
    informed = slots.informed()
    shared, known = int(informed.sum(1).min()), int(informed.sum(1).max())
    linear = tracker.linearised(Slots(*(own[:, :known] for own in slots)), tracker.first(batch.static))
    noise = normal_like(slots.length, (len(informed), known, process.dim, draws))
    past = chain.draw(*linear, noise).movedim(-1, 0)
    length, free = slots.length[:, shared:], ~informed[:, shared:, None]
    shocks = (
        normal_like(past, (draws, *length.shape, process.dim))
        * process.diffusion.log_scale.exp()
        * length.sqrt()[..., None]
    )
    shocks[:, :, : known - shared] = torch.where(
        free[:, : known - shared], shocks[:, :, : known - shared], past[:, :, shared:]
    )
    kept = free.expand(-1, -1, process.dim).to(past.dtype).diag_embed()
    later = steered_walk(process, slots.driving[:, shared:], length, past[:, :, shared - 1], kept, shocks)
    return torch.cat([past[:, :, : shared - 1], later], 2)


class GaussianFilter(ParticleFilter):
    """Its particles weigh the same: at each row with a value, they are drawn anew from the Gaussian filter's belief."""

    def __init__(self, clpf: CLPF, batch: Batch, count: int, **options: Any) -> None:
        super().__init__(clpf, batch, count, **options)
        self._tracker = LatentFilter(clpf.process, clpf.decoder)
        self._found: tuple[Batch, Filtered] | None = None
        self._latest = self._tracker.first(batch.static)

    def update(self, batch: Batch, row: int) -> None:
        if self._found is None or self._found[0] is not batch:
            self._found = batch, self._tracker.run(Slots.of(batch), self._latest)
        found, node = self._found[1], (torch.arange(self.shape[2], device=batch.index.device), batch.index[:, row])
        self._latest, seen = Gaussian(*(own[node] for own in found.beliefs)), batch.readings.observed[:, row].any(-1)
        state, ticks, _ = self.cross(batch, row, self.state)
        self.state = torch.where(seen[:, None], self._latest.mean + times(self._latest.root, normal_like(state)), state)
        readings = self.clpf.decoder.to_base(batch.readings.row(row), self.features(batch, row, self.state))[0]
        self._assimilate(ticks.unsqueeze(-2), readings, None)
        self.log_likelihood = self.log_likelihood + found.log_density[node] * seen + batch.log_slope[:, row].sum(-1)
