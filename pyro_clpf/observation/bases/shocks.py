"""Rare gross shocks: a step of a series' level, or a spike in one measurement.

When a value is five standard deviations off its forecast, the filter cannot tell yet which of the two it was. It gives
that row the variances of both, and the next row settles it. Draws take no spikes, and steps only if they
recurred in training.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.randomness import normal_like, uniform_like

FAR = 5.0
_OTHER_KIND = 1e-3  # the share of the variance that a kind keeps which training did not see


class Shocks(NamedTuple):
    """By channel, for standardised values and a training span of 1. All are zero in a channel without shocks.

    Attributes:
        share: Of the rows that have one.
        rate: Of steps in a series.
        step: A step's variance.
        spike: A spike's variance.
    """

    share: Tensor
    rate: Tensor
    step: Tensor
    spike: Tensor

    def variances(self, hit: Tensor) -> tuple[Tensor, Tensor]:
        """What the level and the measurement gain in the rows that are `hit`."""
        least = _OTHER_KIND * (self.step + self.spike)
        return hit * self.step.maximum(least), hit * self.spike.maximum(least)

    def far(self, squares: Tensor, exact: Tensor, first: tuple[Tensor, Tensor] | None) -> Tensor:
        """Which squared standardised misses `[..., N, D]` are shocks, on the scale of the series' earlier ones.

        `first` holds the degrees of freedom and the sum of squares before them, if series have scales of their own.
        """
        scale: Tensor | float = 1.0
        if first is not None:
            freedom, total = (own.unsqueeze(-2) for own in first)
            scale = ((total + squares.cumsum(-2) - squares) / (freedom - 3 + exact.cumsum(-2)).clamp(min=1)).clamp(
                min=1
            )
        return (squares > FAR**2 * scale) & (self.share > 0)

    def log_prior(self, hit: Tensor, exact: Tensor) -> Tensor:
        """Of which rows are `hit`, `[..., D]`."""
        return (torch.where(hit, self.share, 1 - self.share).log() * exact).sum(-2)

    def steps(self, time: Tensor) -> Tensor:
        """A draw of the level's steps, summed over rows that come `time` `[..., N, D]` apart."""
        expected = self.rate * time
        taken = uniform_like(expected) < (chance := -(-expected).expm1())
        size = (self.step * expected / chance.clamp(min=1e-300)).sqrt()
        return (taken * size * normal_like(expected)).cumsum(-2)
