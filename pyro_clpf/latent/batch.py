"""A panel in the form that the model's parts read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..networks import join
from .grid import Grid


@dataclass(frozen=True)
class Batch:
    """Tensors on the model's device, in model units and the model's channel order.

    Attributes:
        grid: The solver grid, on the host. `spans`, `steps`, `segment`, `fresh` and `index` mirror it.
        lengths: The number of time stamps of each series, `[B]`, on the host.
        node_time: Time features at the nodes, `[B, L + 1, T]`.
        row_time: Time features at the observations, `[B, N, T]`.
        step_features: What the posterior drift knows of its step, `[B, L, 2]`.
        gaps: The time since the previous row or the start, `[B, N]`.
        present: Which rows are not padding, `[B, N]`.
        values: Standardised float64 values with zero where missing, `[B, N, D]`.
        observed: Which values are observed, `[B, N, D]`.
        rows: What the encoder sees of each row, `[B, N, C]`.
        static: Covariates and context, `[..., B, S]`.
    """

    grid: Grid
    lengths: np.ndarray
    spans: Tensor
    steps: Tensor
    segment: Tensor
    fresh: Tensor
    index: Tensor
    node_time: Tensor
    row_time: Tensor
    step_features: Tensor
    gaps: Tensor
    present: Tensor
    values: Tensor
    observed: Tensor
    rows: Tensor
    static: Tensor

    def setting(self, time: Tensor) -> Tensor:
        """Time features `[B, n, T]` joined with the static inputs: all that a part sees besides the state."""
        return join(time, self.static.unsqueeze(-2))


def take(sequence: Tensor, index: Tensor) -> Tensor:
    """Entries `index` `[B, n]` of each series of `sequence` `[..., B, L, F]`."""
    return sequence.gather(-2, index.unsqueeze(-1).expand(*sequence.shape[:-2], -1, sequence.shape[-1]))
