"""Delimited text files, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .cells import MISSING, Parsing, as_list, find_decimal, is_text, key
from .decoding import read_text
from .frames import find_column
from .panel import Panel

_SEPARATORS, _WHITESPACE = (",", ";", "\t", "|"), r"\s+"
_HEADER_LINES, _SAMPLE_ROWS = 1000, 500


def read_csv(
    path: Any,
    *,
    id: Any,
    time: Any,
    values: Any,
    covariates: Any = (),
    channel: Any = None,
    duplicates: str = "error",
    sep: str | None = None,
    encoding: str | None = None,
    **parsing: Any,
) -> Panel:
    """Read a panel from a text file. The other arguments are those of `Panel.from_frame`.

    The header is the first line that has all the named columns. Ids become integers only if every one
    is written as a plain integer; otherwise they stay text as typed. Errors count rows as the file's lines.

    Args:
        path: A path or an open file; plain, gzip, bzip2 or xz.
        sep: The separator, or `" "` for any whitespace. Default: comma, semicolon, tab, `|` or whitespace.
        encoding: Default: UTF-8 or UTF-16, and else a detected Windows code page.
    """
    options, labels = Parsing(**parsing), [*as_list(id), *as_list(channel)]
    numeric = [*as_list(time), *as_list(values), *as_list(covariates)]
    text, guess = read_text(path, encoding, [str(name) for name in labels + numeric])
    line, offset, sep, header = _find_header(text, labels + numeric, _WHITESPACE if sep == " " else sep, path)
    columns = {name: find_column(header, name) for name in labels + numeric}
    table = _Table(text[offset:], sep, header, line, path)

    sample = table.read(columns, list(columns), ".", _SAMPLE_ROWS)
    as_text = labels + as_list(options.categorical) + (as_list(time) if options.time_format else [])
    try:
        decimal, settled = (
            find_decimal({name: sample[name] for name in numeric}, options, trust_point=False),
            True,
        )
    except ValueError:
        decimal, settled = ".", sep == ","
    frame = table.read(columns, as_text if settled else list(columns), decimal)
    # pandas' fast parse stands only if the rest of the file agrees with the sample on the decimal mark.
    unparsed = {name: frame[name] for name in numeric if is_text(frame[name])}
    if not settled or (not options.decimal_mark() and _has_marks(unparsed)):
        frame = table.read(columns, list(columns), decimal) if settled else frame
        decimal = find_decimal({name: frame[name] for name in numeric}, options, trust_point=sep != ";")
    if id is not None:
        frame[id] = _as_typed(frame[id])
    panel = Panel.from_frame(
        frame,
        id=id,
        time=time,
        values=values,
        covariates=covariates,
        channel=channel,
        duplicates=duplicates,
        **{**parsing, "decimal": decimal},
    )
    _check_guess(panel, guess, path)
    return panel


def _has_marks(columns: dict[Any, pd.Series]) -> bool:
    number = re.compile(r"\s*[-+−]?\d*[.,][\d.,]+\s*")
    return any(
        number.fullmatch(str(cell)) for column in columns.values() for cell in column.head(10**6).unique()[:2000]
    )


def _as_typed(ids: pd.Series) -> pd.Series:
    codes, cells = pd.factorize(ids)
    typed = [cell.strip() for cell in cells.tolist()]
    if not all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})?", cell) for cell in typed):
        return ids
    return pd.Series(
        pd.array([int(cell) if cell else None for cell in typed], "Int64").take(codes, allow_fill=True),
        ids.index,
    )


def _check_guess(panel: Panel, guess: str | None, path: Any) -> None:
    """A guessed code page matters only where it reaches a label. Accents in Latin words are safe enough."""
    if guess is None:
        return
    labels = [*panel.ids, *panel.channels, *(cell for column in panel.covariate_columns.values() for cell in column)]
    special = [label for label in labels if isinstance(label, str) and not label.isascii()]
    if not special:
        return
    found = f"{path} is not Unicode, and was read as {guess}, which gives labels such as {special[0]!r}."
    if guess != "cp1252" or any(re.search(r"[^\x00-\x7f]{3}", label) for label in special):
        raise ValueError(f"{found} Other code pages fit too. Pass encoding={guess!r}, or the right one.")
    warnings.warn(f"{found} Pass encoding to confirm or correct that.", stacklevel=3)


def _split(line: str, sep: str) -> list[str]:
    if sep == _WHITESPACE:
        line, sep = " ".join(line.split()), " "
    return next(csv.reader([line], delimiter=sep, skipinitialspace=sep != "\t"), [])


def _find_header(text: str, names: list[Any], sep: str | None, path: Any) -> tuple[int, int, str, list[str]]:
    """The header's line number, where the rows after it begin, the separator and the column names."""
    wanted, offset = {key(name) for name in names}, 0
    closest: tuple[int, list[str]] = (-1, [])
    for number in range(1, _HEADER_LINES + 1):
        end = text.find("\n", offset)
        line, offset = (text[offset:], len(text)) if end < 0 else (text[offset:end], end + 1)
        for mark in [sep] if sep else [*_SEPARATORS, _WHITESPACE]:
            header = _split(line[:100_000], mark)
            if line.startswith("#") and not wanted <= set(map(key, header)):
                header = _split(line[:100_000].lstrip("# "), mark)
                following = text[offset : offset + 100_000].partition("\n")[0]
                if following.startswith("#") or wanted <= set(map(key, _split(following, mark))):
                    continue  # a comment that only mentions the columns
            found = len(wanted & set(map(key, header)))
            if found == len(wanted):
                return number, offset, mark, header
            closest = max(closest, (found, header), key=lambda pair: pair[0])
        if end < 0:
            break
    if not text.strip():
        raise ValueError(f"{path} is empty. Pass a file with a header and rows.")
    lacking = [name for name in names if key(name) not in map(key, closest[1])]
    raise ValueError(
        f"{path} has no header with the columns {lacking}. The closest line has {closest[1][:30]}. "
        "Check the names, or pass sep or encoding."
    )


class _Table:
    """The rows below a header. It checks that each has as many cells as the header."""

    def __init__(self, body: str, sep: str, header: list[str], line: int, path: Any) -> None:
        self.body, self.sep, self.line, self.path = body, sep, line, path
        self.content = body.encode()
        self.width = max(i for i, name in enumerate(header) if name.strip()) + 1
        self.fields = max([len(header), *(len(_split(row, sep)) for row in body[:50_000].split("\n")[:-1] or [body])])
        self.checked = False

    def read(self, columns: dict[Any, int], as_text: list[Any], decimal: str, rows: int | None = None) -> pd.DataFrame:
        text = {position for name, position in columns.items() if key(name) in map(key, as_text)}
        try:
            frame = pd.read_csv(
                io.BytesIO(self.content),
                sep=self.sep,
                header=None,
                names=range(self.fields),
                dtype=dict.fromkeys(text, object),
                keep_default_na=False,
                na_values={i: [""] if i in text else list(MISSING) for i in range(self.fields)},
                decimal=decimal,
                skipinitialspace=self.sep in (",", ";", "|"),
                skip_blank_lines=False,
                low_memory=False,
                nrows=rows,
            )
        except pd.errors.ParserError as error:
            fields = self.fields
            self._check_rows()
            if self.fields > fields:  # only empty cells were in excess
                return self.read(columns, as_text, decimal, rows)
            raise ValueError(f"{self.path} cannot be split into cells ({error}). Look for an open quote.") from error
        except pd.errors.EmptyDataError:
            frame = pd.DataFrame(columns=range(self.fields))
        if rows is None and not self.checked and not self._is_regular(frame):
            self._check_rows()
        frame.index = pd.RangeIndex(self.line + 1, self.line + 1 + len(frame))
        return pd.DataFrame({name: frame[position] for name, position in columns.items()})

    def _is_regular(self, frame: pd.DataFrame) -> bool:
        if not np.all(frame.iloc[:, self.width :].isna()):
            return False
        return bool(frame[self.width - 1].notna().all()) or self.body.count(self.sep) == len(frame) * (self.fields - 1)

    def _check_rows(self) -> None:
        self.checked, short = True, None
        lines = self.body.split("\n")
        rows = (
            (_split(row, self.sep) for row in lines)
            if self.sep == _WHITESPACE
            else csv.reader(lines, delimiter=self.sep)
        )
        try:
            for number, row in enumerate(rows, self.line + 1):
                self.fields = max(self.fields, len(row))
                lacks = len(row) < self.width and any(map(str.strip, row))
                if any(map(str.strip, row[self.width :])) or (lacks and self.sep == _WHITESPACE):
                    raise ValueError(
                        f"Row {number} of {self.path} has {len(row)} cells, and the header has {self.width}. Quote "
                        "cells that hold the separator, write missing values as NA, or pass sep."
                    )
                short = short or (number if lacks else None)
        except csv.Error as error:
            raise ValueError(f"{self.path} cannot be split into cells ({error}). Look for an open quote.") from error
        if short:
            warnings.warn(
                f"Row {short} of {self.path} has fewer cells than the header. Its last columns are taken as "
                "missing. Check that the file is whole.",
                stacklevel=4,
            )
