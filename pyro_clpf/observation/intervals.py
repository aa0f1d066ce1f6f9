"""A normal variable that is known to lie in an interval."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.readings import EXACT, HAS_HIGH, HAS_LOW
from ..support.randomness import uniform_like

_LOG_ROOT = 0.5 * math.log(2 * math.pi)


class Interval(NamedTuple):
    """Standardised bounds, mirrored to lie mostly below zero, where tail probabilities keep their precision.

    Attributes:
        sign: -1 where it is mirrored, and else 1.
        near: The upper bound.
        far: The lower bound, or a finite stand-in where there is none.
        both: Whether there is one.
    """

    sign: Tensor
    near: Tensor
    far: Tensor
    both: Tensor

    @classmethod
    def between(cls, low: Tensor, high: Tensor, codes: Tensor) -> Interval:
        """Cells that are no interval get a harmless one."""
        both = codes == HAS_LOW + HAS_HIGH
        mirror = (codes == HAS_LOW) | (both & (low + high > 0))
        near = torch.where(mirror, -low, high) * is_interval(codes)
        far = torch.where(both, torch.where(mirror, -high, low), near - 1)
        return cls(1 - 2 * mirror.to(near.dtype), near, far.minimum(near - 1e-9), both)

    def _tails(self) -> tuple[Tensor, Tensor]:
        """The log mass below `near`, and the share of it that lies below `far`."""
        below = torch.special.log_ndtr(self.near)
        return below, (torch.special.log_ndtr(self.far) - below).exp() * self.both

    def log_mass(self) -> Tensor:
        below, share = self._tails()
        return below + (-share).log1p()

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean, and one less the variance."""
        log_mass = self.log_mass()
        at_near = (-self.near.square() / 2 - _LOG_ROOT - log_mass).exp()
        at_far = (-self.far.square() / 2 - _LOG_ROOT - log_mass).exp() * self.both
        mean = at_far - at_near
        return self.sign * mean, (mean.square() + self.near * at_near - self.far * at_far).clamp(0, 1)

    def draw(self) -> Tensor:
        """By inversion. Where that underflows, the tail is exponential."""
        below, share = self._tails()
        log_share = torch.lerp(share, torch.ones_like(share), uniform_like(share).clamp(1e-16, 1 - 1e-16)).log()
        drawn = torch.where(
            below > -600, torch.special.ndtri((below + log_share).exp()), self.near - log_share / self.near
        )
        return self.sign * torch.where(self.both, drawn.maximum(self.far), drawn).minimum(self.near)


def is_interval(codes: Tensor) -> Tensor:
    """Which cells know a bound but not the value."""
    return (codes > 0) & (codes < EXACT)
