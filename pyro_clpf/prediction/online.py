"""One series, one observation at a time."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..chunking import series_context
from ..clpf import CLPF
from ..data.panel import Panel
from ..data.timeaxis import TimeAxis, to_numpy
from ..preparation import Memory, check_whole_rows, make_batch, with_context
from ..randomness import derive_seed, seeded
from ..sizes import check_counts, check_steps
from ..training.importance import check_finite
from .draws import Draws, collect
from .particles import ParticleFilter, pick
from .posterior import shuffled_picks
from .prior import sample, user_axis
from .queries import Queries
from .tracks import Track, fill


class _Now(NamedTuple):
    """Where a filter stands after an update."""

    particles: ParticleFilter
    memory: Memory
    static: torch.Tensor
    axis: TimeAxis


class Filter:
    """The particle filter for one series online, at constant time and memory per update.

    Args:
        clpf: The model.
        num_particles: The number of particles.
        covariates: The series' covariates by name, if the model has any.
        context: `[context_dim]`, if the model has one.
        seed: Makes the results repeat.

    Attributes:
        log_likelihood: Of all observations so far, in the user's units.
        ess: The effective number of particles.

    Examples:
        >>> from pyro_clpf import CLPF, datasets
        >>> online = Filter(CLPF.from_data(datasets.GBM(span=3.0).sample(8, seed=0), seed=0), seed=0)
        >>> score = online.update(0.5, [1.1])
        >>> online.predict([1.0, 2.0], num_samples=50).values.shape
        torch.Size([50, 1, 2, 1])
    """

    def __init__(
        self,
        clpf: CLPF,
        *,
        num_particles: int = 256,
        covariates: Mapping[str, Any] | None = None,
        context: Any = None,
        seed: int | None = None,
    ) -> None:
        check_counts(num_particles=num_particles)
        self.clpf, self.num_particles, self.seed = clpf, num_particles, seed
        self.log_likelihood, self.ess = 0.0, float(num_particles)
        self._covariates = None if covariates is None else {name: np.ravel(v) for name, v in covariates.items()}
        self._context, self._updates = series_context(clpf, context, 1), 0
        self._now: _Now | None = None

    def _row(self, time: Any, values: Any) -> Panel:
        channels = self.clpf.channels
        if isinstance(values, (Mapping, pd.Series)):
            if unknown := [name for name in values.keys() if name not in channels]:
                raise ValueError(f"The model has no channel {unknown[0]!r}. Choose among {channels}.")
            values = [values.get(name, np.nan) for name in channels]
        row = np.atleast_1d(to_numpy(values)).astype(float)
        if row.shape != (len(channels),) or np.ndim(time) != 0:
            raise ValueError(f"Pass one time and one value for each of {channels}, with NaN for a missing one.")
        times = [time.item() if isinstance(time, torch.Tensor) else time]
        axis = user_axis(self.clpf, times) if self._now is None else self._now.axis
        panel = Panel([axis.encode(times)], [row[None]], channels=channels, covariates=self._covariates)
        panel.axis = axis
        return panel

    @torch.no_grad()
    def update(self, time: Any, values: Any) -> float:
        """Take in one observation. After an error, the filter is as it was before the call.

        Args:
            time: Later than the last update.
            values: One for each channel in the model's order, with NaN if missing; or a dict by channel.

        Returns:
            The observation's log density given the earlier ones. A very low one marks an anomaly.
        """
        clpf, panel = self.clpf, self._row(time, values)
        memory = None if self._now is None else self._now.memory
        if memory is not None:
            if panel.flat_times[0] <= memory.time[0]:
                raise ValueError(
                    f"The time {time} is not after the last update, at {panel.axis.show(memory.time[0])}. Pass "
                    "observations in order, with all channels of one time together."
                )
            check_steps(clpf.config.timing.step_counts(panel.flat_times - memory.time)[0], "This gap")
        if clpf.decoder.flow.mixes:
            check_whole_rows(panel)
        batch, memory = make_batch(clpf.config, panel, clpf.like, memory)
        batch = with_context(clpf.config, batch, self._context)
        with seeded(self._seed("update"), clpf.like.device):
            particles = (
                ParticleFilter(clpf, batch, self.num_particles) if self._now is None else copy.copy(self._now.particles)
            )
            particles.update(batch, 0)
        total = float(check_finite(particles.log_likelihood, panel.ids, "The likelihood"))
        gain, self.log_likelihood, self.ess = (
            total - self.log_likelihood,
            total,
            float(particles.effective_size()),
        )
        self._now, self._updates = _Now(particles, memory, batch.static, panel.axis), self._updates + 1
        return gain

    def _seed(self, purpose: str) -> int | None:
        return None if self.seed is None else derive_seed(self.seed, purpose, self._updates)

    @torch.no_grad()
    def predict(self, times: Any, *, num_samples: int = 200, seed: int | None = None) -> Draws:
        """Joint draws `[S, 1, Q, D]` at `times` from the last update on, given all updates so far."""
        clpf, seed = self.clpf, self._seed("predict") if seed is None else seed
        if self._now is None:
            return sample(
                clpf,
                times,
                num_samples=num_samples,
                covariates=self._covariates,
                context=self._context,
                seed=seed,
            )
        check_counts(num_samples=num_samples)
        particles, memory, static, axis = self._now
        queries = Queries.read(clpf.config, axis, times, [0], num_samples, len(clpf.channels))
        if queries.times.min() < memory.time[0]:
            raise ValueError(
                f"The query time {axis.show(queries.times.min())} is before the last update, at "
                f"{axis.show(memory.time[0])}, and a filter keeps no past. Use pyro_clpf.predict for that."
            )
        queries.steps_beyond(clpf.config, memory.time, num_samples)
        with seeded(seed, clpf.like.device):
            chosen = shuffled_picks(particles.log_weight, num_samples)
            track = Track.at(pick(particles.state, chosen)[:, 0], memory.time - memory.starts, memory.starts, static)
            drawn = fill(clpf, track, queries.times, first=particles.draw_base(chosen)[:, :, 0])
        values = clpf.units().restore(drawn)
        ess = values.new_full(queries.times.shape, min(self.ess, num_samples) if clpf.process.dim else num_samples)
        return collect(values, ess, queries, [0], clpf.channels, axis, None)
