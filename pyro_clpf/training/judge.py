"""Decides which weights to keep, on data that the gradient steps have not seen. The starting weights compete too."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..blueprint.admission import series_steps
from ..blueprint.config import CUSTOM
from ..model.clpf import CLPF
from ..prediction.chunking import Load, in_chunks
from ..prediction.holdout import Forecasts, Held, Score
from ..prediction.importance import robust_losses, weighted_paths

_PARTICLES, _STANDARD_ERRORS, _NATS = 12, 1.5, 5.0
_WORSE = 0.03  # how much worse a forecast may be, which is about the noise of its score


@torch.no_grad()
def losses(clpf: CLPF, held: Held, share: np.ndarray, seed: int) -> Tensor:
    """The loss of each series, of which this process scores its `share` and leaves the others zero.

    The noise is the same every time, so that two calls differ by the weights alone.
    """
    result = clpf.like.new_zeros(len(held.panel), dtype=torch.float64)
    count, context = _PARTICLES if clpf.process.dim else 1, None if held.context is None else held.context[share]
    for sign, whole in ((1, held.panel), (-1, held.early)):
        if whole is None or len(share) == 0:
            continue
        panel = whole[share]
        with clpf.seeded(seed):
            for index, part, own in in_chunks(clpf, panel, series_steps(clpf.config, panel), context, Load(count)):
                try:
                    bound = weighted_paths(clpf, part, own, count, seed).log_weight.logsumexp(0) - math.log(count)
                    result[share[index]] += sign * robust_losses(clpf, part, own, bound)
                except FloatingPointError:
                    result[share[index]] = math.nan
    return result


def burden(clpf: CLPF) -> int:
    """Which side has to be clearly better: the trained weights (1), the starting ones (-1), or neither (0).

    A fitted start is a good model already. A user's own module is there to be trained.
    """
    options = clpf.config.options
    return 0 if not options.warm_start else -1 if CUSTOM in (options.drift, options.flow) else 1


def improves(start: np.ndarray, now: np.ndarray, side: int) -> bool:
    """Whether the series' losses `now` beat those at the `start`, under the `burden` of proof."""
    if not np.isfinite(start).all():
        return True
    gains = start - now
    error = gains.std(ddof=1) * math.sqrt(len(gains)) if len(gains) > 1 else 0.0
    return bool(gains.sum() > side * max(_NATS, _STANDARD_ERRORS * error * (side > 0)))


def forecast_losses(clpf: CLPF, forecasts: Forecasts) -> list[float]:
    """Each channel's CRPS, which is infinite if the draws are."""
    try:
        return forecasts.score(clpf, closely=True).totals.sum(0).tolist()
    except FloatingPointError:
        return [math.inf] * len(clpf.channels)


def forecasts_hold(start: list[float], now: list[float]) -> bool:
    """Whether the `forecast_losses` are no worse than at the start."""
    if not np.isfinite([start, now]).all():
        return not np.isfinite(start).all()
    first, second = (Score(np.array([own]), np.array(own)) for own in (start, now))
    return second.gain_over(first)[0] > -_WORSE


def stalled(clpf: CLPF, scores: list[tuple[int, float]], values: int, patience: int) -> bool:
    """Whether the latest validations, which must also span a third of the run, have brought nothing.

    On a trend or a cycle, the networks only refine a good model. They get less time, and must gain more than a trifle.
    """
    wait, trifle = (min(patience, 3), min(0.01, 10 / max(values, 1))) if clpf.traits.complete else (patience, 0.0)
    earlier = [score for step, score in scores[:-wait] if step < 2 * scores[-1][0] / 3]
    return bool(earlier) and min(earlier) - min(score for _, score in scores) <= trifle
