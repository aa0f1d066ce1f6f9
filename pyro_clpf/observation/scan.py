"""The Kalman filter of a one-state base as a scan of logarithmic depth.

A stretch of rows is summarised by five numbers: given the state `s` before it, the filtered state after it
is `Normal(gain · s + offset, spread)`, and its measurements have a likelihood proportional to
`exp(pull · s - precision · s² / 2)`. Summaries of neighbouring stretches combine associatively (Särkkä and
García-Fernández's parallel filter). `kalman.sequential_forecasts` is the plain version.
"""

from __future__ import annotations

import torch
from torch import Tensor


def _pairs(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.unflatten(0, (-1, 2)).unbind(1)


def _before(stretches: tuple[Tensor, ...], mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The filtered mean and variance before each stretch, given those before the first, `[1, ...]`."""
    count = len(stretches[0])
    if count == 1:
        return mean, variance
    if count % 2:  # nothing comes after the last stretch, so any partner will do
        stretches = tuple(torch.cat([part, part[:1].detach()]) for part in stretches)
    (a1, a2), (b1, b2), (c1, c2), (e1, e2), (j1, j2) = map(_pairs, stretches)
    shrink = (1 + c1 * j2).reciprocal()
    forward, backward = a2 * shrink, a1 * shrink
    joined = (
        forward * a1,
        torch.addcmul(b2, forward, torch.addcmul(b1, c1, e2)),
        torch.addcmul(c2, forward * a2, c1),
        torch.addcmul(e1, backward, torch.addcmul(e2, j2, b1, value=-1)),
        torch.addcmul(j1, backward * a1, j2),
    )
    mean, variance = _before(joined, mean, variance)
    gain = a1 / (1 + variance * j1)
    between = (
        torch.addcmul(b1, gain, torch.addcmul(mean, variance, e1)),
        torch.addcmul(c1, gain * a1, variance),
    )
    mean, variance = (
        torch.stack(pair, 1).flatten(0, 1)[:count] for pair in zip((mean, variance), between, strict=True)
    )
    return mean, variance


def scalar_forecasts(
    decay: Tensor, added: Tensor, initial: Tensor, noise: Tensor, values: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance of each row of `values` `[..., N, D]` given the earlier ones."""
    decay, added, values, observed = (
        part.expand_as(values).movedim(-2, 0).contiguous() for part in (decay, added, values, observed)
    )
    # The first row absorbs the initial variance, so the scan starts from a known state.
    added = torch.cat([added[:1] + decay[:1].square() * initial, added[1:]])
    weight = observed / torch.where(observed, added + noise, 1.0)
    kept, pull = torch.where(observed, noise * weight, 1.0), decay * weight
    rows = (decay * kept, added * weight * values, added * kept, pull * values, pull * decay)
    mean, variance = _before(rows, torch.zeros_like(values[:1]), torch.zeros_like(values[:1]))
    return (decay * mean).movedim(0, -2), (decay.square() * variance + added + noise).movedim(0, -2)
