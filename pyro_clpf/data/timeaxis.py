"""The user's time type, and its conversion to and from float64."""

from __future__ import annotations

import contextlib
import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

_SECOND = pd.Timedelta(seconds=1)


def plain_column(column: pd.Series) -> pd.Series:
    """The column without an Arrow or nullable type."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        column = pd.Series(column.array.__arrow_array__().to_pandas().array, column.index)
        return column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column
    if not isinstance(dtype, np.dtype) and dtype.kind in "fiub" and not column.hasnans:
        return column.astype(dtype.numpy_dtype) if hasattr(dtype, "numpy_dtype") else column
    return column


def to_pandas(table: Any) -> Any:
    """A polars frame or an Arrow table as a pandas frame. Anything else stays as it is."""
    if type(table).__module__.startswith("polars") and hasattr(table, "collect"):
        table = table.collect()
    try:
        return table.to_pandas() if hasattr(table, "to_pandas") else table
    except ImportError as error:
        raise ImportError(f"Reading a {type(table).__name__} needs pyarrow: pip install pyarrow") from error


def to_floats(array: Any) -> np.ndarray:
    """Anything array-like as float64, with NaN for None and `pd.NA`."""
    array = to_numpy(array)
    return (np.where(pd.isna(array), np.nan, array) if array.dtype == object else array).astype(float)


def _seconds(index: pd.Index) -> np.ndarray:
    """NumPy keeps the index' own resolution. Nanoseconds would overflow outside the years 1677 to 2262."""
    array = index.to_numpy()
    return array.view(array.dtype.str.replace("M", "m")) / np.timedelta64(1, "s")


def to_numpy(array: Any) -> np.ndarray:
    """A tensor on any device, or anything array-like, as a NumPy array. Masked cells become NaN."""
    if isinstance(array, torch.Tensor):
        return (array.float() if array.dtype == torch.bfloat16 else array).detach().cpu().numpy()
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(float), np.nan)
    return np.asarray(array)


def is_nested(times: Any) -> bool:
    """Whether `times` holds one array for each series, rather than single times."""
    if hasattr(times, "ndim") and times.ndim != 1:
        return bool(times.ndim > 1)
    return hasattr(times, "__len__") and len(times) > 0 and np.ndim(next(iter(times))) > 0


@dataclass(frozen=True)
class TimeAxis:
    """How times are written. Dates count seconds since 1970 (UTC, if zoned), and durations seconds.

    Attributes:
        kind: `"number"`, `"date"`, `"zoned date"` or `"duration"`.
        dtype: The pandas type in which results are handed back.
    """

    kind: str = "number"
    dtype: Any = None

    @classmethod
    def read(cls, times: Any) -> tuple[TimeAxis, np.ndarray]:
        """The axis of a 1-D array of times, and the times as float64."""
        times = to_pandas(times)
        if isinstance(times, (pd.Index, pd.Series)):
            times = plain_column(pd.Series(times))
        else:
            times = to_numpy(times)
            if times.ndim != 1:
                raise ValueError(f"Times have shape {times.shape}. Pass a 1-D array for each series.")
            if times.dtype.kind in "fiu":
                return cls("number", times.dtype if times.dtype.kind == "i" else None), times.astype(float)
        index = pd.Index(times)
        if isinstance(index, pd.CategoricalIndex):
            index = pd.Index(np.asarray(index))
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if index.dtype == object:
            index = _from_objects(index)
        if isinstance(index, pd.DatetimeIndex):
            if index.tz is None:
                return cls("date", index.dtype), _seconds(index)
            return cls("zoned date", index.dtype), _seconds(index.tz_convert(None))
        if isinstance(index, pd.TimedeltaIndex):
            return cls("duration", index.dtype), _seconds(index)
        if index.dtype.kind not in "fiu" and len(index):
            raise ValueError(
                f"Times such as {index[0]!r} are not numbers, dates or durations. Convert them first, "
                "for example with pandas.to_datetime."
            )
        whole = np.dtype("int64") if index.dtype.kind in "iu" else None
        return cls("number", whole), index.to_numpy(dtype=float, na_value=np.nan, copy=True)

    def encode(self, times: Any) -> np.ndarray:
        """Times of this axis' type as float64. Plain numbers pass through, as in `Panel.times`."""
        if self.kind != "number" and len(times) and isinstance(next(iter(times)), str):
            times = [(pd.Timedelta if self.kind == "duration" else pd.Timestamp)(time) for time in times]
        axis, numbers = TimeAxis.read(times)
        if axis.kind not in ("number", self.kind):
            raise ValueError(f"Got a {axis.kind} where the data's times are {self.kind}s. Use the same type.")
        return numbers

    def span(self, value: Any, name: str) -> float:
        """A positive length of time, given as a number or a duration, in this axis' unit."""
        if isinstance(value, (str, datetime.timedelta, np.timedelta64)):
            if self.kind == "number":
                raise ValueError(f"{name} is {value!r}, but the data's times are numbers. Pass a number.")
            value = pd.Timedelta(value) / _SECOND
        if not 0 < float(value) < np.inf:
            raise ValueError(f"{name} is {value!r}. Pass a positive, finite length of time.")
        return float(value)

    def decode(self, numbers: np.ndarray) -> pd.Index:
        """Float64 times in the user's type. Dates and durations are rounded to the microsecond."""
        if self.kind == "number":
            whole = self.dtype is not None and bool((numbers == np.round(numbers)).all())
            return pd.Index(numbers.astype(np.int64) if whole else numbers)
        seconds = np.floor(numbers)
        micro = seconds.astype(np.int64) * 10**6 + np.round((numbers - seconds) * 1e6).astype(np.int64)
        index = pd.Index(micro.astype("m8[us]" if self.kind == "duration" else "M8[us]"))
        if self.kind == "zoned date":
            index = index.tz_localize("UTC").tz_convert(getattr(self.dtype, "tz", "UTC"))
        with contextlib.suppress(pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            if self.dtype is not None and (index.astype(self.dtype) == index).all():
                return index.astype(self.dtype)
        return index

    @property
    def zone(self) -> str | None:
        """The name of the zone of zoned dates, or their fixed offset."""
        zone = getattr(self.dtype, "tz", None)
        if zone is None:
            return None
        name = getattr(zone, "key", None) or getattr(zone, "zone", None)
        if name is None and zone.utcoffset(None) is None:  # dateutil knows its zones by their files
            return f"dateutil/{zone._filename.rpartition('zoneinfo/')[2]}" if hasattr(zone, "_filename") else None
        return name or str(datetime.timezone(zone.utcoffset(None)))

    def show(self, number: float) -> str:
        """One time, for a message."""
        return str(self.decode(np.array([number]))[0])


def _from_objects(index: pd.Index) -> pd.Index:
    kind = pd.api.types.infer_dtype(index, skipna=True)
    if kind in ("date", "datetime", "datetime64"):
        zones = {getattr(time, "tzinfo", None) for time in index.dropna()}
        if None in zones and len(zones) > 1:
            raise ValueError("Some times have a time zone and some have none. Give all of them one.")
        if zones == {None} and not any(isinstance(time, pd.Timestamp) or pd.isna(time) for time in index):
            return pd.DatetimeIndex(index.to_numpy().astype("M8[us]"))
        return pd.to_datetime(index, utc=len(zones) > 1)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(index)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return pd.to_numeric(index)
    return index
