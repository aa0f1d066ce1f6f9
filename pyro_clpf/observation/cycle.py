"""A base whose channels go through one cycle together, as `kalman`'s functions see it.

    value = mean + wave(phase) + the channel's OU process + noise
    d phase = (pace + surplus) dt + slip dW            surplus: an OU process; the first phase is uniform

Its states are the channels' own, then the phase, the surplus and the constant pace. Only `wave` is not linear, and the
filter replaces it by its tangent in each row (an extended Kalman filter). The layout is that of `factors`, in float64.

A value that is far from its forecast counts as a jump of its channel's own state. Otherwise one gross error would throw
the phase, and with it every channel. That gives the density tails like `1 / value²`, of too little mass to draw.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..networks import broadcast
from ..randomness import normal_like
from . import joint, kalman
from .bases import BaseProcess, OrnsteinUhlenbeck
from .kalman import Belief, Signal, State
from .units import Readings

HARMONICS = 8
_PHASE, _SURPLUS, _PACE = -3, -2, -1
# A normal phase of the first variance is uniform on the circle. Above the second, the tangent needs a better place.
_UNIFORM, _VAGUE = 25.0, 0.01
_GRID, _FAR = 128, 5.0


def harmonics(phase: Tensor) -> tuple[Tensor, Tensor]:
    """Cosines and sines `[..., 2 * HARMONICS]`, and their derivatives."""
    orders = torch.arange(1, HARMONICS + 1, device=phase.device)
    cosines, sines = (phase[..., None] * orders).cos(), (phase[..., None] * orders).sin()
    return torch.cat([cosines, sines], -1), torch.cat([-orders * sines, orders * cosines], -1)


class Move(NamedTuple):
    """Over a gap: the transition `[..., n, n]`, and a square root of the added covariance."""

    matrix: Tensor
    root: Tensor


class CycleBase(BaseProcess):
    """The OU base plus a shared cycle. The last clock drives the cycle, and always keeps the true time.

    Attributes:
        waves: The coefficients of `harmonics`, `[2 * HARMONICS, D]`.
        motion: The pace, the slip, and the surplus' standard deviation and rate. Like `waves` and the mean, they
            were fitted over whole cycles, and training one step ahead leaves them alone.
    """

    waves: Tensor
    motion: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__(OrnsteinUhlenbeck(), channels, True, False, True)
        self.clocks, self.coupled = channels + 1, channels + 3
        self.mean.requires_grad_(False)
        self.register_buffer("waves", torch.zeros(2 * HARMONICS, channels))
        self.register_buffer("motion", torch.ones(4))

    def noise_variance(self) -> Tensor:
        return super().noise_variance().double() + 1e-6  # the tangent is never exact

    def first(self) -> tuple[Tensor, Tensor]:
        """The states' means and standard deviations at the start, `[n]`."""
        own, (pace, _, surplus, _) = self._log_amplitude().double().exp(), self.motion.double()
        scales = torch.stack([torch.full_like(pace, math.sqrt(_UNIFORM)), surplus, 0 * pace])
        return F.pad(pace[None], (self.coupled - 1, 0)), torch.cat([own, scales])

    def move(self, ticks: Tensor, jumps: Tensor | float = 0.0) -> Move:
        """Over `ticks` `[..., clocks]`, with `jumps` added to the variances of the channels' own states."""
        (_, slip, surplus, rate), gap = self.motion.double(), ticks[..., -1].double()
        passed, one = (ticks[..., :-1].double() * self.log_rate.exp()).clamp(max=40.0), torch.ones_like(gap)
        decay, shock = (part[0, 0] for part in self.kernel.transition(passed))
        kept, half = (-rate * gap).exp(), (rate * gap / 2).tanh()
        # The phase integrates the surplus: it shares that shock, and has one of its own besides the slip.
        own = slip.square() * gap + 2 * (surplus / rate).square() * (rate * gap - 2 * half).clamp(min=0)
        variances = torch.cat(
            [
                shock * (2 * self._log_amplitude()).exp() + jumps,
                torch.stack([own, surplus.square() * (1 - kept.square()), 0 * one], -1),
            ],
            -1,
        )
        matrix = torch.diag_embed(torch.cat([decay, torch.stack([one, kept, one], -1)], -1))
        scales = variances.clamp(min=1e-100).sqrt()
        root = torch.diag_embed(scales)
        matrix[..., _PHASE, _SURPLUS], matrix[..., _PHASE, _PACE] = -torch.expm1(-rate * gap) / rate, gap
        root[..., _PHASE, _SURPLUS] = scales[..., _SURPLUS] * half / rate
        return Move(matrix, root)

    def signal(self, states: Tensor) -> Tensor:
        """The noise-free values `[..., D]` of states `[..., n]`."""
        return self.mean + states[..., :_PHASE] + harmonics(states[..., _PHASE])[0] @ self.waves.double()

    def reversal(self) -> Tensor:
        return self.mean.new_tensor([1.0] * (self.coupled - 2) + [-1.0, -1.0])


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


@torch.no_grad()
def _best_phase(base: CycleBase, mean: Tensor, variances: Tensor, centred: Tensor, seen: Tensor) -> Tensor:
    """The point of a grid where the row and the belief agree best, on the lap nearest the expected phase, `[R]`."""
    grid = torch.arange(_GRID, dtype=mean.dtype, device=mean.device) * (2 * math.pi / _GRID)
    waves = harmonics(grid)[0] @ base.waves.double()
    weights, miss = seen / (variances[:, :_PHASE] + base.noise_variance()), centred - mean[:, :_PHASE]
    turns = (grid - mean[:, _PHASE, None] + math.pi) % (2 * math.pi) - math.pi
    costs = _FAR**2 * ((miss.unsqueeze(1) - waves).square() * weights.unsqueeze(1) / _FAR**2).log1p()
    cost = costs.sum(2) + turns.square() / variances[:, _PHASE, None]
    return mean[:, _PHASE] + turns.gather(1, cost.argmin(1, keepdim=True))[:, 0]


def _log_wrapping(turn: Tensor, variance: Tensor) -> Tensor:
    """The log of a normal density wrapped around the circle, less that of the plain one, `turn` from its mean."""
    laps = 2 * math.pi * torch.arange(-3, 4, dtype=turn.dtype, device=turn.device)
    near = (-laps * (laps / 2 + turn[:, None]) / variance[:, None]).logsumexp(1)
    return torch.where(variance > _UNIFORM, ((variance / (2 * math.pi)).log() + turn.square() / variance) / 2, near)


class _Row(NamedTuple):
    jumps: Tensor
    update: joint.Update
    log_density: Tensor
    mean: Tensor
    covariance: Tensor


def _rows(base: CycleBase, belief: Belief, ticks: Tensor, readings: Readings) -> Iterator[_Row]:
    """The filter, with all leading axes in one."""
    shape = broadcast(ticks.shape[:-1], readings.values.shape[:-1])
    parts = ticks, readings.values.double() - base.mean, readings.observed
    sequences = (part.expand(*shape, -1).reshape(-1, shape[-1], part.shape[-1]).unbind(1) for part in parts)
    mean, covariance = joint.last(belief)
    mean, covariance = mean.reshape(-1, base.coupled), covariance.reshape(-1, base.coupled, base.coupled)
    waves, noise = base.waves.double(), base.noise_variance()
    identity = torch.eye(len(noise), dtype=noise.dtype, device=noise.device).expand(len(mean), -1, -1)
    for gap, centred, seen in zip(*sequences, strict=True):
        move = base.move(gap)
        mean = _times(move.matrix, mean)
        covariance = torch.baddbmm(move.root @ move.root.mT, move.matrix @ covariance, move.matrix.mT)
        variances = covariance.diagonal(0, 1, 2)
        vague = (variances[:, _PHASE] > _VAGUE) & seen.any(1)
        place, wrapping = mean[:, _PHASE], torch.zeros_like(gap[:, 0])
        if not vague.is_cpu or vague.any():  # asking a device would make it wait
            place = torch.where(vague, _best_phase(base, mean, variances, centred, seen), place)
            wrapping = _log_wrapping(place - mean[:, _PHASE], variances[:, _PHASE].clone()) * vague
        wave, slope = (part @ waves for part in harmonics(place))
        readout = torch.cat([identity, F.pad(slope.unsqueeze(2), (0, 2))], 2)
        straight = centred - wave + slope * place[:, None]
        # Of a vague phase, only what the best place leaves open can excuse a miss.
        miss, cross = centred - wave - mean[:, :_PHASE], covariance[:, _PHASE, :_PHASE] * ~vague[:, None]
        spread = (
            variances[:, :_PHASE] + noise + slope * (2 * cross + slope * variances[:, _PHASE, None].clamp(max=_VAGUE))
        )
        jumps = (miss.square() / _FAR**2 - spread).clamp(min=0) * seen
        covariance = covariance + F.pad(jumps, (0, 3)).diag_embed()
        mean, covariance, update = joint.condition(mean, covariance, straight, seen, readout, noise)
        tails = (jumps / spread).log1p().sum(1) / 2
        yield _Row(jumps, update, update.log_density() + wrapping - tails, mean, covariance)


@kalman.initial_belief.register
def _initial_belief(base: CycleBase, shape: tuple[int, ...]) -> Belief:
    mean, scales = base.first()
    return joint.first(mean.expand(*shape[:-1], -1), scales.square().diag().expand(*shape[:-1], -1, -1))


@kalman.assimilate.register
def _assimilate(
    base: CycleBase, belief: Belief, ticks: Tensor, readings: Readings, design: Any = None
) -> tuple[Tensor, Belief]:
    shape, total = belief.mean.shape[1:], belief.mean.new_zeros(())
    for row in _rows(base, belief, ticks, readings):
        total = total + row.log_density
    return total.view(shape), joint.first(row.mean.view(*shape, -1), row.covariance.view(*shape, base.coupled, -1))


@kalman.log_likelihood.register
def _log_likelihood(base: CycleBase, ticks: Tensor, readings: Readings, design: Any = None) -> Tensor:
    shape = broadcast(ticks.shape[:-1], readings.values.shape[:-1])
    return _assimilate(base, _initial_belief(base, shape), ticks, readings)[0]


@kalman.draw_state.register
def _draw_state(base: CycleBase, belief: Belief, index: Tensor) -> State:
    return joint.draw(belief, index, 1e-12 + 1e-10 * base.first()[1].square())


@kalman.simulate.register
def _simulate(base: CycleBase, ticks: Tensor, design: Any = None, first: State | None = None) -> Signal:
    if first is None:
        mean, scales = base.first()
        first = State((mean + scales * normal_like(mean, (*ticks.shape[:-2], base.coupled))).movedim(-1, 0))
    state, states = first.value.movedim(0, -1), []
    for move in map(base.move, ticks.unbind(-2)):
        state = _times(move.matrix, state) + _times(move.root, normal_like(state))
        states.append(state)
    return Signal(first, base.signal(torch.stack(states, -2)), base.noise_variance().sqrt())


@kalman.smooth_draw.register
def _smooth_draw(base: CycleBase, ticks: Tensor, readings: Readings, design: Any = None) -> Signal:
    # Durbin and Koopman's smoother on the tangents. `error` is what the same filter misses of a free draw.
    # Each pass builds its moves again, since keeping them would take two matrices for every row.
    shape, (mean, scales), noise = ticks.shape[:-1], base.first(), base.noise_variance().sqrt()
    error = start = scales * normal_like(mean, (shape[:-1].numel(), base.coupled))
    gaps, updates, jumps, shocks = ticks.reshape(-1, *ticks.shape[-2:]).unbind(1), [], [], []
    for gap, (jump, update, *_) in zip(gaps, _rows(base, _initial_belief(base, shape), ticks, readings), strict=True):
        move = base.move(gap, jump)
        jumps.append(jump)
        shocks.append(normal_like(error))
        error = _times(move.matrix, error) + _times(move.root, shocks[-1])
        measured = noise[update.channel] * update.seen
        missed = _times(update.whiten, _times(update.readout, error) + measured * normal_like(measured))
        error = error - _times(update.gain.mT, missed)
        updates.append(update._replace(residual=update.residual - missed.unsqueeze(2)))
    score = torch.zeros_like(error)
    for k in reversed(range(len(gaps))):
        move, score = base.move(gaps[k], jumps[k]), updates[k].absorb(score)[1]
        shocks[k], score = shocks[k] + _times(move.root.mT, score), _times(move.matrix.mT, score)
    states = [mean + start + scales.square() * score]
    for move, shock in zip(map(base.move, gaps, jumps), shocks, strict=True):
        states.append(_times(move.matrix, states[-1]) + _times(move.root, shock))
    first = State(states[0].T.reshape(base.coupled, *shape[:-1]))
    return Signal(first, base.signal(torch.stack(states[1:], 1)).view(*shape, -1), noise)
