"""The Kalman recursion for one measured number a row: the plain version of `kernels/kalman.cpp`, and the door to both.

That file has the formulas. Entries come first in every array, so that the arithmetic of small matrices runs
over long contiguous rows.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..kernels import kalman as compiled
from .intervals import EXACT, Interval, is_interval


class Problem(NamedTuple):
    """`R` series of `N` rows in float64, with `n` states of which the first `c` are coupled, and `C` columns.

    Attributes:
        matrix: The transition of the coupled states, `[c, c, N, R]`. The others stay.
        added: Their added covariance, `[c, c, N, R]`.
        wander: The others' added variance, `[n - c, N, R]`.
        loading: Of all states but the first, whose loading is 1, `[n - 1, N, R]`.
        noise: The measurement's variance, `[N, R]`.
        values: `[C, N, R]`. The first column holds the data, or an interval's lower end.
        upper: An interval's upper end, `[N, R]`.
        mean: Before the first transition, `[n, C, R]`.
        covariance: Likewise, `[n, n, R]`.
        codes: As in `intervals`, `[N, R]`.
    """

    matrix: Tensor
    added: Tensor
    wander: Tensor
    loading: Tensor
    noise: Tensor
    values: Tensor
    upper: Tensor
    mean: Tensor
    covariance: Tensor
    codes: Tensor


class _Row(NamedTuple):
    forecast: Tensor
    variance: Tensor
    loading: Tensor
    gain: Tensor
    pull: Tensor
    weight: Tensor
    mean: Tensor
    covariance: Tensor


def transform(matrix: Tensor, states: Tensor) -> Tensor:
    """`states` `[n, ...]` after the transition `matrix` `[c, c, ...]` of the first ones."""
    return torch.cat([(matrix * states[: len(matrix)]).sum(1), states[len(matrix) :]])


def _rows(problem: Problem) -> list[_Row]:
    mean, covariance, rows = problem.mean, problem.covariance, []
    core, n = len(problem.matrix), len(mean)
    others = torch.eye(n, dtype=mean.dtype, device=mean.device)[..., None]
    by_row = (part.unbind(-2) for part in (*problem[:7], problem.codes))
    for matrix, added, wander, loading, noise, values, upper, codes in zip(*by_row, strict=True):
        matrix, loading = matrix[:, :, None], torch.cat([torch.ones_like(noise)[None], loading])
        mean, covariance = transform(matrix, mean), transform(matrix, transform(matrix, covariance).transpose(0, 1))
        covariance = covariance + torch.nn.functional.pad(added, (0, 0, 0, n - core, 0, n - core))
        covariance = covariance + others * torch.nn.functional.pad(wander, (0, 0, core, 0))
        gain, forecast = (covariance * loading).sum(1), (mean * loading[:, None]).sum(0)
        variance, miss, seen = (gain * loading).sum(0).clamp(min=0) + noise, values - forecast, codes > 0
        precision = seen / torch.where(seen, variance, 1.0)
        scale = torch.where(is_interval(codes), variance, 1.0).rsqrt()
        centre, shrink = Interval.between(miss[0] * scale, (upper - forecast[0]) * scale, codes).moments()
        shrink = torch.where(codes == EXACT, 1.0, shrink * seen)
        weight, kept = precision * shrink, 1 - shrink + shrink * noise * precision
        pull = torch.cat([torch.where(is_interval(codes), centre * scale, weight * miss[0])[None], weight * miss[1:]])
        rest = covariance[1:, 1:] - weight * gain[1:, None] * gain[1:]
        # The first row is a product, not a difference, so it survives noise far below the prior's scale.
        side = gain[1:] * kept - (rest * loading[1:]).sum(1)
        first = torch.cat([(gain[0] * kept - (side * loading[1:]).sum(0))[None], side])
        mean, covariance = mean + gain[:, None] * pull, torch.cat([first[None], torch.cat([side[:, None], rest], 1)])
        rows.append(_Row(forecast, variance, loading, gain, pull[0], weight, mean, covariance))
    return rows


def _filter(*tensors: Tensor) -> tuple[Tensor, ...]:
    rows = _rows(Problem(*tensors))
    forecasts, variances = torch.stack([row.forecast for row in rows], 1), torch.stack([row.variance for row in rows])
    return forecasts, variances, rows[-1].mean, rows[-1].covariance


def run_filter(problem: Problem) -> tuple[Tensor, ...]:
    """Each row's forecasts `[C, N, R]` and their variance `[N, R]`, and the last mean and covariance."""
    return compiled.Filter.apply(_filter, *problem) if kernels.serves(*problem) else _filter(*problem)


def run_smoother(problem: Problem) -> tuple[Tensor, Tensor]:
    """For one column: the signal's mean given all rows, `[N, R]`, and their score for the first mean, `[n, R]`."""
    if kernels.serves(*problem) and not (torch.is_grad_enabled() and any(part.requires_grad for part in problem)):
        return compiled.smooth(*problem)
    score, signals = torch.zeros_like(problem.mean[:, 0]), []
    for row, matrix in zip(reversed(_rows(problem)), reversed(problem.matrix.unbind(-2)), strict=True):
        score = score + row.loading * (row.pull - row.weight * (row.gain * score).sum(0))
        signals.append(row.forecast[0] + (row.gain * score).sum(0))
        score = transform(matrix.transpose(0, 1), score)
    return torch.stack(signals[::-1]), score
