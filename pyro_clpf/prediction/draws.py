"""Equally weighted draws, in the user's units."""

from __future__ import annotations

import sys
import traceback
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.frames import write_frame
from ..data.panel import Panel
from ..data.timeaxis import TimeAxis
from ..training.importance import check_finite
from .queries import Queries

_LOWEST_ESS, _ENOUGH_DRAWS = 5.0, 40


class LowESSWarning(UserWarning):
    """Draws rest on too few distinct latent paths to trust."""


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Draws of `B` series at `Q` times.

    Attributes:
        values: Float64 `[S, B, Q, D]`. Where a series has fewer times than `Q`, the padding is NaN.
        times: Float64 `[B, Q]`, as in `Panel.times`.
        lengths: The number of times of each series, `[B]`.
        ids: The series' labels.
        channels: The names along the last axis.
        ess: The effective number of latent paths behind the draws at each time, `[B, Q]`.
        panel: The observations that the draws were conditioned on, if any.
    """

    values: Tensor
    times: Tensor
    lengths: np.ndarray
    ids: list[Any]
    channels: list[str]
    axis: TimeAxis
    ess: Tensor
    panel: Panel | None = None

    def __repr__(self) -> str:
        draws, series, times, _ = self.values.shape
        return f"Draws({draws} draws, {series} series, {times} times, channels={self.channels})"

    def mean(self) -> Tensor:
        """The mean over draws, `[B, Q, D]`. It warns if a few extreme draws decide it."""
        mean = self.values.mean(0)
        if stride := len(self.values) // _ENOUGH_DRAWS:
            # Extreme draws do not reach the central 90% of a thinned sample, so its width gives the scale.
            ordered = self.values[::stride].sort(0).values
            low, high = ordered[len(ordered) // 20], ordered[-1 - len(ordered) // 20]
            # A shift must also matter beside the channel's variation over series and times.
            scale = high - low + (high - high.nanmean((0, 1))).abs().nanmean((0, 1))
            far = (scale > 1e-12 * high.abs()) & (torch.maximum(mean - high, low - mean) > scale)
            if far.any():
                series, _, channel = far.nonzero()[0].tolist()
                warnings.warn(
                    f"A few extreme draws decide {int(far.sum())} of the means, such as one of channel "
                    f"{self.channels[channel]!r} in series {self.ids[series]!r}. Use quantile(0.5), or first "
                    "clip the draws to the possible values.",
                    stacklevel=_user_level(),
                )
        return mean

    def clip(self, low: Any = None, high: Any = None) -> Draws:
        """The same draws, with those beyond a limit moved onto it.

        Args:
            low: A number, a dict of numbers by channel, or None for no limit.
            high: The same.
        """
        lows, highs = self._by_channel(low, -np.inf), self._by_channel(high, np.inf)
        if not (lows <= highs).all():
            raise ValueError(f"low is {low!r} and high is {high!r}. Pass numbers with low <= high.")
        return replace(self, values=self.values.clamp(lows, highs))

    def pool(self, *others: Draws) -> Draws:
        """These draws and those of other models for the same series and times: a mixture, weighted by their counts."""
        parts = (self, *others)
        for other in others:
            labels = (other.ids, other.channels, other.axis.kind) == (self.ids, self.channels, self.axis.kind)
            if not (labels and np.array_equal(other.lengths, self.lengths) and torch.equal(other.times, self.times)):
                raise ValueError("The draws differ in ids, channels or times. Give each model the same query.")
        values = torch.cat([part.values for part in parts])
        # A part's weights are scaled by its share of the draws, and the ESS is one over all squared weights' sum.
        squares = torch.stack([(len(part.values) / len(values)) ** 2 / part.ess for part in parts])
        return replace(self, values=values, ess=squares.sum(0).reciprocal())

    def _by_channel(self, limit: Any, absent: float) -> Tensor:
        given = limit if isinstance(limit, Mapping) else dict.fromkeys(self.channels, limit)
        if unknown := [name for name in given if name not in self.channels]:
            raise ValueError(f"There is no channel {unknown[0]!r}. Choose among {self.channels}.")
        return self.values.new_tensor([absent if given.get(name) is None else given[name] for name in self.channels])

    def quantile(self, q: Any) -> Tensor:
        """A quantile `[B, Q, D]`, or `[len(q), B, Q, D]` for several."""
        levels = np.asarray(q.tolist() if isinstance(q, Tensor) else q, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q is {q!r}. Pass levels between 0 and 1.")
        # torch.quantile refuses large arrays.
        return torch.as_tensor(np.quantile(self.values.cpu().numpy(), levels, axis=0), device=self.values.device)

    def to_frame(self) -> pd.DataFrame:
        """One row for each draw, series and time, with the user's ids, time type and column names."""
        present, count = np.arange(self.times.shape[1]) < self.lengths[:, None], len(self.values)
        times = self.axis.decode(np.tile(self.times.cpu().numpy()[present], count))
        rows = self.values.cpu().numpy()[:, present].reshape(-1, len(self.channels))
        names = ("id", "time") if self.panel is None else self.panel.column_names
        data, draws = (
            list(zip(self.channels, rows.T, strict=True)),
            np.repeat(np.arange(count), present.sum()),
        )
        return write_frame(names, self.ids * count, np.tile(self.lengths, count), times, data, draws)

    def plot(
        self,
        series: Any = None,
        *,
        channels: Any = None,
        levels: Any = (0.5, 0.9),
        num_paths: int = 3,
        held_out: Panel | None = None,
    ) -> Any:
        """Bands, the median, a few paths and the observed points: a row a channel, a column a series.

        Args:
            series: An id or a list of ids. Default: the first three.
            channels: A name or a list of names. Default: all.
            levels: The probability inside each band.
            num_paths: How many single draws to show.
            held_out: Observations that the model did not see, to show as crosses.

        Returns:
            The matplotlib figure.
        """
        from .forecast_plot import plot_draws

        return plot_draws(self, series, channels, levels, num_paths, held_out)


def _user_level() -> int:
    """The stack level of the first caller outside this package and torch's decorators."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next((k for k, name in enumerate(modules, 1) if not name.startswith(("pyro_clpf.", "torch."))), 1)


def collect(
    values: Tensor,
    ess: Tensor,
    queries: Queries,
    ids: list,
    channels: list[str],
    axis: TimeAxis,
    panel: Panel | None,
) -> Draws:
    """Check results, blank their padding, and warn of series with a low effective sample size."""
    present = torch.as_tensor(np.arange(values.shape[2]) < queries.lengths[:, None], device=values.device)
    check_finite(torch.where(values.isfinite().all(0).all(-1) | ~present, 0.0, torch.nan), ids, "A draw")
    low = ((ess < min(_LOWEST_ESS, len(values) / 2)) & present).sum(1) > 0.1 * present.sum(1)
    if low.any():
        names = [ids[i] for i in low.nonzero().flatten().tolist()]
        warnings.warn(
            f"The effective sample size is below {_LOWEST_ESS:g} at over a tenth of the times of {len(names)} "
            f"series, such as {names[:5]}, so their intervals may be too narrow. See Draws.ess. Raise "
            "num_particles, train longer, or look for outliers there.",
            LowESSWarning,
            stacklevel=_user_level(),
        )
    times = torch.as_tensor(queries.times, device=values.device)
    return Draws(
        values.masked_fill_(~present[..., None], torch.nan),
        times,
        queries.lengths,
        ids,
        channels,
        axis,
        ess,
        panel,
    )
