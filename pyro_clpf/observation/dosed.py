"""The decoder whose flow is shifted by a compartment model's response to the doses."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..data.kinds import Link
from ..latent.chain import times
from ..latent.networks import constant
from ..latent.timeline import Timeline
from .bases.process import BaseProcess
from .decoder import Decoder
from .flows.flow import Flow
from .kinetics import Course, Kinetics


class ShiftFlow(Flow):
    """`value = features + base`."""

    def to_base(self, values: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        return values - features, features.new_zeros(values.shape[-1])

    def from_base(self, values: Tensor, features: Tensor) -> Tensor:
        return values + features


def on_links(response: Tensor, links: Sequence[Link]) -> Tensor:
    """A response on the scale of shifted logarithms, on which noise is constant near zero and proportional above."""
    return (response + constant([link.shift for link in links], response)).log()


class DosedDecoder(Decoder):
    """The latent state does not move. It says how a subject's parameters differ from the population's:

        log parameters = predictors @ effects + root @ state

    Attributes:
        effects: Of 1, the covariates and the context, `[1 + S, P]`.
        spread: The lower triangle of `root`, with the logarithms of its diagonal.
    """

    def __init__(self, kinetics: Kinetics, links: Sequence[Link], static_dim: int, base: BaseProcess) -> None:
        super().__init__(0, base, ShiftFlow(), None)
        self.kinetics, self.links, count = kinetics, tuple(links), len(kinetics.names)
        self.effects, self.spread = nn.Parameter(torch.zeros(1 + static_dim, count)), nn.Parameter(-torch.eye(count))

    def root(self) -> Tensor:
        return (self.spread.tril(-1) + self.spread.diagonal().exp().diag()).double()

    def curve(self, static: Tensor, timeline: Timeline, elapsed: np.ndarray) -> Callable[[Tensor], Tensor]:
        """From states `[..., B, P]` to the standardised values at `elapsed`, `[..., B, n, D]`."""
        assert timeline.events is not None
        course = Course(self.kinetics, timeline.events, elapsed, timeline.timing.unit, self.effects)
        centre, root = self.kinetics.predictors(static) @ self.effects.double(), self.root()
        return lambda state: on_links(course.solve(centre + times(root, state.double())), self.links)

    def features_at(self, state: Tensor, setting: Tensor, timeline: Timeline, elapsed: np.ndarray) -> Tensor:
        static = setting[..., 0, setting.shape[-1] + 1 - len(self.effects) :]
        return self.curve(static, timeline, elapsed)(state[..., 0, :]).to(state.dtype)
