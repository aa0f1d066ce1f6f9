"""A time column to numbers, dates or durations, without guessing."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import Parsing, distinct_text, is_number, is_text, to_numbers

_CLOCK = re.compile(r"([-+]?)(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?")
_DURATION = re.compile(r"-?\d+ days?\b.*|P(\d+[WD])*(T[\d.HMS]+)?|[\d.]+ ?(d|h|min|s|ms)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?((?:[T ].*)?)")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2}),?((?:[T ].*)?)")
_NAMED_MONTH = re.compile(r"(?=.*\b\d{4}\b).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*", re.I)
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$")


def parse_times(column: pd.Series, name: Any, decimal: str, parsing: Parsing) -> pd.Series:
    """The column with a numeric, date or duration type. Missing cells stay missing."""
    pattern = parsing.time_format or ""
    if is_text(column) and pd.api.types.infer_dtype(column, skipna=True) in ("string", "categorical"):
        column = _parse_text(column, name, decimal, parsing)
    elif "%" in pattern and column.dtype.kind in "fiu":
        column = _parse_text(column.astype("Int64").astype("string"), name, decimal, parsing)
    if column.dtype.kind in "fiu":
        if parsing.time_unit:
            column = pd.to_datetime(column, unit=parsing.time_unit, utc=parsing.timezone is not None)
        elif not pattern:
            _refuse_compact_dates(column, name)
    if parsing.timezone is None:
        return column
    if column.dtype.kind != "M":
        raise ValueError(f"timezone is set, but column {name!r} holds no dates. For epochs, pass time_unit.")
    if column.dt.tz is not None:
        return column.dt.tz_convert(parsing.timezone)
    zoned = column.dt.tz_localize(parsing.timezone, ambiguous="NaT", nonexistent="NaT")
    lost = (zoned.isna() & column.notna()).to_numpy()
    if lost.any():
        raise ValueError(
            f"Row {column.index[lost.argmax()]} of column {name!r} holds {column.iloc[lost.argmax()]}, which "
            f"a daylight-saving change skips or repeats in timezone={parsing.timezone!r}. Write the times "
            "with their offsets, such as +02:00."
        )
    return zoned


def combine_date_parts(parts: list[np.ndarray]) -> pd.Series:
    """Dates from year, month, day and optionally hour, minute and second."""
    units = ("year", "month", "day", "hour", "minute", "second")
    if not 3 <= len(parts) <= len(units):
        raise ValueError(f"time lists {len(parts)} columns. Name one, or at least year, month and day.")
    return pd.to_datetime(pd.DataFrame(dict(zip(units, parts, strict=False))))


def _refuse_compact_dates(column: pd.Series, name: Any) -> None:
    if column.isna().any() or not 19000101 <= column.min() <= column.max() <= 21001231 or (column % 1).any():
        return
    cells = column.drop_duplicates().astype("int64").astype(str)
    if pd.to_datetime(cells, format="%Y%m%d", errors="coerce").notna().all():
        raise ValueError(
            f"Column {name!r} holds numbers such as {cells.iloc[0]} that all read as dates too. "
            "Pass time_format='%Y%m%d' or time_format='number'."
        )


def _parse_text(column: pd.Series, name: Any, decimal: str, parsing: Parsing) -> pd.Series:
    pattern = parsing.time_format or ""
    codes, distinct = distinct_text(column, [])
    known = [code for code, cell in enumerate(distinct) if cell is not None]
    cells = [cell for cell in distinct if cell is not None]
    if not cells or pattern == "number" or ("%" not in pattern and is_number(cells[0])):
        numbers = pd.Series(to_numbers(column, name, decimal, []), index=column.index)
        return numbers.astype("int64") if all(c.isdigit() for c in cells) and numbers.notna().all() else numbers
    if "%" in pattern:
        parsed = pd.to_datetime(cells, format=pattern, errors="coerce", utc="%z" in pattern)
    elif _CLOCK.fullmatch(cells[0]):
        parsed = pd.to_timedelta([_clock_seconds(cell, pattern == "MM:SS") for cell in cells], unit="s")
    elif _DURATION.fullmatch(cells[0]):
        parsed = pd.to_timedelta([c if _DURATION.fullmatch(c) else None for c in cells], errors="coerce")
    elif _YEAR_LAST.fullmatch(cells[0]):
        parsed = _day_and_month(cells, name, parsing.dayfirst)
    else:
        parsed = _dates([c if _YEAR_FIRST.fullmatch(c) or _NAMED_MONTH.fullmatch(c) else "" for c in cells], name)
    if parsed.isna().any():
        bad = int(parsed.isna().argmax())
        raise ValueError(
            f"Row {column.index[np.argmax(codes == known[bad])]} of column {name!r} holds {cells[bad]!r}, "
            "which is not a time in the column's format. Correct it, or pass time_format or dayfirst."
        )
    lookup = np.full(len(distinct), -1)
    lookup[known] = np.arange(len(known))
    return pd.Series(parsed.array.take(lookup[codes], allow_fill=True), index=column.index)


def _clock_seconds(cell: str, minutes_first: bool) -> float:
    match = _CLOCK.fullmatch(cell)
    if not match:
        return np.nan
    sign, first, second, third, fraction = match.groups()
    total = (int(first) * 60 + int(second)) * 60 + int(third) if third else int(first) * 60 + int(second)
    seconds = total + float(f"0.{fraction or 0}")
    return (-1 if sign == "-" else 1) * (seconds if third or minutes_first else 60 * seconds)


def _dates(cells: list[str], name: Any) -> pd.DatetimeIndex:
    offsets = {match and match.group(1) for match in map(_OFFSET.search, filter(None, cells))}
    if None in offsets and len(offsets) > 1:
        raise ValueError(f"Column {name!r} has times with and without a time zone. Give all of them one.")
    parsed = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=len(offsets) > 1)
    if parsed.isna().any():  # AM and PM, or month names; pandas would swap an impossible month with the day
        valid = [c if not (m := _YEAR_FIRST.fullmatch(c)) or int(m.group(2)) <= 12 else "" for c in cells]
        parsed = pd.to_datetime(valid, format="mixed", errors="coerce", utc=len(offsets) > 1)
    return parsed


def _day_and_month(cells: list[str], name: Any, dayfirst: bool | None) -> pd.DatetimeIndex:
    parts = [match.groups() if (match := _YEAR_LAST.fullmatch(cell)) else None for cell in cells]
    if dayfirst is None and any(part and len(part[2]) == 2 for part in parts):
        raise ValueError(
            f"Column {name!r} has dates such as {cells[0]!r} with a two-digit year, so their order is "
            "unknown. Pass dayfirst=True or dayfirst=False if the year is last, or time_format."
        )

    def read(day: int) -> pd.DatetimeIndex:
        def iso(part: tuple[str, ...]) -> str:
            century = "" if len(part[2]) == 4 else "19" if int(part[2]) >= 69 else "20"
            return f"{century}{part[2]}-{part[1 - day]:0>2}-{part[day]:0>2}{part[3]}"

        return _dates([iso(part) if part else "" for part in parts], name)

    if dayfirst is not None:
        return read(0 if dayfirst else 1)
    day_first, month_first = read(0), read(1)
    if day_first.notna().all() and month_first.notna().all() and not day_first.equals(month_first):
        raise ValueError(
            f"Column {name!r} has dates such as {cells[int((day_first != month_first).argmax())]!r} that fit "
            "both day-first and month-first order. Pass dayfirst=True or dayfirst=False."
        )
    return day_first if day_first.isna().sum() <= month_first.isna().sum() else month_first
