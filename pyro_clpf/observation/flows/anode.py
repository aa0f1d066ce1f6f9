"""The augmented neural ODE flow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from ...networks import MLP
from .flow import Flow, align, share
from .jacobian import evaluate, with_jacobian


class AnodeFlow(Flow):
    """Blocks of `dh/dτ = f(h, z, t, τ)` over `τ ∈ [0, 1]`, with the exact trace for the log determinant.

    The solver is adaptive and controls the largest error of any row, in training too: on a coarse fixed
    step, training learns to exploit the error of the integrated trace.

    Args:
        channels: `D`.
        features: The size of what the flow is conditioned on.
        hidden: The widths of `f`.
        blocks: The number of ODEs in sequence.
        tolerance: The solver's relative and absolute tolerance.
    """

    mixes = True

    def __init__(self, channels: int, features: int, hidden: Sequence[int], blocks: int, tolerance: float) -> None:
        super().__init__()
        self.tolerance = tolerance
        self.blocks = nn.ModuleList(MLP(channels + 1 + features, hidden, channels, gain=0.1) for _ in range(blocks))

    def _solve(self, net: Any, state: Tensor, features: Tensor, backwards: bool) -> Tensor:
        """Integrate rows `[R, D]` forwards, or `[R, D + 1]` with their log determinant backwards."""
        channels, first = net.output.out_features, net.layers[0]
        own, of_time, of_features = first.weight.split([channels, 1, features.shape[-1]], 1)
        constant = torch.addmm(first.bias, features, of_features.T)
        layers = [(layer.weight, layer.bias) for layer in (*net.layers[1:], net.output)]

        def field(tau: Tensor, state: Tensor) -> Tensor:
            hidden = torch.addmm(constant + tau * of_time.T, state[:, :channels], own.T)
            if not backwards:
                return evaluate(hidden, layers)
            velocity, jacobian = with_jacobian(hidden, own, layers)
            return torch.cat([velocity, jacobian.diagonal(0, 0, 2).sum(-1, keepdim=True)], 1)

        ends = state.new_tensor([1.0, 0.0] if backwards else [0.0, 1.0])
        # Landing on the end exactly avoids the interpolation, which is less accurate than the steps.
        options = {"norm": lambda error: error.detach().abs().max(), "first_step": 1.0, "step_t": ends[1:]}
        try:
            return odeint(field, state, ends, rtol=self.tolerance, atol=self.tolerance, options=options)[-1]
        except AssertionError as error:  # how torchdiffeq reports non-finite states and vanishing steps
            raise FloatingPointError(
                "The ODE flow could not be solved. Use float64 (clpf.double()) or a larger flow_tolerance."
            ) from error

    def to_base(self, values: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        values, features = align(values, features)
        state, rows = (
            nn.functional.pad(values.reshape(-1, values.shape[-1]), (0, 1)),
            features.reshape(-1, features.shape[-1]),
        )
        for net in reversed(self.blocks):
            state = self._solve(net, state, rows, backwards=True)
        return state[:, :-1].reshape(values.shape), share(state[:, -1].reshape(values.shape[:-1]), values)

    def from_base(self, values: Tensor, features: Tensor) -> Tensor:
        values, features = align(values, features)
        state, rows = values.reshape(-1, values.shape[-1]), features.reshape(-1, features.shape[-1])
        for net in self.blocks:
            state = self._solve(net, state, rows, backwards=False)
        return state.reshape(values.shape)
