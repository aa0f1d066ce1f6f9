"""Draws from the prior."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from ..chunking import Load, in_chunks
from ..clpf import CLPF
from ..data.panel import Panel
from ..data.timeaxis import TimeAxis, is_nested
from ..networks import join
from ..preparation import encode_covariates
from ..randomness import resolve_seed, seeded
from ..sizes import check_counts
from .draws import Draws, collect
from .queries import Queries
from .tracks import Track, fill


class PriorSDE:
    """The learned prior with torchsde's interface, in model time: typical gaps since the series' start.

    Args:
        clpf: The model.
        start: The series' start as float64, which sets the phase of periodic features.
        static: Coded covariates and context, `[*]`, if the model has any.
    """

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, clpf: CLPF, start: float = 0.0, static: Tensor | None = None) -> None:
        self.clpf, self.starts = clpf, np.array([start])
        self.static = clpf.like.new_zeros(0) if static is None else static

    def _setting(self, t: Tensor) -> Tensor:
        timing = self.clpf.config.timing
        features = timing.features(np.array([[float(t) * timing.unit]]), self.starts)[0, 0]
        return join(self.static.new_tensor(features), self.static)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift."""
        return self.clpf.process.drift(y, self._setting(t))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diagonal diffusion."""
        diffusion = self.clpf.process.diffusion
        return torch.zeros_like(y) if diffusion is None else diffusion(y, self._setting(t)).expand_as(y)


def user_axis(clpf: CLPF, times: Any) -> TimeAxis:
    """The type of the user's times if it is the model's kind, and else the model's kind."""
    kind, row = clpf.config.time_kind, next(iter(times)) if is_nested(times) else times
    try:
        axis = TimeAxis.read(row)[0]
    except (TypeError, ValueError):  # reading the queries reports what is wrong with them
        return TimeAxis(kind)
    return axis if axis.kind == kind else TimeAxis(kind)


def _solved(clpf: CLPF, track: Track, times: np.ndarray, count: int, solver: dict[str, Any]) -> Track:
    """One series' paths from torchsde, with a node at every query and at every `max_step`."""
    timing, first = clpf.config.timing, track.nodes[:, 0, 0]
    elapsed = np.union1d(timing.max_step * np.arange(max(count, 1) + 1), times - track.starts)
    ts = torch.as_tensor(elapsed / timing.unit, device=first.device)
    brownian = torchsde.BrownianInterval(
        0.0,
        float(ts[-1]),
        first.shape,
        first.dtype,
        first.device,
        resolve_seed(None),
        levy_area_approximation="space-time",
    )
    sde, options = (
        PriorSDE(clpf, track.starts[0], track.static[0]),
        {"dt": timing.max_step / timing.unit, **solver},
    )
    # torchsde interpolates linearly between its steps, which would lose variance, so each node ends a solve.
    states = [first]
    for k in range(len(ts) - 1):
        states.append(torchsde.sdeint(sde, states[-1], ts[k : k + 2], bm=brownian, **options)[-1].to(first.dtype))
    steps = ts.diff()[None].to(first.dtype)
    return dataclasses.replace(track, nodes=torch.stack(states, 1)[:, None], elapsed=elapsed[None], steps=steps)


@torch.no_grad()
def sample(
    clpf: CLPF,
    times: Any,
    *,
    num_samples: int = 200,
    covariates: Any = None,
    context: Any = None,
    solver: str | dict[str, Any] | None = None,
    seed: int | None = None,
) -> Draws:
    """Draws of new series from the prior. Without an explicit `start`, each begins at its earliest time.

    Args:
        clpf: The model.
        times: One shared `[Q]`, which gives `[S, 1, Q, D]`; `[B, Q]`; a list of arrays; or a `Panel`,
            for its times, ids and covariates.
        num_samples: The number of draws.
        covariates: If the model has any: a dict or a frame, with one value or one for each series.
        context: `[B, context_dim]`, if the model has one.
        solver: A torchsde method such as `"srk"` or `"milstein"`, or keywords of `torchsde.sdeint` such as
            `{"method": "srk", "adaptive": True, "rtol": 1e-3}`. Default: the Euler steps used in training.
        seed: Makes the result repeat.
    """
    check_counts(num_samples=num_samples)
    config = clpf.config
    if isinstance(times, Panel):
        clpf.check(times)
        template, axis, times = times, times.axis, np.split(times.flat_times, times.first_rows[1:])
        channels, units = template.channels, clpf.units(template)
    else:
        columns = {} if covariates is None else {name: np.ravel(column) for name, column in covariates.items()}
        rows = len(context) if np.ndim(context) == 2 else 1
        size = len(times) if is_nested(times) else max([rows, *map(len, columns.values())])
        columns = {name: np.repeat(column, size) if len(column) == 1 else column for name, column in columns.items()}
        template, axis = Panel([0.0], np.zeros((size, 1, 1)), covariates=columns), user_axis(clpf, times)
        channels, units = clpf.channels, clpf.units()
    queries = Queries.read(config, axis, times, template.ids, num_samples, len(channels))
    starts = queries.times.min(1) if config.timing.start is None else np.full(len(template), config.timing.start)
    steps = queries.steps_beyond(config, starts, num_samples)
    values = clpf.like.new_empty(num_samples, *queries.times.shape, len(channels), dtype=torch.float64)
    load = Load(num_samples, queries.times.shape[1])
    with seeded(seed, values.device):
        for own, part, own_context in in_chunks(clpf, template, steps, context, load, alone=bool(solver)):
            static = clpf.like.new_tensor(encode_covariates(config, part))
            static = static if own_context is None else join(static, own_context)
            loc, scale = clpf.process.initial(static)
            state = loc + scale * torch.randn_like(loc.expand(num_samples, -1, -1))
            track = Track.at(state, np.zeros(len(loc)), starts[own], static)
            if solver and clpf.process.dim:
                options = {"method": solver} if isinstance(solver, str) else solver
                track = _solved(clpf, track, queries.times[own[0]], int(steps[own[0]]), options)
            values[:, own] = units.restore(fill(clpf, track, queries.times[own]))
    return collect(
        values, values.new_full(queries.times.shape, num_samples), queries, template.ids, channels, axis, None
    )
