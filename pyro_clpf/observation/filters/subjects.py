"""The posterior of each subject's parameters, which do not move: Gauss-Newton steps, then importance sampling.

Points are `[..., B, P]`, and a *curve* maps them to standardised values `[..., B, N, D]`. All is in float64.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.readings import Readings
from ...latent.batch import Batch
from ...latent.chain import Gaussian, cholesky, identity_like, times
from ...latent.networks import constant
from ...support.randomness import normal_like, seeded
from ..bases.process import BaseProcess
from ..dosed import DosedDecoder
from ..intervals import Interval, is_interval
from . import kalman

Curve = Callable[[Tensor], Tensor]
_NUDGE, _REACHES, _LONGEST_MOVE = 1e-4, (1.0, 0.4, 0.1, 0.0), 2.0
_STARTS, _CLIMBS, _BLOCK, _WIDE = 64, 8, 256, (1.1, 2.0)


class Tangent(NamedTuple):
    """A curve near a point.

    Attributes:
        slope: `[..., B, N, D, P]`.
        precision: What the cells say of the point is `exp(-x' precision x / 2 + x' shift)`.
        shift: See `precision`.
        squares: Each cell's expected squared miss, in units of its variance, `[..., B, N, D]`.
    """

    slope: Tensor
    precision: Tensor
    shift: Tensor
    squares: Tensor


class Cells(NamedTuple):
    """Readings whose misses count as independent, with the variance `noise` `[D]` besides their error bars."""

    readings: Readings
    noise: Tensor

    def _standardised(self, values: Tensor) -> tuple[Tensor, Tensor, Interval | None]:
        own = self.readings
        scale = (self.noise if own.errors is None else self.noise + own.errors.square()).rsqrt()
        miss = (own.values - values) * scale
        if own.codes is None or own.upper is None:
            return miss, scale, None
        return miss, scale, Interval.between(miss, (own.upper - values) * scale, own.codes)

    def log_density(self, values: Tensor) -> Tensor:
        """Of each cell, around `values`."""
        miss, scale, interval = self._standardised(values)
        exact = (scale.log() - (miss.square() + math.log(2 * math.pi)) / 2) * self.readings.exact
        if interval is None or self.readings.codes is None:
            return exact
        return torch.where(is_interval(self.readings.codes), interval.log_mass(), exact)

    def tangent(self, curve: Curve, point: Tensor) -> Tangent:
        """By finite differences, since there are few parameters."""
        nudges = torch.eye(point.shape[-1] + 1, dtype=point.dtype, device=point.device)[:, 1:]
        values = curve(point + _NUDGE * nudges.view(len(nudges), *[1] * (point.dim() - 1), -1))
        slope, (miss, scale, interval) = (
            ((values[1:] - values[0]) / _NUDGE).movedim(0, -1),
            self._standardised(values[0]),
        )
        shrink = torch.ones_like(miss)
        if interval is not None:
            miss, shrink = (
                torch.where(self.readings.exact, *pair) for pair in zip((miss, shrink), interval.moments(), strict=True)
            )
        rows = (slope * (scale * self.readings.observed).unsqueeze(-1)).flatten(-3, -2)
        precision = rows.mT @ (rows * shrink.flatten(-2).unsqueeze(-1))
        shift = times(rows.mT, miss.flatten(-2)) + times(precision, point)
        return Tangent(slope, precision, shift, (miss.square() + 1 - shrink) * self.readings.observed)

    def best(self, curve: Curve, points: Tensor, prior: Gaussian) -> Tensor:
        """Each subject's most likely one of `points` `[K, ..., B, P]`."""
        fit = (self.log_density(curve(points)).sum((-2, -1)) + prior.log_density(points)).nan_to_num(-math.inf)
        return points.take_along_dim(fit.argmax(0, keepdim=True).unsqueeze(-1), 0)[0]

    def towards(self, curve: Curve, point: Tensor, goal: Tensor, prior: Gaussian) -> Tensor:
        """The best of a few points on the way."""
        move = (goal - point).nan_to_num()
        move = move / (move.abs().amax(-1, keepdim=True) / _LONGEST_MOVE).clamp(min=1)
        return self.best(curve, point + constant(_REACHES, point).view(-1, *[1] * point.dim()) * move, prior)


class Subjects(NamedTuple):
    """Series whose state is standard normal, with their rows' `gaps` `[B, N]` and a zero of the states' shape."""

    curve: Curve
    base: BaseProcess
    readings: Readings
    gaps: Tensor
    zero: Tensor

    @classmethod
    def of(cls, decoder: DosedDecoder, batch: Batch) -> Subjects:
        zero = batch.static.new_zeros(*batch.static.shape[:-1], len(decoder.spread), dtype=torch.float64)
        return cls(
            decoder.curve(batch.static, batch.timeline, batch.elapsed), decoder.base, batch.readings, batch.gaps, zero
        )

    def _prior(self) -> Gaussian:
        return Gaussian(self.zero, torch.eye(self.zero.shape[-1], dtype=self.zero.dtype, device=self.zero.device))

    def residuals(self, states: Tensor) -> Readings:
        """The readings in the base's units."""
        own, values = self.readings, self.curve(states)
        return own._replace(values=own.values - values, upper=None if own.upper is None else own.upper - values)

    def log_likelihood(self, residuals: Readings) -> Tensor:
        """`[..., B]`, which is minus infinity where it cannot be computed."""
        ticks = self.gaps.unsqueeze(-1).expand(*residuals.values.shape)
        return kalman.log_likelihood(self.base, ticks, residuals).nan_to_num(-math.inf)

    def draws(self, law: Gaussian, count: int, shared: bool = False) -> tuple[Tensor, Tensor]:
        """From a law with heavier tails: `[K, ..., B, P]`, and the prior's log density over their own.

        With `shared`, all series have the same noise, so that none depends on its batch mates.
        """
        shape = (count, *[1] * (self.zero.dim() - 1), self.zero.shape[-1]) if shared else (count, *self.zero.shape)
        noise, (narrow, wide) = normal_like(self.zero, shape), _WIDE
        noise[: count // 8] *= wide / narrow
        states = law.mean + (law.root @ (narrow * noise).unsqueeze(-1))[..., 0]
        each = [
            Gaussian(law.mean, width * law.root).log_density(states) + math.log(share)
            for width, share in ((narrow, 7 / 8), (wide, 1 / 8))
        ]
        return states, self._prior().log_density(states) - torch.logaddexp(*each)

    def weighted(self, law: Gaussian, count: int, shared: bool = False) -> tuple[Tensor, Tensor]:
        """`draws`, with their log importance weights."""
        states, ratio = self.draws(law, 8 * math.ceil(count / 8), shared)
        return states, ratio + torch.cat([self.log_likelihood(self.residuals(own)) for own in states.split(_BLOCK)])

    @torch.no_grad()
    def proposal(self, rounds: int = 1) -> Gaussian:
        """Near each posterior: Laplace's approximation, moved to the moments of some `rounds` of weighted draws."""
        cells, prior = (
            Cells(self.readings, (self.base.initial()[0, 0] + self.base.noise_variance()).double()),
            self._prior(),
        )
        with seeded(0):
            point = cells.best(self.curve, self.zero + self.draws(prior, _STARTS, True)[0] / 1.5, prior)
            for _ in range(_CLIMBS):
                tangent = cells.tangent(self.curve, point)
                covariance = torch.linalg.inv_ex(identity_like(tangent.precision) + tangent.precision)[0]
                point = cells.towards(self.curve, point, times(covariance, tangent.shift), prior)
            for _ in range(rounds):
                states, log_weight = self.weighted(Gaussian(point, cholesky(covariance)), _BLOCK, True)
                weight = log_weight.softmax(0).unsqueeze(-1)
                mean, size = (weight * states).sum(0), 1 / weight.square().sum(0)
                centred, trust = (weight.sqrt() * (states - mean)).movedim(0, -1), size / (size + point.shape[-1])
                point, covariance = point.lerp(mean, trust), covariance.lerp(centred @ centred.mT, trust.unsqueeze(-1))
        return Gaussian(point, cholesky(covariance))
