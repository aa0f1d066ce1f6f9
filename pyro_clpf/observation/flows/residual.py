"""The indexed residual flow."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...latent.networks import MLP, evaluate, soft_clamp
from .flow import Flow, align, as_columns, share
from .jacobian import log_determinant, with_jacobian

_LIPSCHITZ = 0.95
_SILU_SLOPE = 1.1
_MAX_ITERATIONS = 2000


class _Block(nn.Module):
    """From data to base: `h + g(h)` with a contraction `g`, then an affine map given the features."""

    def __init__(self, channels: int, features: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.residual = MLP(channels, hidden, channels, gain=0.1)
        self.index = MLP(features, (32, 32), 2 * channels, gain=0.1)

    def contraction(self) -> list[Tensor]:
        """The weights and biases of `g`, scaled by their exact spectral norms to keep it a contraction."""
        layers: list[Tensor] = []
        for layer in (*self.residual.layers, self.residual.output):
            limit = 1 / _SILU_SLOPE if layers else _LIPSCHITZ
            norm = torch.linalg.matrix_norm(layer.weight, 2)
            layers += [layer.weight / (norm / limit).clamp(min=1.0), layer.bias]
        return layers

    def affine(self, features: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_scale = evaluate(features, *self.index.weights()).chunk(2)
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
        state, features = as_columns(values, features)
        identity, total = torch.eye(len(state), dtype=state.dtype, device=state.device), torch.zeros_like(state[0])
        for block in self.blocks:
            assert isinstance(block, _Block)
            change, jacobian = with_jacobian(len(state), state, *block.contraction())
            shift, log_scale = block.affine(features)
            state = (state + change + shift) * log_scale.exp()
            total = total + log_determinant(identity[..., None] + jacobian) + log_scale.sum(0)
        return state.T.reshape(values.shape), share(total.reshape(values.shape[:-1]), values)

    def from_base(self, values: Tensor, features: Tensor) -> Tensor:
        values, features = align(values, features)
        state, features = as_columns(values, features)
        tolerance = max(self.tolerance, 8 * torch.finfo(values.dtype).eps)
        for block in reversed(self.blocks):
            assert isinstance(block, _Block)
            weights, (shift, log_scale) = block.contraction(), block.affine(features)
            state = target = state * (-log_scale).exp() - shift
            for _ in range(_MAX_ITERATIONS):
                previous, state = state, target - evaluate(state, *weights)
                if ((state - previous).abs() <= tolerance * (1 + state.abs().amax(0))).all():
                    break
            else:
                raise FloatingPointError("The residual flow's inverse did not converge. Raise flow_tolerance.")
        return state.T.reshape(values.shape)
