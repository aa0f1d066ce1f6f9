"""A base whose channels share OU factors, as `kalman`'s functions see it.

Its `n` states are each channel's own, its level, and the factors. Means are `[n, ...]` and covariances
`[n, n, ...]`, with the state axes last in memory, where `joint` needs them.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..networks import broadcast
from ..randomness import normal_like
from . import joint, kalman
from .bases import BaseProcess, OrnsteinUhlenbeck
from .kalman import Belief, Signal, State
from .units import Readings

# Float32 leaves a covariance wrong by a few eps of the prior's. This share of it keeps every pivot positive.
_FLOOR = 1e-5
# Loadings on other channels are many and mostly small, so they take smaller steps than those on factors.
_CROSS = 0.3


class FactorBase(BaseProcess):
    """The OU base, in which each channel also loads on shared factors and on the other channels' states.

    Each factor has unit variance, its own rate and its own clock. A loading is `weight * unit` for each
    standard deviation of the state.
    """

    unit: Tensor

    def __init__(self, channels: int, level: bool | str, stationary: bool, factors: int) -> None:
        super().__init__(OrnsteinUhlenbeck(), channels, True, level, stationary)
        self.clocks, self.coupled = channels + factors, self.states * channels + factors
        self.log_factor_rate = nn.Parameter(torch.linspace(1.0, -4.0, factors + 2)[1:-1].clone())
        shared = 0.3 / math.sqrt(factors) * normal_like(self.mean, (channels, factors))
        self.weight = nn.Parameter(F.pad(shared, (self.coupled - factors, 0)))
        self.register_buffer("unit", torch.where(self._own() > 0, 0.0, 1.0))
        self.unit[:, :-factors] *= _CROSS

    @torch.no_grad()
    def start_at(self, base: BaseProcess) -> None:
        self.load_state_dict(base.state_dict(), strict=False)
        # A loading's unit is how far its channel moves within the state's memory, so that one learning
        # rate suits a noisy channel and a nearly constant one.
        memory = self._rates().clamp(min=1e-4).reciprocal()[:, None].expand(-1, self.clocks)
        moved = self.moves(memory)[1] @ self._own().T
        self.unit.mul_((moved + self.noise_variance()).sqrt().T)

    def rescale(self, log_factor: Tensor) -> None:
        super().rescale(log_factor)
        self.unit.mul_(log_factor.detach().exp()[:, None])

    def _own(self) -> Tensor:
        """1 where a state is the channel's own or its level, `[D, n]`."""
        own = torch.eye(len(self.mean), dtype=self.mean.dtype, device=self.mean.device)
        return F.pad(own.repeat(1, self.states), (0, len(self.log_factor_rate)))

    def readout(self) -> Tensor:
        """The channels' centred values as a linear map of the state, `[D, n]`."""
        return self._own() + self.weight * self.unit * self._variances(self._log_amplitude()).rsqrt()

    def _rates(self) -> Tensor:
        level = torch.zeros_like(self.mean) if self.log_level_rate is None else self.log_level_rate.exp()
        return torch.cat([self.log_rate.exp(), *[level] * (self.states - 1), self.log_factor_rate.exp()])

    def _variances(self, log_own: Tensor) -> Tensor:
        level = [] if self.log_level is None else [self.log_level]
        return (2 * torch.cat([log_own, *level, torch.zeros_like(self.log_factor_rate)])).exp()

    def first_variances(self) -> Tensor:
        """Of the states at the start, `[n]`."""
        return self._variances(self._log_amplitude() if self.log_initial is None else self.log_initial[0])

    def moves(self, ticks: Tensor) -> tuple[Tensor, Tensor]:
        """Each state's decay and added variance, `[..., n]`, over `ticks` `[..., clocks]`."""
        own, shared = ticks.to(self.mean.dtype).split([len(self.mean), len(self.log_factor_rate)], -1)
        # Beyond 18 nothing is left of the past, and smaller products would be slow subnormal numbers.
        passed = (torch.cat([*[own] * self.states, shared], -1) * self._rates()).clamp(max=18.0)
        return (-passed).exp(), -torch.expm1(-2 * passed) * self._variances(self._log_amplitude())

    def noise_variance(self) -> Tensor:
        return super().noise_variance() + _FLOOR * (self.readout().square() @ self.first_variances())

    def reversal(self) -> Tensor:
        return self.mean.new_ones(self.coupled)


def _arguments(base: FactorBase, ticks: Tensor, centred: Tensor, observed: Tensor) -> tuple[Tensor, ...]:
    """For `joint.run`, with all leading axes in one."""
    shape = broadcast(ticks.shape[:-1], centred.shape[:-1])
    *sequences, observed = (
        part.expand(*shape, -1).reshape(-1, shape[-1], part.shape[-1])
        for part in (*base.moves(ticks), centred.to(base.mean.dtype), observed)
    )
    return base.first_variances(), *sequences, base.readout(), base.noise_variance(), observed


def _walk(base: FactorBase, state: Tensor, decays: Tensor, shocks: Tensor) -> Tensor:
    states = []
    for decay, shock in zip(decays.unbind(-2), shocks.unbind(-2), strict=True):
        state = decay * state + shock
        states.append(state)
    return torch.stack(states, -2) @ base.readout().T


@kalman.initial_belief.register
def _initial_belief(base: FactorBase, shape: tuple[int, ...]) -> Belief:
    variances = base.first_variances()
    return joint.first(variances.new_zeros(*shape[:-1], len(variances)), variances.diag().expand(*shape[:-1], -1, -1))


@kalman.assimilate.register
def _assimilate(
    base: FactorBase, belief: Belief, ticks: Tensor, row: Readings, design: Any = None
) -> tuple[Tensor, Belief]:
    ticks, values, seen = (part[..., 0, :] for part in (ticks, row.values, row.observed))
    shape = ticks.shape[:-1]
    mean, covariance = (
        part.flatten(0, len(shape) - 1) for part in joint.propagate(*joint.last(belief), *base.moves(ticks))
    )
    values, seen = (part.expand(*shape, -1).flatten(0, -2) for part in ((values - base.mean).to(mean.dtype), seen))
    mean, covariance, update = joint.condition(mean, covariance, values, seen, base.readout(), base.noise_variance())
    return update.log_density().view(shape), joint.first(mean.unflatten(0, shape), covariance.unflatten(0, shape))


@kalman.log_likelihood.register
def _log_likelihood(base: FactorBase, ticks: Tensor, readings: Readings, design: Any = None) -> Tensor:
    values, observed = readings.values, readings.observed
    total = joint.LogLikelihood.apply(torch.is_grad_enabled(), *_arguments(base, ticks, values - base.mean, observed))
    shape = broadcast(ticks.shape[:-2], values.shape[:-2])
    return total.view(shape)


@kalman.draw_state.register
def _draw_state(base: FactorBase, belief: Belief, index: Tensor) -> State:
    return joint.draw(belief, index, _FLOOR * base.first_variances())


@kalman.simulate.register
def _simulate(base: FactorBase, ticks: Tensor, design: Any = None, first: State | None = None) -> Signal:
    decays, added = base.moves(ticks)
    if first is None:
        first = State((base.first_variances().sqrt() * normal_like(decays[..., 0, :])).movedim(-1, 0))
    centred = _walk(base, first.value.movedim(0, -1), decays, added.clamp(min=1e-30).sqrt() * normal_like(added))
    return Signal(first, base.mean + centred, base.noise_variance().sqrt())


@kalman.smooth_draw.register
def _smooth_draw(base: FactorBase, ticks: Tensor, readings: Readings, design: Any = None) -> Signal:
    # The backward pass gives the smoothed shocks, so no covariance is kept.
    free = _simulate(base, ticks)
    arguments = _arguments(base, ticks, readings.values - free.measure(), readings.observed)
    updates, (variances, decays, added) = [row[2] for row in joint.run(*arguments)], arguments[:3]
    score, scores = torch.zeros_like(decays[:, 0]), []
    for update, decay in zip(reversed(updates), reversed(decays.unbind(1)), strict=True):
        scores.append(update.absorb(score)[1])
        score = decay * scores[-1]
    correction = _walk(base, variances * score, decays, added * torch.stack(scores[::-1], 1))
    first = free.first.value + (variances * score).T.reshape(free.first.value.shape)
    return Signal(State(first), free.values + correction.view_as(free.values), free.noise)
