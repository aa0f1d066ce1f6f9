"""The objective's gradient by the kernel, with the chain rule written out.

Autograd over the few small weights around the filter takes as long as the filter itself.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ...kernels.latent import FilterGradient, Problem
from ...latent.field import Field, StateNetwork
from ...latent.sde import START_BOUND
from .objective import START_SPREAD, SWING, Objective
from .windows import Cuts


def _spread(objective: Objective, networks: list[StateNetwork]) -> tuple[np.ndarray, np.ndarray, list[torch.Size]]:
    """Of the kernel's weights, end to end: their places in the point, their factors, and their shapes."""
    pairs, order = [pair for own in networks for pair in own.factors()], np.arange(len(objective.point))
    places = np.concatenate([objective.part(order, weight).ravel() for weight, _ in pairs])
    factors = [(torch.ones_like(weight) * (1 if factor is None else factor)).flatten() for weight, factor in pairs]
    return places, torch.cat(factors).numpy(), [weight.shape for weight, _ in pairs]


class CompiledGradient:
    """`Objective.gradient` for windows of one `shape`, which all pass through the same buffers."""

    @torch.no_grad()
    def __init__(self, objective: Objective, field: Field, readout: StateNetwork, shape: tuple[int, ...]) -> None:
        (process, decoder), slots, new = objective.tracker, objective.data.slots, field.walls.new_zeros
        assert process.start is not None and process.diffusion is not None and decoder.base.log_noise is not None
        self.point, self.total, dim = objective.point, np.zeros_like(objective.point), process.dim
        small = process.start, objective.usual, process.diffusion.log_scale, decoder.base.log_noise, field.kicks
        self.small, self.scores = (
            [objective.part(flat, own) for own in small if own is not None] for flat in (self.point, self.total)
        )
        self.places, self.factors, shapes = _spread(objective, [field, readout])
        flat, count = new(len(self.places)), len(field.factors())
        weights = [own.view(size) for own, size in zip(flat.split([s.numel() for s in shapes]), shapes, strict=True)]
        ends = (own - decoder.base.mean for own in (slots.low, slots.high))
        sources = slots.length, field.conditions(slots.driving), readout.conditions(slots.showing), *ends, *slots[5:]
        length, driving, showing, *cells = buffers = [new(*shape, *own.shape[1:]) for own in sources]
        given = new(shape[0], dim + dim**2), new(dim), new(len(decoder.base.mean)), new(*shape, dim)
        jump = None if field.kicks is None else given[3]
        problem = Problem(*given[:3], jump, field.walls, length, driving, showing, cells)
        self.kernel = FilterGradient(problem, weights[:count], weights[count:])
        self.weights, self.given = flat.numpy(), [own.numpy() for own in given]
        self.sources, self.buffers = ([own.contiguous().numpy() for own in group] for group in (sources, buffers))
        self.amounts, self.moving = field.amounts(slots.driving).numpy(), (field.scale > 0).numpy()
        self.static = torch.nn.functional.pad(objective.data.static, (1, 0), value=1.0).numpy()
        self.count, self.lower = objective.data.count, np.tri(dim, k=-1, dtype=self.point.dtype)

    def __call__(self, cuts: Cuts) -> np.ndarray:
        with np.errstate(all="ignore"):  # the learner looks at the result
            self._fill(cuts)
            self.kernel.run()
            self.total.fill(0)
            self._back(cuts)
            values = max(int(np.count_nonzero(self.buffers[5])), 1)
            self.total *= -1 / values if math.isfinite(self.kernel.density.sum()) else math.nan
            self._add_prior()
        return self.total

    def _fill(self, cuts: Cuts) -> None:
        (start, usual, log_diffusion, log_noise, *kicks), (first, rate, noise, jump) = self.small, self.given
        for source, buffer in zip(self.sources, self.buffers, strict=True):
            source.take(cuts.places, 0, buffer, "wrap")
        self.buffers[0][:, 0], dim = 0, len(rate)
        np.multiply(self.point[self.places], self.factors, self.weights)
        rate[:], self.variance = np.exp(2 * log_diffusion), np.exp(2 * log_noise)
        noise[:] = self.variance * (1 + SWING**2)
        self.root = usual[1:] * self.lower
        self.root.flat[:: dim + 1] = np.exp(usual[1:].diagonal())
        first[:, :dim], first[:, dim:] = usual[0], self.root.ravel()
        self.design = self.static[cuts.series[cuts.begins]]
        raw, own = self.design @ start, np.zeros((len(self.design), first.shape[1]), first.dtype)
        shrink = (1 + (raw[:, dim:] / START_BOUND) ** 2) ** -0.5
        own[:, :dim], own[:, dim :: dim + 1] = raw[:, :dim], np.exp(raw[:, dim:] * shrink)
        first[cuts.begins], self.slope = own, own[:, dim :: dim + 1] * shrink**3
        if kicks:
            jump[:] = self.amounts[cuts.places] @ (kicks[0] * self.moving)

    def _back(self, cuts: Cuts) -> None:
        """The gradient of the windows' log density."""
        (start, usual, log_diffusion, log_noise, *kicks), (first, rate, noise, *jump) = self.scores, self.kernel.scores
        self.total[self.places], dim = np.concatenate(self.kernel.weights) * self.factors, len(rate)
        log_diffusion[:], log_noise[:] = 2 * self.given[1] * rate, 2 * self.variance * noise
        own, others = first[cuts.begins], first[~cuts.begins].sum(0)
        start[:, :dim] = self.design.T @ own[:, :dim]
        start[:, dim:] = self.design.T @ (own[:, dim :: dim + 1] * self.slope)
        usual[0] = others[:dim]
        self._through_root(others[dim:].reshape(dim, dim))
        if kicks:
            kicks[0][:] = np.tensordot(self.amounts[cuts.places], jump[0], ((0, 1), (0, 1))) * self.moving

    def _through_root(self, score: np.ndarray) -> None:
        own = score * self.lower
        own.flat[:: len(own) + 1] = score.diagonal() * self.root.diagonal()
        self.scores[1][1:] += own

    def _add_prior(self) -> None:
        (start, usual, *_), (d_start, d_usual, *_), dim = self.small, self.scores, len(self.root)
        apart, squares = start.copy(), (self.root**2).sum(1)
        apart[0] -= np.concatenate([usual[0], np.log(squares) / 2])
        apart /= START_SPREAD**2 * self.count
        d_start += apart
        d_usual += usual / self.count
        d_usual[0] -= apart[0, :dim]
        self._through_root(self.root * (-apart[0, dim:] / squares)[:, None])
