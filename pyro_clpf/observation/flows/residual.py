"""The indexed residual flow."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...networks import MLP, soft_clamp
from .flow import Flow, align, share
from .jacobian import evaluate, with_jacobian

_LIPSCHITZ = 0.95
_SILU_SLOPE = 1.1
_MAX_ITERATIONS = 2000


class _Block(nn.Module):
    """From data to base: `h + g(h)` with a contraction `g`, then an affine map given the features."""

    def __init__(self, channels: int, features: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.residual = MLP(channels, hidden, channels, gain=0.1)
        self.index = MLP(features, (32, 32), 2 * channels, gain=0.1)

    def contraction(self) -> list[tuple[Tensor, Tensor]]:
        """The layers of `g`, scaled by their exact spectral norms to keep it a contraction."""
        layers: list[tuple[Tensor, Tensor]] = []
        for layer in (*self.residual.layers, self.residual.output):
            limit = 1 / _SILU_SLOPE if layers else _LIPSCHITZ
            norm = torch.linalg.matrix_norm(layer.weight, 2)
            layers.append((layer.weight / (norm / limit).clamp(min=1.0), layer.bias))
        return layers

    def affine(self, features: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_scale = self.index(features).chunk(2, -1)
        return shift, soft_clamp(log_scale, 3.0)


class ResidualFlow(Flow):
    """Lipschitz-constrained residual blocks, each indexed by an affine map of `(z, t)`.

    The density needs no iteration and takes exact determinants. Draws invert each block by fixed-point
    iteration, until no value moves by more than `tolerance`.

    Args:
        channels: `D`.
        features: The size of what the flow is conditioned on.
        hidden: The widths of each residual network.
        blocks: The number of blocks.
        tolerance: The relative and absolute tolerance of the inverse.
    """

    mixes = True

    def __init__(self, channels: int, features: int, hidden: Sequence[int], blocks: int, tolerance: float) -> None:
        super().__init__()
        self.tolerance = tolerance
        self.blocks = nn.ModuleList(_Block(channels, features, hidden) for _ in range(blocks))

    def to_base(self, values: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        values, features = align(values, features)
        rows, features = values.reshape(-1, values.shape[-1]), features.reshape(-1, features.shape[-1])
        identity, total = (
            torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device),
            rows.new_zeros(len(rows)),
        )
        for block in self.blocks:
            assert isinstance(block, _Block)
            first, *layers = block.contraction()
            change, jacobian = with_jacobian(F.linear(rows, *first), first[0], layers)
            shift, log_scale = block.affine(features)
            rows = (rows + change + shift) * log_scale.exp()
            total = total + torch.linalg.slogdet(identity + jacobian.transpose(0, 1))[1] + log_scale.sum(-1)
        return rows.reshape(values.shape), share(total.reshape(values.shape[:-1]), values)

    def from_base(self, values: Tensor, features: Tensor) -> Tensor:
        values, features = align(values, features)
        tolerance = max(self.tolerance, 8 * torch.finfo(values.dtype).eps)
        for block in reversed(self.blocks):
            assert isinstance(block, _Block)
            first, *layers = block.contraction()
            shift, log_scale = block.affine(features)
            values = target = values * (-log_scale).exp() - shift
            for _ in range(_MAX_ITERATIONS):
                previous, values = values, target - evaluate(F.linear(values, *first), layers)
                if ((values - previous).abs() <= tolerance * (1 + values.abs().amax(-1, keepdim=True))).all():
                    break
            else:
                raise FloatingPointError("The residual flow's inverse did not converge. Raise flow_tolerance.")
        return values
