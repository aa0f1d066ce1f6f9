"""Draws of the channels along latent paths, at query times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.readings import Readings
from ..latent.batch import Batch, Design, take
from ..model.clpf import CLPF
from ..observation.bases.process import BaseProcess
from ..observation.filters import kalman
from ..observation.intervals import Interval, is_interval
from .tracks import Track


class Given(NamedTuple):
    """What the base is conditioned on. With nothing, it starts afresh.

    Attributes:
        base: The process, perhaps under a draw of its parameters for each path.
        batch: Observations along the track.
        imputed: The base's values at those, with a draw in place of each interval, if there are any.
        first: Instead of observations: the base's state at the track's first node.
        latest: With `first`: the row at that node, whose censored values are imputed.
    """

    base: BaseProcess
    batch: Batch | None = None
    imputed: Tensor | None = None
    first: kalman.State | None = None
    latest: Batch | None = None


def joint_base(clpf: CLPF, times: np.ndarray, starts: np.ndarray, draws: int) -> BaseProcess:
    """The base under which all series of a draw have the same parameters, and the same future of what they share."""
    return clpf.decoder.base.together(times, starts, draws).varied(torch.arange(draws, device=clpf.like.device))


def _index(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(array, dtype=torch.int64, device=like.device)


def _design(clpf: CLPF, track: Track, elapsed: np.ndarray, previous: np.ndarray | None) -> Design | None:
    structure = clpf.config.structure
    return None if structure is None else structure.design(track.timeline, elapsed, previous, track.nodes)


def _seen(clpf: CLPF, nodes: Tensor, batch: Batch) -> Readings:
    return clpf.decoder.to_base(batch.readings, clpf.decoder.row_features(nodes, batch))[0]


def imputed_along(clpf: CLPF, nodes: Tensor, batch: Batch) -> Tensor | None:
    """The base's values along given paths, with each interval drawn from its forecast. None without intervals."""
    if not batch.flags.bounded:
        return None
    base, seen, ticks = clpf.decoder.base, _seen(clpf, nodes, batch), clpf.decoder.ticks(nodes, batch)
    return kalman.impute(base, kalman.initial_belief(base, ticks[..., 0, :].shape), ticks, seen, batch.design)[1].values


def last_state(clpf: CLPF, nodes: Tensor, given: Given, owners: Tensor) -> kalman.State:
    """Draws of the base's state at each series' last row, after those of the paths `nodes` that `owners` names."""
    base, batch = clpf.decoder.base.varied(torch.arange(len(nodes), device=nodes.device)), given.batch
    assert batch is not None
    seen, ticks = _seen(clpf, nodes, batch), clpf.decoder.ticks(nodes, batch)
    if given.imputed is not None:
        seen = seen._replace(values=given.imputed, upper=None, codes=None)
    belief = kalman.initial_belief(base, ticks[..., 0, :].shape)
    return kalman.draw_state(base, kalman.assimilate(base, belief, ticks, seen, batch.design)[1], owners)


def _smoothed(clpf: CLPF, track: Track, elapsed: np.ndarray, given: Given) -> tuple[kalman.State, Tensor]:
    """The base's first state, and new measurements of it at the sorted times, given the observations."""
    batch, like = given.batch, track.nodes
    assert batch is not None
    seen = _seen(clpf, track.nodes, batch)
    own = batch.elapsed
    times, rows = np.concatenate([own, elapsed], 1), own.shape[1]
    order = np.argsort(times, 1, kind="stable")
    times, asked = np.take_along_axis(times, order, 1), _index(np.argsort(order, 1)[:, rows:], like)

    def merged(part: Tensor | None) -> Tensor | None:
        return (
            part
            if part is None
            else take(torch.nn.functional.pad(part, (0, 0, 0, elapsed.shape[1])), _index(order, like))
        )

    values, plain = seen.values if given.imputed is None else given.imputed, merged(seen.plain)
    plain = plain if plain is None else plain.any(-2, keepdim=True).expand_as(plain)
    readings = Readings(merged(values), merged(seen.observed), errors=merged(seen.errors), plain=plain)  # type: ignore[arg-type]
    ticks, design = track.ticks_between(clpf, times), _design(clpf, track, times, None)
    signal = kalman.smooth_draw(given.base, ticks, readings, design)
    noise = signal.noise if signal.noise.shape[-2:-1] != signal.values.shape[-2:-1] else take(signal.noise, asked)
    signal = signal._replace(values=take(signal.values, asked), noise=noise)
    return signal.first, _measured(signal, elapsed, batch, seen)


def _measured(signal: kalman.Signal, elapsed: np.ndarray, batch: Batch, seen: Readings) -> Tensor:
    """New measurements. At a censored value's own time, the draw is that very one, and so respects its limit."""
    if batch.flags.censored is None or seen.upper is None or seen.codes is None:
        return signal.measure()
    own, like = batch.elapsed, signal.values
    row = np.stack([np.searchsorted(*pair) for pair in zip(own, elapsed, strict=True)]).clip(max=own.shape[1] - 1)
    same = torch.as_tensor(np.take_along_axis(own, row, 1) == elapsed, device=like.device).unsqueeze(-1)
    low, high, codes = (
        take(part, _index(row, like)) for part in (seen.values, seen.upper, seen.codes * (batch.flags.censored != 0))
    )
    inside = Interval.between((low - signal.values) / signal.noise, (high - signal.values) / signal.noise, codes).draw()
    return torch.where(same & is_interval(codes), signal.values + signal.noise * inside, signal.measure())


def _draw_values(clpf: CLPF, track: Track, elapsed: np.ndarray, given: Given) -> Tensor:
    """Standardised measurements `[S, B, Q, D]` at the sorted times `elapsed`."""
    decoder, structure = clpf.decoder, clpf.config.structure
    birth = np.zeros((len(elapsed), 1)) if structure is None else -structure.lead(track.timeline.starts)
    later = np.maximum(elapsed, birth)
    if given.batch is None:
        design = _design(clpf, track, later, None if given.first is None else track.elapsed[:, 0])
        signal = kalman.simulate(given.base, track.ticks_between(clpf, later), design, given.first)
        first, latest = signal.first, given.latest
        if latest is None:
            values = signal.measure()
        else:
            setting = latest.setting(latest.row_time)
            features = decoder.features_at(track.nodes[..., :1, :], setting, latest.timeline, latest.elapsed)
            values = _measured(signal, later, latest, decoder.to_base(latest.readings, features)[0])
    else:
        first, values = _smoothed(clpf, track, later, given)
    if (elapsed < birth).any():  # before the base begins, the latent state is held and the base runs backwards
        count = int((elapsed < birth).sum(1).max())
        back = np.minimum(elapsed[:, count - 1 :: -1], birth)
        speed = decoder.speed(track.nodes[..., :1, :], track.setting(track.elapsed[:, :1], dosed=False)).double()
        ticks = speed * speed.new_tensor(-np.diff(back, prepend=birth) / clpf.config.timing.unit)[..., None]
        mirrored = first._replace(value=(first.value.movedim(0, -1) * decoder.base.reversal()).movedim(-1, 0))
        earlier = kalman.simulate(given.base, ticks, _design(clpf, track, back, None), mirrored).measure().flip(-2)
        before = torch.as_tensor((elapsed < birth)[:, :count, None], device=values.device)
        values[..., :count, :] = torch.where(before, earlier, values[..., :count, :])
    features = decoder.features_at(
        track.states_at(clpf, elapsed), track.setting(elapsed, dosed=False), track.timeline, elapsed
    )
    return decoder.flow.from_base(decoder.flow.rounded(values, features), features)


def fill(clpf: CLPF, track: Track, times: np.ndarray, given: Given | None, forecast: bool = True) -> Tensor:
    """Standardised measurements at `times` `[B, Q]` in any order, or latent states if nothing is `given`."""
    order = np.argsort(times, 1, kind="stable")
    elapsed = np.take_along_axis(times, order, 1) - track.timeline.starts[:, None]
    beyond = (elapsed[:, -1] - track.elapsed[:, -1]).max() / clpf.max_step
    track = track.extended(clpf, max(1, int(np.ceil(beyond))), forecast)
    drawn = track.states_at(clpf, elapsed) if given is None else _draw_values(clpf, track, elapsed, given)
    return take(drawn, _index(np.argsort(order, 1), drawn)) if (np.diff(order) < 0).any() else drawn
