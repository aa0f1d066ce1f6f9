"""Text cells to numbers, without guessing."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
_MISSING = {marker.casefold() for marker in MISSING}
_SPACERS = " '’\u00a0\u202f"


@dataclass(frozen=True)
class Parsing:
    """Keyword arguments of `Panel.from_frame` and `read_csv` that settle how cells are read.

    Attributes:
        na_values: More markers of a missing value or covariate, such as `-1` or `["?", "<0.5"]`, or a
            dict of them by column. Empty cells, `NA`, `N/A`, `NaN`, `null` and `.` are always missing.
        decimal: `"."` or `","`. The other one, a space or an apostrophe may group thousands.
        thousands: The thousands separator. It settles `decimal` too.
        dayfirst: Whether `01/02/2024` is 1 February.
        time_format: A `strptime` format, `"number"`, or `"MM:SS"` if `47:30` is not hours and minutes.
        time_unit: `"s"`, `"ms"`, `"us"`, `"ns"` or `"D"`, to read numbers as dates counted from 1970.
        timezone: The zone of dates written without one, and in which results come back.
        categorical: Covariates that are categories although written as numbers.
        channels: Long form: the channels to keep, in order. Default: all, sorted.
    """

    na_values: Any = ()
    decimal: str | None = None
    thousands: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    time_unit: str | None = None
    timezone: Any = None
    categorical: Any = ()
    channels: Any = None

    def markers(self, column: Any) -> list[Any]:
        """The user's missing-value markers for a column."""
        markers = self.na_values
        if isinstance(markers, Mapping):
            return [m for name, own in markers.items() if key(name) == key(column) for m in as_list(own)]
        return as_list(markers)

    def decimal_mark(self) -> str | None:
        """The decimal mark, if the user settled it."""
        if self.decimal not in (None, ".", ",") or (self.decimal and self.decimal == self.thousands):
            raise ValueError(f"decimal is {self.decimal!r}. Pass '.' or ',', and another mark for thousands.")
        return self.decimal or {".": ",", ",": "."}.get(self.thousands or "")


def as_list(names: Any) -> list[Any]:
    """One item or several, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str) or not hasattr(names, "__iter__") else list(names)


def key(name: Any) -> str:
    """A column name without regard to case or stray spaces."""
    return " ".join(str(name).replace("\ufeff", "").split()).casefold()


def is_text(column: pd.Series) -> bool:
    """Whether a column's cells need parsing."""
    return bool(column.dtype.kind in "OUST" and not isinstance(column.dtype, pd.PeriodDtype))


def distinct_text(column: pd.Series, markers: list[Any]) -> tuple[np.ndarray, list[str | None]]:
    """A column as codes into its distinct, trimmed cells. Missing cells are None."""
    codes, cells = pd.factorize(column)
    missing = _MISSING | {str(marker).strip().casefold() for marker in markers}
    trimmed = (str(cell).strip() for cell in cells.tolist())
    return codes, [*(None if cell.casefold() in missing else cell for cell in trimmed), None]


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[" + ("," if decimal == "." else ".") + _SPACERS + "]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    return re.compile(rf"[-+−]?(({whole}({point}\d*)?|{point}\d+)(e[-+−]?\d+)?|inf(inity)?)", re.I)


_NUMBER = {mark: _pattern(mark) for mark in ".,"}
_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACERS),
    ",": str.maketrans("−,", "-.", "." + _SPACERS),
}


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether a cell is a number under any of these decimal marks."""
    return any(_NUMBER[mark].fullmatch(cell) for mark in marks)


def find_decimal(columns: Mapping[Any, pd.Series], parsing: Parsing, trust_point: bool = True) -> str:
    """The decimal mark that the cells of all these columns point to.

    `trust_point` says that `1.234` is a fraction when no cell settles it.
    """
    if mark := parsing.decimal_mark():
        return mark
    votes, unsettled = {".": 0, ",": 0}, None
    for name, column in columns.items():
        if not is_text(column):
            continue
        for cell in distinct_text(column, parsing.markers(name))[1]:
            if cell is None or ("." not in cell and "," not in cell):
                continue
            point, comma = is_number(cell, "."), is_number(cell, ",")
            if point != comma:
                votes["." if point else ","] += 1
                if max(votes.values()) >= 1000:
                    break
            elif point and ("," in cell or not trust_point):
                unsettled = unsettled or (name, cell)
    if unsettled and not any(votes.values()):
        raise ValueError(
            f"Column {unsettled[0]!r} has the cell {unsettled[1]!r}, which may hold a decimal mark or a "
            "thousands separator, and no other cell settles it. Pass decimal=',' or decimal='.'."
        )
    return "," if votes[","] > votes["."] else "."


def to_numbers(column: pd.Series, name: Any, decimal: str, markers: list[Any]) -> np.ndarray:
    """A column as float64, with NaN for missing cells."""
    if is_text(column):
        # Cells that already are numbers have no decimal mark to interpret.
        if column.dtype == object and decimal == ",":
            column = column.map(lambda v: str(v).replace(".", ",") if isinstance(v, float) else v)
        codes, cells = distinct_text(column, markers)
        parsed = np.full(len(cells), np.nan)
        for code, cell in enumerate(cells):
            if cell is None:
                continue
            if not is_number(cell, decimal):
                raise ValueError(
                    f"Row {column.index[np.argmax(codes == code)]} of column {name!r} holds {cell!r}, which "
                    f"is not a number with the decimal mark {decimal!r}. Correct it, or list it in "
                    "na_values to treat it as missing."
                )
            parsed[code] = float(cell.translate(_PLAIN[decimal]))
        numbers = parsed[codes]
    elif column.dtype.kind in "fiub":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        raise ValueError(f"Column {name!r} holds {column.dtype}, not numbers. Convert it to numbers.")
    numeric = [float(str(m).translate(_PLAIN["."])) for m in markers if is_number(str(m), ".")]
    return np.where(np.isin(numbers, numeric), np.nan, numbers) if numeric else numbers


def to_covariate(column: pd.Series, name: Any, decimal: str, parsing: Parsing) -> np.ndarray:
    """A column as float64 if it holds numbers, and otherwise as text with None for missing cells."""
    markers = parsing.markers(name)
    forced = key(name) in map(key, as_list(parsing.categorical)) or isinstance(column.dtype, pd.CategoricalDtype)
    if not forced and not is_text(column) and column.dtype.kind != "b":
        return to_numbers(column, name, decimal, markers)
    codes, cells = distinct_text(column, markers)
    if column.dtype.kind == "f":  # a missing cell turns the codes 1, 2 into 1.0, 2.0
        cells = [cell and cell.removesuffix(".0") for cell in cells]
    numeric = [is_number(cell) for cell in cells if cell is not None]
    if forced or sum(numeric) <= len(numeric) / 2:
        return np.array(cells, dtype=object)[codes]
    try:
        return to_numbers(column, name, decimal, markers)
    except ValueError as error:
        raise ValueError(f"{error} If it holds categories, pass categorical=[{name!r}].") from None
