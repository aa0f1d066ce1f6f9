"""The binding of `kalman.cpp`.

The tensors are `matrix, added, wander, loading, noise, values, upper, mean, covariance, codes`, each with the
series on one last axis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .library import Call, differentiable_gradients


def _begin(tensors: Sequence[Tensor]) -> tuple[Call, list[tuple[int, ...]], list[tuple[int, ...]]]:
    """A call with the system and the data, the shapes of those that have gradients, and the results' shapes."""
    core, (columns, rows, series), n = len(tensors[0]), tensors[5].shape, len(tensors[8])
    if not (1 <= core <= n and columns):
        raise ValueError(f"A Kalman filter of {n} states cannot have {core} coupled ones and {columns} columns.")
    by_row = [(core, core), (core, core), (n - core,), (n - 1,), (), (columns,), ()]
    shapes = [*((*entries, rows, series) for entries in by_row), (n, columns, series), (n, n, series)]
    call = Call(torch.float64, series, rows, core, n, columns)
    for tensor, shape in zip(tensors, [*shapes, (rows, series)], strict=True):
        call.read(tensor, *shape)
    return call, shapes, shapes[5:]


class Filter(torch.autograd.Function):
    """`plain(*tensors)`: each row's forecasts and their variance, and the last mean and covariance."""

    @staticmethod
    def forward(ctx: Any, plain: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
        call, shapes, results = _begin(tensors)
        outputs = tuple(call.new(*shape) for shape in results)
        call.buffers += [None] * len(shapes)
        call.run("kalman_forward")
        ctx.save_for_backward(*tensors)
        ctx.plain = plain
        return outputs

    @staticmethod
    def backward(ctx: Any, *scores: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return None, *differentiable_gradients(ctx.plain, ctx.saved_tensors, scores)
        call, shapes, results = _begin(ctx.saved_tensors)
        for score, shape in zip(scores, results, strict=True):
            call.read(score, *shape)
        gradients = [call.new(*shape) for shape in shapes]
        call.run("kalman_backward")
        return None, *gradients, None


def smooth(*tensors: Tensor) -> tuple[Tensor, Tensor]:
    """For one column: the signal's mean given all rows, `[N, R]`, and their score for the first mean, `[n, R]`."""
    call, shapes, results = _begin(tensors)
    if results[0][0] != 1:
        raise ValueError(f"The smoother takes one column of values, not {results[0][0]}.")
    signal, _, score, _ = (call.new(*shape, wanted=k in (0, 2)) for k, shape in enumerate(results))
    call.buffers += [None] * len(shapes)
    call.run("kalman_smooth")
    return signal[0], score[:, 0]
