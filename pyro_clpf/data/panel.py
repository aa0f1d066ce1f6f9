"""Many series, each with its own times."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..randomness import resolve_seed
from ..sizes import check_counts, check_values
from . import arrays
from .batching import shuffled_batches
from .frames import read_frame, write_frame
from .timeaxis import TimeAxis, to_numpy


class Panel:
    """Many series, each with its own times. NaN means "not observed", per channel.

    Treat a panel as read-only: to change data, build a new one.

    Args:
        times: A list of 1-D arrays, `[B, N]`, or one shared `[N]`; numbers, dates or durations. In
            `[B, N]`, trailing rows without values whose time is NaN or repeats are padding.
        values: A list of `[n, D]` arrays, or `[B, N, D]`. NumPy or torch.
        ids: A unique label for each series. Default: 0, 1, ...
        channels: A name for each channel. Default: `"x0"`, `"x1"`, ...
        covariates: One row for each series: a frame, a dict of columns, or `[B, C]`. Numbers are numeric
            and anything else is categorical.

    Attributes:
        ids: The series' labels.
        channels: The channels' names.
        lengths: The number of time stamps of each series, `[B]`.

    Examples:
        >>> panel = Panel([[0.0, 1.5], [2.0]], [[[1.0], [2.0]], [[3.0]]], ids=["a", "b"])
        >>> len(panel), panel.num_observations, tuple(panel.values.shape)
        (2, 3, (2, 2, 1))
    """

    checked_for: Any = None
    """A weak reference to the configuration that these series were last found to suit."""

    def __init__(
        self, times: Any, values: Any, *, ids: Any = None, channels: Any = None, covariates: Any = None
    ) -> None:
        axis, stamps, rows, lengths, names = arrays.flatten(times, values, ids)
        if rows.shape[1] == 0:
            raise ValueError(arrays.EMPTY)
        channels = arrays.labels(channels, [f"x{d}" for d in range(rows.shape[1])], "channels")
        series = np.repeat(np.arange(len(names)), lengths)
        arrays.check_finite(series, stamps, rows, names, channels)
        order = arrays.sort_rows(series, stamps)
        stamps, rows = stamps[order], rows[order]
        repeated = np.flatnonzero((np.diff(stamps) == 0) & (np.diff(series) == 0))
        if len(repeated):
            raise ValueError(
                f"Series {names[series[repeated[0]]]!r} repeats the time {axis.show(stamps[repeated[0]])}. "
                "Merge those rows, or use Panel.from_frame with duplicates='mean', 'first' or 'last'."
            )
        self._set(axis, stamps, rows, lengths, names, channels, arrays.covariate_columns(covariates, names))

    def _set(
        self,
        axis: TimeAxis,
        times: np.ndarray,
        values: np.ndarray,
        lengths: np.ndarray,
        ids: list[Any],
        channels: list[Any],
        covariates: dict[str, np.ndarray],
        names: tuple[Any, Any] = ("id", "time"),
    ) -> None:
        # Rows lie end to end on the host, so one long series does not pad all the others.
        self.axis, self.flat_times, self.flat_values, self.lengths = axis, times, values, lengths
        self.ids, self.channels, self.covariate_columns = ids, [str(c) for c in channels], covariates
        self.column_names = names
        self.device = torch.device("cpu")

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        id: Any,
        time: Any,
        values: Any,
        covariates: Any = (),
        channel: Any = None,
        duplicates: str = "error",
        **parsing: Any,
    ) -> Panel:
        """Build a panel from a wide or a long table. Series are ordered by id, and rows by time.

        Args:
            frame: The table. Column names match regardless of letter case and surrounding spaces.
            id: The column that tells series apart, or None for one series.
            time: The column of numbers, dates or durations; or the columns of year, month, day and
                optionally hour, minute and second, in that order.
            values: Wide form: the columns that are channels. Long form: the one column of values.
            covariates: Columns with one value per series, numeric or categorical.
            channel: Long form: the column that names each row's channel.
            duplicates: What to do with two values of one channel at one time: `"error"`, `"mean"`,
                `"first"` or `"last"`. Rows at one time that hold different channels always merge.
            **parsing: The fields of [`Parsing`][pyro_clpf.data.cells.Parsing], such as `na_values`.
        """
        panel = cls.__new__(cls)
        panel._set(*read_frame(frame, id, time, values, covariates, channel, duplicates, parsing))
        return panel

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Panel({len(self)} series, {self.num_observations} observations, channels={self.channels})"

    def __getstate__(self) -> dict[str, Any]:
        derived = ("times", "values", "cache", "first_rows", "checked_for")
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __getitem__(self, index: Any) -> Panel:
        """The series at a position, a slice, an integer array or a boolean mask."""
        if not isinstance(index, slice):
            index = np.atleast_1d(to_numpy(index))
            if index.size and (index.ndim != 1 or index.dtype.kind not in "iub"):
                raise TypeError("Index a panel by position. For an id, use panel[panel.ids.index(id)].")
            index = index if index.size else slice(0)
        chosen = np.arange(len(self))[index]
        if len(chosen) == 0:
            raise ValueError("The selection is empty. Select at least one series.")
        lengths = self.lengths[chosen]
        rows = np.repeat(self.first_rows[chosen], lengths) + arrays.positions(lengths)
        return self._derive(
            flat_times=self.flat_times[rows],
            flat_values=self.flat_values[rows],
            lengths=lengths,
            checked_for=self.checked_for,
            ids=[self.ids[i] for i in chosen],
            covariate_columns={name: column[chosen] for name, column in self.covariate_columns.items()},
        )

    def _derive(self, **changes: Any) -> Panel:
        panel = copy.copy(self)
        vars(panel).update(changes)
        return panel

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """Where models keep what they derive from this panel, such as its solver grid."""
        return {}

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Where each series begins in `flat_times` and `flat_values`, `[B]`."""
        return np.cumsum(self.lengths) - self.lengths

    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        """`times` and `values` as NumPy arrays on the host."""
        shape = (len(self), int(self.lengths.max()), len(self.channels))
        check_values("Work on batches or windows", series=shape[0], times=shape[1], channels=shape[2])
        values = np.full(shape, np.nan)
        values[np.arange(shape[1]) < self.lengths[:, None]] = self.flat_values
        return arrays.pad_times(self.flat_times, self.lengths), values

    @cached_property
    def times(self) -> Tensor:
        """Float64 `[B, N]`, padded with each series' last time. Dates and durations count seconds."""
        return torch.as_tensor(arrays.pad_times(self.flat_times, self.lengths), device=self.device)

    @cached_property
    def values(self) -> Tensor:
        """Float64 `[B, N, D]` in the user's units, padded with NaN."""
        return torch.as_tensor(self.padded()[1], device=self.device)

    @property
    def covariates(self) -> pd.DataFrame:
        """One row for each series, indexed by id."""
        return pd.DataFrame(self.covariate_columns, index=self.ids)

    @property
    def num_observations(self) -> int:
        """The number of time stamps with any value, over all series."""
        return int((~np.isnan(self.flat_values)).any(1).sum())

    @property
    def num_values(self) -> int:
        """The number of observed values, over all series and channels."""
        return int((~np.isnan(self.flat_values)).sum())

    def split(self, *fractions: float, seed: int | None = None) -> tuple[Panel, ...]:
        """Deal whole series at random into parts. The fractions add up to 1, and no part is empty."""
        shares = np.array(fractions, dtype=float)
        if not ((shares > 0).all() and np.isclose(shares.sum(), 1)):
            raise ValueError(f"The fractions are {fractions}. Pass positive fractions that add up to 1.")
        if len(self) < len(shares):
            raise ValueError(
                f"{len(self)} series cannot fill {len(shares)} parts. Cut them up first with Panel.windows."
            )
        counts = np.diff(np.round(np.cumsum(shares / shares.sum()) * len(self)).astype(int), prepend=0)
        for part in np.flatnonzero(counts == 0):
            counts[np.argmax(counts)] -= 1
            counts[part] = 1
        order = np.random.default_rng(resolve_seed(seed)).permutation(len(self))
        return tuple(self[np.sort(part)] for part in np.split(order, np.cumsum(counts)[:-1]))

    def batches(self, size: int, seed: int | None = None) -> Iterator[Panel]:
        """One pass over the series, in shuffled batches of similar length."""
        check_counts(size=size)
        rng = np.random.default_rng(resolve_seed(seed))
        return (self[batch] for batch in shuffled_batches(self.lengths, size, rng))

    def windows(self, span: Any) -> Panel:
        """Cut each series into pieces of length `span`, with ids such as `"a:0"`. Times stay as they are."""
        series = np.repeat(np.arange(len(self)), self.lengths)
        elapsed = self.flat_times - self.flat_times[self.first_rows][series]
        window = np.floor(elapsed / self.axis.span(span, "span") + 1e-9).astype(np.int64)
        first = np.flatnonzero((np.diff(series, prepend=-1) != 0) | (np.diff(window, prepend=-1) != 0))
        return self._derive(
            lengths=np.diff(first, append=len(series)),
            ids=[f"{self.ids[series[row]]}:{window[row]}" for row in first],
            covariate_columns={name: col[series[first]] for name, col in self.covariate_columns.items()},
        )

    def select_rows(self, keep: Any) -> Panel:
        """The time stamps where the boolean `[B, N]` array `keep` is true, such as `panel.times < 36`."""
        mask, present = to_numpy(keep), np.arange(self.lengths.max()) < self.lengths[:, None]
        if mask.shape != present.shape or mask.dtype != bool:
            raise ValueError(f"keep is {mask.dtype} {mask.shape}. Pass booleans of shape {present.shape}.")
        lengths = (mask & present).sum(1)
        if not lengths.all():
            raise ValueError(f"Series {self.ids[int(lengths.argmin())]!r} keeps no row. Leave it out first.")
        rows = mask[present]
        return self._derive(flat_times=self.flat_times[rows], flat_values=self.flat_values[rows], lengths=lengths)

    def jittered(self, widths: Sequence[float] | np.ndarray, rng: np.random.Generator) -> Panel:
        """A copy with uniform noise of each channel's width added, which undoes rounding."""
        noise = (rng.random(self.flat_values.shape) - 0.5) * widths
        return self._derive(flat_values=self.flat_values + noise)

    def to_frame(self) -> pd.DataFrame:
        """A wide table with the user's ids, time type and column names."""
        data = [*zip(self.channels, self.flat_values.T, strict=True)]
        data += [(name, np.repeat(col, self.lengths)) for name, col in self.covariate_columns.items()]
        return write_frame(self.column_names, self.ids, self.lengths, self.axis.decode(self.flat_times), data)

    def to(self, device: torch.device | str) -> Panel:
        """A panel whose `times` and `values` are on `device`."""
        return self._derive(device=torch.device(device))
