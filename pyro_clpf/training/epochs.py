"""The batches of a training run, in an order that depends on the seed alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..clpf import CLPF
from ..data.batching import shuffled_batches, split_uneven
from ..data.panel import Panel
from ..preparation import channel_order
from ..randomness import derive_seed


class Epochs:
    """Passes over the training data.

    Attributes:
        panel: The data of the current pass.
        batches: Its batches, as positions.
    """

    def __init__(
        self, clpf: CLPF, source: Callable[[int], Panel], size: int, seed: int, epoch: int, index: int
    ) -> None:
        self.clpf, self.source, self.size, self.seed = clpf, source, size, seed
        self._begin(epoch)
        self.index = index

    def _begin(self, epoch: int) -> None:
        self.epoch, self.index, self.panel = epoch, 0, self.source(epoch)
        self.steps = self.clpf.check(self.panel)
        rng = np.random.default_rng(derive_seed(self.seed, "order", epoch))
        batches = shuffled_batches(self.steps, self.size, rng)
        self.batches = [part for batch in batches for part in split_uneven(batch, self.steps)]
        widths = np.array([channel.resolution for channel in self.clpf.config.channels])
        # On rounded values a density can grow without bound. Spreading them over their cells prevents that.
        if widths.any():
            self.panel = self.panel.jittered(widths[np.argsort(channel_order(self.clpf.config, self.panel))], rng)

    def next(self) -> np.ndarray:
        """The positions in `panel` of the next batch."""
        if self.index == len(self.batches):
            self._begin(self.epoch + 1)
        self.index += 1
        return self.batches[self.index - 1]
