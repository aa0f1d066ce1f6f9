"""The binding of `tangents.cpp`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .library import Call, differentiable_gradients
from .network import add_network


def _call(count: int, columns: Tensor, weights: Sequence[Tensor], back: bool) -> tuple[Call, list[Tensor]]:
    inputs, rows = columns.shape
    if not 0 <= count <= inputs or len(weights) % 2:
        raise ValueError(f"The kernel needs a network without a shortcut, and at most {inputs} tangents.")
    call = Call(columns.dtype, rows, count)
    gradients = add_network(call, inputs, len(weights[-1]), weights, back)
    call.read(columns, inputs, rows)
    return call, gradients


class Tangents(torch.autograd.Function):
    """`plain(count, columns, *weights)`: a network on `[features, rows]`, and its Jacobian by the first features."""

    @staticmethod
    def forward(ctx: Any, plain: Callable[..., Any], count: int, columns: Tensor, *weights: Tensor) -> Any:
        call, shape = _call(count, columns, weights, back=False)[0], (len(weights[-1]), columns.shape[1])
        results = call.new(*shape), call.new(count, *shape)
        call.new(wanted=False)
        call.run("tangents_forward")
        ctx.save_for_backward(columns, *weights)
        ctx.plain, ctx.count = plain, count
        return results

    @staticmethod
    def backward(ctx: Any, *scores: Tensor) -> tuple[Tensor | None, ...]:
        columns, *weights = saved = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, None, *differentiable_gradients(lambda *given: ctx.plain(ctx.count, *given), saved, scores)
        (call, gradients), shape = _call(ctx.count, columns, weights, back=True), (len(weights[-1]), columns.shape[1])
        call.read(scores[0], *shape)
        call.read(scores[1], ctx.count, *shape)
        d_columns = call.new(*columns.shape)
        call.run("tangents_backward")
        return None, None, d_columns, *gradients
