"""A SiLU network's value with its exact Jacobian, for flows that mix channels."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F


def evaluate(first: Tensor, layers: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """The output `[R, D]`, from the first layer's output and the later layers' weights and biases."""
    for weight, bias in layers:
        first = F.linear(F.silu(first), weight, bias)
    return first


def with_jacobian(
    first: Tensor, first_weight: Tensor, layers: Sequence[tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """The output, and its Jacobian `[inputs, R, outputs]` by the inputs that `first_weight` multiplies.

    Tangents travel forwards beside the values. A random estimate would be biased inside a log-sum-exp.
    """
    tangent = first_weight.T.unsqueeze(1)  # [D, 1, H]
    for weight, bias in layers:
        gate = torch.sigmoid(first)
        active = first * gate
        tangent = F.linear(tangent * (gate + torch.addcmul(active, active, gate, value=-1)), weight)
        first = F.linear(active, weight, bias)
    return first, tangent
