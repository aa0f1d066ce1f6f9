"""One Kalman filter, sampler and smoother for every base process with independent channels, in float64.

Means are `[n, ..., D]` and covariances `[n, n, ..., D]`; sequences are `[..., N, D]`. The functions that
dispatch on the base are the interface, and `factors` registers its own.

A base may give each series a scale of its own, whose square multiplies all its variances and is inverse gamma, with
mean 1. The filter then runs at scale 1, and a channel's values are jointly Student's t.
"""

from __future__ import annotations

import math
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..networks import broadcast
from ..randomness import gamma_like, normal_like
from .bases import BaseProcess, System
from .intervals import EXACT, Interval, is_interval
from .recursion import Problem, run_filter, run_smoother, transform
from .units import Readings

_KNOWN = 1e12  # the degrees of freedom of a scale that is fixed at 1


class Belief(NamedTuple):
    """A Gaussian over the base's state, and for the series' own scale: degrees of freedom and a sum of squares."""

    mean: Tensor
    covariance: Tensor
    freedom: Tensor | None = None
    squares: Tensor | None = None


class State(NamedTuple):
    """A draw of the base's state `[n, ..., D]`, and of the series' own scale `[..., D]` if it has one."""

    value: Tensor
    scale: Tensor | None = None


class Signal(NamedTuple):
    """A draw of the base: its first state, its noise-free values `[..., N, D]`, and the noise's scale there."""

    first: State
    values: Tensor
    noise: Tensor

    def measure(self, errors: Tensor | None = None) -> Tensor:
        """New measurements, perhaps with error bars too."""
        noise = self.noise if errors is None else (self.noise.square() + errors.square()).sqrt()
        return self.values + noise * normal_like(self.values)


class Forecasts(NamedTuple):
    """Each row given the earlier ones, at scale 1.

    Attributes:
        mean: `[..., N, D]`.
        variance: Likewise.
        misses: What the same filter leaves unexplained of further columns, `[C, ..., N, D]`.
        belief: After the last row.
    """

    mean: Tensor
    variance: Tensor
    misses: Tensor
    belief: Belief

    def interval(self, readings: Readings) -> Interval:
        """The readings' intervals, standardised."""
        assert readings.upper is not None and readings.codes is not None
        scale = self.variance.rsqrt()
        return Interval.between(
            (readings.values - self.mean) * scale, (readings.upper - self.mean) * scale, readings.codes
        )


def _spread(array: Tensor, entries: int, shape: Any) -> Tensor:
    """An array whose first axes are `entries`, with the others broadcast to `shape`."""
    lead, rest = array.shape[:entries], array.shape[entries:]
    return array.double().reshape(*lead, *[1] * (len(shape) - len(rest)), *rest).expand(*lead, *shape)


def _problem(system: System, belief: Belief, readings: Readings, columns: Tensor | None = None) -> tuple[Problem, Any]:
    """The recursion's arguments, and the shape `[..., N, D]` that they were flattened from."""
    values = readings.values - system.offset
    shape = broadcast(values.shape, system.added.shape[2:], belief.mean[0].unsqueeze(-2).shape)
    series = math.prod(shape) // shape[-2]

    def by_row(array: Tensor, entries: int = 0) -> Tensor:
        return _spread(array, entries, shape).movedim(-2, entries).reshape(*array.shape[:entries], shape[-2], series)

    def at_start(array: Tensor, entries: int) -> Tensor:
        return _spread(array, entries, (*shape[:-2], shape[-1])).flatten(entries)

    noise = system.noise if readings.errors is None else system.noise + readings.errors.square()
    values, mean = by_row(values)[None], at_start(belief.mean, 1)[:, None]
    upper = values[0].detach() if readings.upper is None else by_row(readings.upper - system.offset)
    if columns is not None:
        values = torch.cat([values, by_row(columns, 1)])
        mean = torch.nn.functional.pad(mean, (0, 0, 0, len(columns)))
    parts = by_row(system.matrix, 2), by_row(system.added, 2), by_row(system.wander, 1), by_row(system.loading, 1)
    codes = by_row(EXACT * readings.observed if readings.codes is None else readings.codes)
    return Problem(*parts, by_row(noise), values, upper, mean, at_start(belief.covariance, 2), codes), shape


def _unflatten(rows: Tensor, shape: Any) -> Tensor:
    """`[*entries, N, R]` as `[*entries, ..., N, D]`."""
    return rows.unflatten(-1, (*shape[:-2], shape[-1])).movedim(rows.dim() - 2, -2)


def forecasts(system: System, belief: Belief, readings: Readings, columns: Tensor | None = None) -> Forecasts:
    """Run the filter. An interval updates the belief to the Gaussian with the right mean and variance."""
    problem, shape = _problem(system, belief, readings, columns)
    means, variance, *moments = run_filter(problem)
    mean, covariance = (moment.unflatten(-1, (*shape[:-2], shape[-1])) for moment in moments)
    after = belief._replace(mean=mean[:, 0], covariance=covariance)
    first, others = means.split([1, len(means) - 1])
    misses = others if columns is None else columns - _unflatten(others, shape)
    return Forecasts(_unflatten(first[0], shape) + system.offset, _unflatten(variance, shape), misses, after)


def log_density(found: Forecasts, readings: Readings) -> tuple[Tensor, Belief]:
    """Of each series' channels, `[..., D]`, and the belief with what the rows say about their own scale."""
    exact, belief = readings.exact, found.belief
    variance = torch.where(exact, found.variance, 1.0)
    squares = (readings.values - found.mean).square() / variance * exact
    terms = -0.5 * (variance.log() + math.log(2 * math.pi)) * exact
    if readings.codes is not None:
        terms = terms + torch.where(is_interval(readings.codes), found.interval(readings).log_mass(), 0.0)
    if belief.freedom is None or belief.squares is None:
        return (terms - squares / 2).sum(-2), belief
    plain = torch.zeros_like(exact) if readings.plain is None else readings.plain
    last = plain[..., -1, :]
    freedom, total = belief.freedom + (exact & ~plain).sum(-2), belief.squares + (squares * ~plain).sum(-2)
    own = _log_gamma_integral(freedom, total) - _log_gamma_integral(belief.freedom, belief.squares)
    freedom, total = (torch.where(last, _KNOWN, part) for part in (freedom, total))
    return (terms - squares * plain / 2).sum(-2) + own, belief._replace(freedom=freedom, squares=total)


def _log_gamma_integral(freedom: Tensor, squares: Tensor) -> Tensor:
    return (freedom / 2).lgamma() - freedom / 2 * (squares / 2).log()


@singledispatch
def initial_belief(base: BaseProcess, shape: tuple[int, ...]) -> Belief:
    """The belief at the start, for values of `shape` `[..., D]`."""
    covariance, freedom = _spread(base.initial(), 2, shape), base.freedom()
    freedom = None if freedom is None else freedom.expand(shape)
    return Belief(torch.zeros_like(covariance[0]), covariance, freedom, None if freedom is None else freedom - 2)


@singledispatch
def assimilate(
    base: BaseProcess, belief: Belief, ticks: Tensor, readings: Readings, design: Any = None
) -> tuple[Tensor, Belief]:
    """The log density `[...]` of rows that come `ticks` apart, and the belief after them."""
    density, belief = log_density(forecasts(base.system(ticks, design), belief, readings), readings)
    return density.sum(-1), belief


@singledispatch
def log_likelihood(base: BaseProcess, ticks: Tensor, readings: Readings, design: Any = None) -> Tensor:
    """Each series' log density, `[...]`."""
    shape = broadcast(ticks.shape, readings.values.shape)
    return assimilate(base, initial_belief(base, (*shape[:-2], shape[-1])), ticks, readings, design)[0]


def impute(base: BaseProcess, belief: Belief, ticks: Tensor, row: Readings, design: Any) -> tuple[Tensor, Readings]:
    """A row's log density, and the row with a draw from inside each interval in its place (the GHK simulator)."""
    assert row.codes is not None
    found = forecasts(base.system(ticks, design), belief, row)
    drawn = found.mean + found.variance.sqrt() * found.interval(row).draw()
    values = torch.where(is_interval(row.codes), drawn, row.values)
    return log_density(found, row)[0].sum(-1), row._replace(values=values, upper=None, codes=None)


def draw_centred(covariance: Tensor) -> Tensor:
    """A normal draw `[n, ...]`, by a Cholesky factorisation that allows a singular covariance."""
    rest, draw, floor = covariance, torch.zeros_like(covariance[0]), 10 * torch.finfo(covariance.dtype).eps
    for k in range(len(covariance)):
        usable = rest[0, 0] > floor * covariance[k, k]
        column = rest[0] * usable * torch.where(usable, rest[0, 0], 1.0).rsqrt()
        draw[k:] += column * normal_like(column[0])
        rest = rest[1:, 1:] - column[1:] * column[1:, None]
    return draw


def gather(values: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    """Entries of the `index.dim()` axes from `axis` on, which `index` numbers as if they were flat."""
    flat = values.flatten(axis, axis + index.dim() - 1)
    return flat.index_select(axis, index.flatten()).unflatten(axis, index.shape)


@singledispatch
def select(base: BaseProcess, belief: Belief, index: Tensor) -> Belief:
    """The beliefs at `index`, as in `gather`."""
    scale = (None if part is None else gather(part, index) for part in belief[2:])
    return Belief(gather(belief.mean, index, 1), gather(belief.covariance, index, 2), *scale)


def _draw_scale(belief: Belief) -> Tensor | None:
    if belief.freedom is None or belief.squares is None:
        return None
    return (belief.squares / 2 / gamma_like(belief.freedom.expand_as(belief.squares) / 2)).sqrt()


def _draw_from(belief: Belief, scale: Tensor | None) -> State:
    return State(belief.mean + draw_centred(belief.covariance) * (1.0 if scale is None else scale), scale)


@singledispatch
def draw_state(base: BaseProcess, belief: Belief, index: Tensor) -> State:
    """A draw from each of the beliefs that `select` gives."""
    belief = select(base, belief, index)
    return _draw_from(belief, _draw_scale(belief))


def _simulate(system: System, first: State, shape: Any) -> Signal:
    scale = 1.0 if first.scale is None else first.scale.unsqueeze(-2)
    core, matrix = len(system.matrix), _spread(system.matrix, 2, shape)
    shocks, state, states = draw_centred(_spread(system.added, 2, shape)) * scale, first.value[:core], []
    for step, shock in zip(matrix.unbind(-2), shocks.unbind(-2), strict=True):
        states.append(state := transform(step, state) + shock)
    path, wander, loading = torch.stack(states, -2), _spread(system.wander, 1, shape), _spread(system.loading, 1, shape)
    values = system.offset + path[0] + (loading[: core - 1] * path[1:]).sum(0)
    for start, variance, own, moves in zip(first.value[core:], wander, loading[core - 1 :], system.moving, strict=True):
        walk = (variance.clamp(min=1e-300).sqrt() * normal_like(variance) * scale).cumsum(-2) if moves else 0.0
        values = values + own * (start.unsqueeze(-2) + walk)
    return Signal(first, values, system.noise.double().sqrt() * scale)


@singledispatch
def simulate(base: BaseProcess, ticks: Tensor, design: Any = None, first: State | None = None) -> Signal:
    """A draw of the base after `ticks`, from the `first` state or from its start."""
    if first is None:
        belief = initial_belief(base, ticks[..., 0, :].shape)
        first = _draw_from(belief, _draw_scale(belief))
    return _simulate(base.system(ticks, design), first, ticks.shape)


@singledispatch
def smooth_draw(base: BaseProcess, ticks: Tensor, readings: Readings, design: Any = None) -> Signal:
    """Like `simulate`, but given `readings` without intervals.

    A prior draw is corrected by the smoothed mean of what it misses (Durbin and Koopman's simulation smoother).
    """
    system, belief, scale = base.system(ticks, design), initial_belief(base, ticks[..., 0, :].shape), None
    if belief.freedom is not None:
        scale = _draw_scale(log_density(forecasts(system, belief, readings), readings)[1])
    free = _simulate(system, _draw_from(belief, scale), ticks.shape)
    missed = readings._replace(values=readings.values - free.measure(readings.errors) + system.offset)
    problem, shape = _problem(system, belief, missed)
    signal, score = run_smoother(problem)
    first = free.first.value + (belief.covariance * score.view(belief.mean.shape)).sum(1)
    return Signal(State(first, scale), free.values + _unflatten(signal, shape), free.noise)
