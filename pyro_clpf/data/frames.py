"""Tables to the parts of a panel, and back."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import arrays
from .cells import Parsing, as_list, find_decimal, is_text, key, to_covariate, to_numbers
from .dates import combine_date_parts, parse_times
from .timeaxis import TimeAxis

_DUPLICATES = ("error", "mean", "first", "last")


def find_column(columns: Iterable[Any], name: Any) -> int:
    """The position of a column: the exact name if it exists, and else regardless of case and spaces."""
    names = list(columns)
    found = [i for i, column in enumerate(names) if column == name]
    found = found or [i for i, column in enumerate(names) if key(column) == key(name)]
    if not found:
        raise ValueError(f"There is no column {name!r}. Choose among {names}.")
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are called {name!r}. Rename all but one.")
    return found[0]


def read_frame(
    frame: pd.DataFrame,
    id: Any,
    time: Any,
    values: Any,
    covariates: Any,
    channel: Any,
    duplicates: str,
    options: dict[str, Any],
) -> tuple[Any, ...]:
    """The arguments of `Panel.from_frame` as the checked, sorted and merged parts of a panel."""
    parsing = Parsing(**options)
    clock, channels, statics = as_list(time), as_list(values), as_list(covariates)
    if duplicates not in _DUPLICATES:
        raise ValueError(f"duplicates is {duplicates!r}. Choose among {_DUPLICATES}.")
    if channel is not None and len(channels) != 1:
        raise ValueError(f"With channel={channel!r}, values must name one column, but it is {values!r}.")
    if channel is None and parsing.channels is not None:
        raise ValueError("channels selects from a long table. Pass channel too, or list columns in values.")
    names = [*as_list(id), *clock, *channels, *statics, *as_list(channel)]
    if len(set(names)) < len(names):
        raise ValueError(f"A column is named twice in {names}. Give each column one role.")
    table = _columns(frame, names)
    if channel is not None and parsing.channels is not None:
        wanted = _trimmed(table[channel]).isin(as_list(parsing.channels)).to_numpy()
        table = {name: column[wanted] for name, column in table.items()}
    if not channels or len(table[names[0]]) == 0:
        raise ValueError(arrays.EMPTY)

    decimal = find_decimal({name: table[name] for name in [*clock, *channels, *statics]}, parsing)
    series, ids = (np.zeros(len(table[names[0]]), int), [0]) if id is None else _labels(table[id], id)
    if len(clock) == 1:
        time, column = clock[0], table[clock[0]]
    else:
        time, column = "time", combine_date_parts([to_numbers(table[n], n, decimal, []) for n in clock])
    axis, times = TimeAxis.read(parse_times(column, time, decimal, parsing))
    if np.isnan(times).any():
        row = int(np.isnan(times).argmax())
        raise ValueError(
            f"Row {column.index[row]} (series {ids[series[row]]!r}) has a missing (NaN) time in column "
            f"{time!r}. Fill it in, or drop that row."
        )
    cells = np.stack([to_numbers(table[n], n, decimal, parsing.markers(n)) for n in channels], 1)
    arrays.check_finite(series, times, cells, ids, channels)
    codes = None
    if channel is not None:
        codes, channels = _labels(table[channel], channel, "pass channels=[...] to keep only those")
        if parsing.channels is not None:
            order = arrays.labels(as_list(parsing.channels), as_list(parsing.channels), "channels")
            codes, channels = np.array([order.index(name) for name in channels])[codes], order
    static = {
        str(name): _per_series(to_covariate(table[name], name, decimal, parsing), name, series, ids) for name in statics
    }
    series, times, cells = _merge(series, times, cells, codes, duplicates, ids, channels, axis)
    lengths, static = np.bincount(series), arrays.covariate_columns(static, ids)
    return axis, times, cells, lengths, ids, channels, static, ("id" if id is None else id, time)


def _columns(frame: pd.DataFrame, names: list[Any]) -> dict[Any, pd.Series]:
    """The named columns, without the rows that are empty in all of them."""
    if any(name in names and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    table = {name: frame.iloc[:, find_column(frame.columns, name)] for name in names}
    empty = np.arange(len(frame))
    for column in sorted(table.values(), key=is_text):
        cells = column.iloc[empty]
        empty = empty[(cells.isna() | (_trimmed(cells) == "") if is_text(cells) else cells.isna()).to_numpy(bool)]
    if len(empty) == 0:
        return table
    return {name: column.iloc[np.delete(np.arange(len(frame)), empty)] for name, column in table.items()}


def _trim(cells: Iterable[Any]) -> np.ndarray:
    return np.fromiter((cell.strip() if isinstance(cell, str) else cell for cell in cells), dtype=object)


def _trimmed(column: pd.Series) -> pd.Series:
    codes, cells = pd.factorize(column)
    return pd.Series(_trim([*cells.tolist(), None])[codes], index=column.index, dtype=object)


def _labels(column: pd.Series, name: Any, remedy: str = "drop that row") -> tuple[np.ndarray, list[Any]]:
    """A column of ids or channel names as codes into its sorted distinct cells."""
    codes, distinct = pd.factorize(column)
    cells = _trim(distinct.tolist()).tolist()
    blank = np.array([*(cell == "" for cell in cells), True])[codes]
    if blank.any():
        raise ValueError(
            f"Row {column.index[blank.argmax()]} has no entry in column {name!r}. Fill it in, or {remedy}."
        )
    labels = list(dict.fromkeys(cells))
    with contextlib.suppress(TypeError):  # labels of mixed types stay in order of appearance
        labels = sorted(labels)
    rank = {label: i for i, label in enumerate(labels)}
    return np.array([rank[cell] for cell in cells])[codes], labels


def _per_series(column: np.ndarray, name: Any, series: np.ndarray, ids: list[Any]) -> np.ndarray:
    known = ~pd.isna(column)
    result = np.full(len(ids), None if column.dtype == object else np.nan, dtype=column.dtype)
    result[series[known]] = column[known]
    changed = known & (result[series] != column)
    if changed.any():
        row = changed.argmax()
        raise ValueError(
            f"Covariate {name!r} changes within series {ids[series[row]]!r}, from {column[row]} to "
            f"{result[series[row]]}. Keep one value per series, or list the column in values."
        )
    return result


def _merge(
    series: np.ndarray,
    times: np.ndarray,
    cells: np.ndarray,
    codes: np.ndarray | None,
    duplicates: str,
    ids: list[Any],
    channels: list[Any],
    axis: TimeAxis,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort rows, and make one row of those that share a series and a time."""
    order = arrays.sort_rows(series, times)
    series, times, cells = series[order], times[order], cells[order]
    new = np.r_[True, (np.diff(series) != 0) | (np.diff(times) != 0)]
    if codes is None and new.all():
        return series, times, cells
    row, column = np.nonzero(~np.isnan(cells))
    found = cells[row, column]
    slot = (np.cumsum(new) - 1)[row] * len(channels) + (column if codes is None else codes[order][row])
    series, times = series[new], times[new]
    counts = np.bincount(slot, minlength=len(times) * len(channels))
    if duplicates == "error" and counts.max() > 1:
        stamp, which = divmod(int((counts > 1).argmax()), len(channels))
        raise ValueError(
            f"Series {ids[series[stamp]]!r} repeats the time {axis.show(times[stamp])} in channel "
            f"{channels[which]!r}. Pass duplicates='mean', 'first' or 'last'."
        )
    merged = np.full(len(counts), np.nan)
    if duplicates in ("first", "last"):
        direction = 1 if duplicates == "first" else -1
        slots, first = np.unique(slot[::direction], return_index=True)
        merged[slots] = found[::direction][first]
    else:
        np.divide(np.bincount(slot, found, len(counts)), counts, out=merged, where=counts > 0)
    return series, times, merged.reshape(len(times), len(channels))


def write_frame(
    names: tuple[Any, Any],
    ids: Sequence[Any],
    lengths: np.ndarray,
    times: pd.Index,
    data: Sequence[tuple[str, np.ndarray]],
    draws: np.ndarray | None = None,
) -> pd.DataFrame:
    """A wide table. The draw, id and time columns get a trailing `_` if the data use their name."""
    keys = [] if draws is None else [("draw", draws)]
    keys += [(names[0], pd.Index(ids, tupleize_cols=False).repeat(lengths)), (names[1], times)]
    taken, columns = {name for name, _ in data}, {}
    if len(taken) < len(data):
        raise ValueError("A covariate has the name of a channel. Rename one of them.")
    for name, column in keys:
        while name in taken or name in columns:
            name = f"{name}_"
        columns[name] = column
    return pd.DataFrame({**columns, **dict(data)})
