"""What the learner minimises: the filter's loss for each value of some windows, and the first states' prior."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...latent.chain import Gaussian
from ...observation.filters.latent import LatentFilter
from .windows import Cuts, Windows

START_SPREAD, SWING = 0.3, 0.1


class Objective:
    """The plain version, by autograd.

    Args:
        tracker: Its process and decoder are the model.
        usual: A window within a series begins in the state's law at any time. This is its mean, and then its root
            with the logarithms of the diagonal.
        weights: Those to train.
        data: The training data.

    Attributes:
        point: The weights end to end, for an optimiser to move.
    """

    def __init__(self, tracker: LatentFilter, usual: Tensor, weights: Sequence[Tensor], data: Windows) -> None:
        self.tracker, self.usual, self.weights, self.data = tracker, usual, weights, data
        self.point = torch.cat([own.detach().flatten() for own in weights]).numpy()
        ends = np.cumsum([own.numel() for own in weights])
        self._places = {own: slice(end - own.numel(), end) for own, end in zip(weights, ends, strict=True)}

    def part(self, flat: np.ndarray, weight: Tensor) -> np.ndarray:
        """A weight's view of an array like the point."""
        return flat[self._places[weight]].reshape(weight.shape)

    @torch.no_grad()
    def keep(self) -> None:
        """Give the model the point. The base's OU process stays a small part of its noise."""
        for own in self.weights:
            own.copy_(torch.from_numpy(self.part(self.point, own)))
        base = self.tracker.decoder.base
        assert base.log_noise is not None
        base.log_volatility.copy_(base.log_noise + math.log(SWING) + base.log_rate / 2)

    def loss(self, cuts: Cuts) -> Tensor:
        """At the model's weights."""
        (slots, static, begins), mean, start = self.data.window(cuts), self.usual[0], self.tracker.process.start
        root, own = self.usual[1:].tril(-1) + self.usual[1:].diagonal().exp().diag(), self.tracker.first(static)
        first = Gaussian(own.mean.where(begins[:, None], mean), own.root.where(begins[:, None, None], root))
        found = (self.tracker.plain if torch.is_grad_enabled() else self.tracker.run)(slots, first)
        # Few series cannot show that their beginnings differ from any other time.
        assert start is not None
        apart = (start[0] - torch.cat([mean, root.norm(dim=1).log()])).square().sum() + start[1:].square().sum()
        prior = (apart / START_SPREAD**2 + self.usual.square().sum()) / 2 / self.data.count
        return prior - found.log_density.sum() / (slots.codes > 0).sum().clamp(min=1)

    def gradient(self, cuts: Cuts) -> np.ndarray:
        """At the point. It is NaN where the loss is not finite."""
        self.keep()
        with torch.enable_grad():
            loss = self.loss(cuts)
            gradients = torch.autograd.grad(loss, self.weights, materialize_grads=True)
        return (torch.cat([own.flatten() for own in gradients]) + 0 * loss.detach()).numpy()
