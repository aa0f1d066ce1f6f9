"""The binding of `network.cpp`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .library import Call, differentiable_gradients


def add_layer(call: Call, inputs: int, outputs: int, weight: Tensor, bias: Tensor | None, back: bool) -> list[Tensor]:
    """Add a dense layer to a call, and return where its gradients will be."""
    call.read(weight, outputs, inputs)
    call.read(bias, outputs)
    d_weight = call.new(outputs, inputs, wanted=back, zeros=True)
    d_bias = call.new(outputs, wanted=back and bias is not None, zeros=True)
    return [d_weight] if bias is None else [d_weight, d_bias]


def add_network(call: Call, inputs: int, outputs: int, weights: Sequence[Tensor], back: bool) -> list[Tensor]:
    """The same for a network: each layer's weight and bias, then perhaps the shortcut. It may be empty."""
    depth, shortcut = divmod(len(weights), 2)
    widths = [inputs, *(len(weight) for weight in weights[: 2 * depth - 2 : 2]), outputs]
    call.sizes += [depth, shortcut, *widths] if depth else [0]
    gradients = []
    for k in range(depth):
        gradients += add_layer(call, widths[k], widths[k + 1], weights[2 * k], weights[2 * k + 1], back)
    return gradients + (add_layer(call, inputs, outputs, weights[-1], None, back) if shortcut else [])


class Network(torch.autograd.Function):
    """`plain(columns, *weights)`: a network on `[features, rows]`."""

    @staticmethod
    def forward(ctx: Any, plain: Callable[..., Tensor], columns: Tensor, *weights: Tensor) -> Tensor:
        (inputs, rows), outputs = columns.shape, len(weights[-1])
        call = Call(columns.dtype, rows)
        add_network(call, inputs, outputs, weights, back=False)
        call.read(columns, inputs, rows)
        result = call.new(outputs, rows)
        call.new(wanted=False)
        call.run("network_forward")
        ctx.save_for_backward(columns, *weights)
        ctx.plain = plain
        return result

    @staticmethod
    def backward(ctx: Any, score: Tensor) -> tuple[Tensor | None, ...]:
        columns, *weights = saved = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, *differentiable_gradients(lambda *given: [ctx.plain(*given)], saved, [score])
        (inputs, rows), outputs = columns.shape, len(weights[-1])
        call = Call(columns.dtype, rows)
        gradients = add_network(call, inputs, outputs, weights, back=True)
        call.read(columns, inputs, rows)
        call.read(score, outputs, rows)
        d_columns = call.new(inputs, rows, wanted=ctx.needs_input_grad[1], zeros=True)
        call.run("network_backward")
        return None, d_columns, *gradients
