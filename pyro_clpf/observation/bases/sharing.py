"""The random numbers that all series of one draw have in common.

They lie on a grid of times. A row takes those between the row before and itself, so a series uses none twice, and its
own law is the same with or without them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.randomness import normal_like

_SAME = 1e-9  # of the training span


class Common(NamedTuple):
    """A Brownian motion's values `[K, S, G + 1, D]` for `S` draws, after each of the times `grid` `[G]`."""

    grid: Tensor
    walks: Tensor

    @classmethod
    def draw(cls, when: np.ndarray, streams: int, draws: int, like: Tensor) -> Common:
        """For the times `when` `[B, Q]`, and channels `like` `[D]`. It takes the room of about two series."""
        grid = np.unique(when)
        grid = grid[np.unique(np.linspace(0, len(grid) - 1, 2 * when.shape[1]).round().astype(int))]
        walks = normal_like(like.float(), (streams, draws, len(grid) + 1, len(like))).cumsum(2)
        return cls(torch.as_tensor(grid, device=like.device), walks)

    def at(self, when: Tensor, step: Tensor) -> Rows:
        """For consecutive rows `[B, N, 1]`."""
        ends = torch.searchsorted(self.grid, torch.cat([(when - step)[:, :1], when], 1)[..., 0] + _SAME)
        last, count = ends[:, 1:], ends.diff(dim=1).clamp(min=0).unsqueeze(-1)
        on_grid = (count > 0) & ((self.grid[(last - 1).clamp(min=0)].unsqueeze(-1) - when).abs() <= _SAME)
        moves = self.walks[1:, :, ends].diff(dim=-2) * count.clamp(min=1).rsqrt()
        return Rows(moves, count > 0, self.walks[0][:, last] - self.walks[0][:, (last - 1).clamp(min=0)], on_grid)


class Rows(NamedTuple):
    """Standard normal numbers for rows `[S, B, N, D]`, and which rows `[B, N, 1]` have them.

    Attributes:
        moves: For the states' shocks, `[K - 1, ...]`.
        noise: For the measurements.
    """

    moves: Tensor
    moved: Tensor
    noise: Tensor
    measured: Tensor


def mixed(own: Tensor, common: Tensor, share: Tensor) -> Tensor:
    """Standard normal numbers, with this `share` of their variance in common."""
    return (own * (1 - share).sqrt()).addcmul_(common.to(own.dtype), share.sqrt())
