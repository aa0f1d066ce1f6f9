"""The parts between a latent path and the data: the clock, the base process and the flow."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..latent.batch import Batch
from ..networks import MLP, bounded, join, soft_clamp
from .bases import BaseProcess
from .flows.flow import Flow


class Decoder(nn.Module):
    """Holds the base process, the flow and the optional latent clock.

    The flow and the clock see the state through a learned gain. A latent path is rough, so on smooth data
    the gain starts small, and the model starts as smooth as its base.
    """

    def __init__(self, latent_dim: int, base: BaseProcess, flow: Flow, clock: MLP | None) -> None:
        super().__init__()
        self.base, self.flow, self.clock = base, flow, clock
        self.log_gain = nn.Parameter(torch.zeros(latent_dim)) if latent_dim else None

    def features(self, state: Tensor, setting: Tensor) -> Tensor:
        """What the flow and the clock are conditioned on."""
        seen = state if self.log_gain is None else bounded(state) * self.log_gain.exp()
        return join(seen, setting[..., 1:])

    def speed(self, state: Tensor, setting: Tensor) -> Tensor:
        """How fast each of the base's clocks runs during a step, `[..., clocks]`.

        A step uses the state at its end, which the guide drew knowing the observation ahead, and the
        setting at its middle.
        """
        if self.clock is None:
            return self.base.mean.new_ones(self.base.clocks).expand(*state.shape[:-1], -1)
        return soft_clamp(self.clock(self.features(state, setting)), 12.0).exp()

    def step_speeds(self, nodes: Tensor, batch: Batch) -> Tensor:
        """`speed` in every step of the grid, `[..., B, L, clocks]`."""
        return self.speed(nodes[..., 1:, :], batch.setting((batch.node_time[:, :-1] + batch.node_time[:, 1:]) / 2))

    def ticks(self, nodes: Tensor, batch: Batch) -> Tensor:
        """The clock's advance over each gap, `[..., B, N, clocks]`."""
        if self.clock is None or batch.spans.shape[1] == 0:
            return batch.gaps.unsqueeze(-1).expand(*nodes.shape[:-3], -1, -1, self.base.clocks)
        advance = self.step_speeds(nodes, batch) * batch.spans.unsqueeze(-1)
        # Summing each gap apart keeps a short gap exact late in a long series.
        total = advance.new_zeros(*advance.shape[:-2], batch.gaps.shape[1], advance.shape[-1])
        return total.scatter_add(-2, batch.segment.unsqueeze(-1).expand_as(advance), advance)
