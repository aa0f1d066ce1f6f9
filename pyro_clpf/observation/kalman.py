"""One Kalman filter, sampler and smoother for every base process with independent channels.

Means are `[n, ..., D]` and covariances `[n, n, ..., D]`; sequences are `[..., N, D]`. The functions that
dispatch on the base are the interface, and `factors` registers its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import singledispatch
from typing import NamedTuple

import torch
from torch import Tensor

from .bases import BaseProcess
from .scan import scalar_forecasts


class Belief(NamedTuple):
    """A Gaussian over the base's state."""

    mean: Tensor
    covariance: Tensor


@singledispatch
def initial_belief(base: BaseProcess, shape: tuple[int, ...]) -> Belief:
    """The belief at the start, for values of `shape` `[..., D]`."""
    covariance = base.initial()
    n = len(covariance)
    covariance = covariance.reshape(n, n, *[1] * (len(shape) - 1), -1).expand(n, n, *shape)
    return Belief(torch.zeros_like(covariance[0]), covariance)


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector).sum(1)


def propagate(belief: Belief, matrix: Tensor, added: Tensor) -> Belief:
    """The belief after a transition."""
    half = (matrix[:, :, None] * belief.covariance).sum(1)
    return Belief(_apply(matrix, belief.mean), (half[:, None] * matrix).sum(2) + added)


def forecast(belief: Belief, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a measurement."""
    return belief.mean[0], belief.covariance[0, 0].clamp(min=0) + noise


def condition(belief: Belief, value: Tensor, observed: Tensor, noise: Tensor) -> Belief:
    """The belief after a measurement. Channels that are not `observed` keep theirs."""
    mean, variance = forecast(belief, noise)
    weight, row = observed / torch.where(observed, variance, 1.0), belief.covariance[0]
    # The first row is a product, not a difference, so it survives noise far below the prior's scale.
    first = row * torch.where(observed, noise * weight, 1.0)
    gain = row * weight
    if len(row) == 1:
        return Belief(belief.mean + gain * (value - mean), first[None])
    rest = belief.covariance[1:, 1:] - gain[1:, None] * row[1:]
    covariance = torch.cat([first[None], torch.cat([first[1:, None], rest], 1)])
    return Belief(belief.mean + gain * (value - mean), covariance)


def log_density(value: Tensor, observed: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The normal log density of each observed value, and zero elsewhere."""
    variance = torch.where(observed, variance, 1.0)
    return -0.5 * observed * ((value - mean).square() / variance + variance.log() + math.log(2 * math.pi))


@singledispatch
def assimilate(base: BaseProcess, belief: Belief, ticks: Tensor, values: Tensor, seen: Tensor) -> tuple[Tensor, Belief]:
    """The log density of a row `[..., D]` that comes `ticks` later, and the belief after it."""
    belief, values, noise = propagate(belief, *base.transition(ticks)), values - base.mean, base.noise_variance()
    return log_density(values, seen, *forecast(belief, noise)).sum(-1), condition(belief, values, seen, noise)


def _transitions(base: BaseProcess, ticks: Tensor) -> list[tuple[Tensor, Tensor]]:
    matrix, added = base.transition(ticks.movedim(-2, 0).contiguous())
    return list(zip(matrix.unbind(2), added.unbind(2), strict=True))


def _beliefs(
    base: BaseProcess, transitions: list[tuple[Tensor, Tensor]], values: Tensor, observed: Tensor
) -> Iterator[Belief]:
    """The belief just before each row."""
    belief, noise = initial_belief(base, values[..., 0, :].shape), base.noise_variance()
    for transition, value, seen in zip(transitions, values.unbind(-2), observed.unbind(-2), strict=True):
        belief = propagate(belief, *transition)
        yield belief
        belief = condition(belief, value, seen, noise)


def sequential_forecasts(base: BaseProcess, ticks: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of each row given the earlier ones, for centred `values`."""
    noise = base.noise_variance()
    rows = [forecast(belief, noise) for belief in _beliefs(base, _transitions(base, ticks), values, observed)]
    return torch.stack([row[0] for row in rows], -2), torch.stack([row[1] for row in rows], -2)


@singledispatch
def log_likelihood(base: BaseProcess, ticks: Tensor, values: Tensor, observed: Tensor) -> Tensor:
    """Terms `[..., N, D]` that add up to each series' log density. `values` holds no NaN."""
    ticks, values = torch.broadcast_tensors(ticks, values - base.mean)
    if base.states == 1:
        matrix, added = base.transition(ticks)
        moments = scalar_forecasts(
            matrix[0, 0], added[0, 0], base.initial()[0, 0], base.noise_variance(), values, observed
        )
    else:
        moments = sequential_forecasts(base, ticks, values, observed)
    return log_density(values, observed, *moments).to(values.dtype)


def draw_centred(covariance: Tensor) -> Tensor:
    """A normal draw `[n, ...]`, by a Cholesky factorisation that allows a singular covariance."""
    draw, floor = torch.zeros_like(covariance[0]), 10 * torch.finfo(covariance.dtype).eps
    rest = covariance
    for k in range(len(covariance)):
        usable = rest[k, k] > floor * covariance[k, k]
        column = rest[k] * usable * torch.where(usable, rest[k, k], 1.0).rsqrt()
        draw = draw + column * torch.randn_like(column[0])
        rest = rest - column * column[:, None]
    return draw


def gather(values: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    """Entries of the `index.dim()` axes from `axis` on, which `index` numbers as if they were flat."""
    flat = values.flatten(axis, axis + index.dim() - 1)
    return flat.index_select(axis, index.flatten()).unflatten(axis, index.shape)


@singledispatch
def select(base: BaseProcess, belief: Belief, index: Tensor) -> Belief:
    """The beliefs at `index`, as in `gather`."""
    return Belief(gather(belief.mean, index, 1), gather(belief.covariance, index, 2))


@singledispatch
def draw_state(base: BaseProcess, belief: Belief, index: Tensor) -> Tensor:
    """A draw `[n, ...]` from each of the beliefs that `select` gives."""
    mean, covariance = select(base, belief, index)
    return mean + draw_centred(covariance)


@singledispatch
def simulate(base: BaseProcess, ticks: Tensor, first: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The first state `[n, ..., D]`, drawn unless given, and the centred, noise-free values after it."""
    if first is None:
        first = draw_centred(initial_belief(base, ticks[..., 0, :].shape).covariance)
    state, values = first, []
    for matrix, added in _transitions(base, ticks):
        state = _apply(matrix, state) + draw_centred(added)
        values.append(state[0])
    return first, torch.stack(values, -2)


def measure(base: BaseProcess, centred: Tensor) -> Tensor:
    """New measurements of the base's centred values."""
    return (base.mean + centred + base.noise_variance().sqrt() * torch.randn_like(centred)).to(base.mean.dtype)


@singledispatch
def smooth_draw(base: BaseProcess, ticks: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Like `simulate`, but given the observed `values`.

    A prior draw is corrected by the smoothed mean of what it misses (Durbin and Koopman's simulation
    smoother). The backward pass inverts no matrix, so singular covariances do no harm.
    """
    first, free = simulate(base, ticks)
    missed, noise = values - measure(base, free), base.noise_variance()
    transitions = _transitions(base, ticks)
    beliefs = list(_beliefs(base, transitions, missed, observed))
    score, corrections = torch.zeros_like(beliefs[0].mean), []
    for i in reversed(range(len(beliefs))):
        (mean, variance), row = forecast(beliefs[i], noise), beliefs[i].covariance[0]
        surprise = missed[..., i, :] - mean - (row * score).sum(0)
        score[0] += torch.where(observed[..., i, :], surprise / variance, 0.0)
        corrections.append(mean + (row * score).sum(0))
        score = _apply(transitions[i][0].transpose(0, 1), score)
    first = first + _apply(initial_belief(base, score.shape[1:]).covariance, score)
    return first, free + torch.stack(corrections[::-1], -2)
