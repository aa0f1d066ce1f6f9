"""Event records in the style of NONMEM."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data.arrays import positions
from ..data.names import as_list, key
from ..data.panel import Panel
from ..data.timeaxis import plain_column, to_pandas
from ..support.sizes import check_values
from .cells import Parsing, distinct_text, find_decimal, to_numbers
from .dates import parse_times
from .files import as_typed, open_table
from .frames import find_column
from .table import Table

_FLAGS = ("AMT", "EVID", "MDV", "CMT", "DVID", "BLQ", "BQL", "CENS", "LLOQ", "RATE", "DUR", "TINF", "ADDL", "II")
_UNSUPPORTED = {
    "SS": "Write out the doses that lead to the steady state, for instance with ADDL and II",
    "LIMIT": "Leave it out; a censored value has one limit here",
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), "Put the time since the first record into TIME"),
    **dict.fromkeys(("PCMT", "CALL", "CONT", "L2"), "Remove the column"),
}


def read_nonmem(
    source: Any,
    *,
    covariates: Any = (),
    inputs: Any = (),
    names: Any = None,
    duplicates: str = "error",
    sep: str | None = None,
    encoding: str | None = None,
    **parsing: Any,
) -> Panel:
    """Read a NONMEM-style file or frame with the columns `ID`, `TIME` and `DV`.

    The channel is `DV`, the dose `AMT`, and infusions are the input `RATE`. Where `DVID` or `CMT` tells several
    apart, they are `DV_1`, `AMT_2` and so on. `EVID`, `MDV`, `BLQ`, `CENS`, `LLOQ`, `RATE`, `DUR`, `ADDL` and `II`
    have their usual meaning. A column such as `SS`, whose meaning is not supported, is an error if it is in use.

    Args:
        source: A path, an open file or a frame.
        covariates: Columns with one value for each subject.
        inputs: Columns that change over time.
        names: The names of all columns, for a file without a header.
        duplicates: As for `Panel.from_frame`.
        sep: As for `read_csv`.
        encoding: As for `read_csv`.
        **parsing: The fields of [`Parsing`][pyro_clpf.reading.cells.Parsing].
    """
    options, extra = Parsing(**parsing), [*as_list(covariates), *as_list(inputs)]
    frame = _records(source, extra, names, sep, encoding)
    for name, remedy in _UNSUPPORTED.items():
        if name in frame:
            codes, cells = distinct_text(frame[name], ["0", "0.", "0.0"])
            _refuse(frame, ~pd.isna(np.array(cells, object))[codes], name, f"which is not supported. {remedy}")
    decimal = find_decimal({name: frame[name] for name in frame if name in (*_FLAGS, "TIME", "DV")}, options)
    flag = pd.DataFrame(
        {n: to_numbers(frame[n], n, decimal, []) if n in frame else np.nan for n in _FLAGS}, frame.index
    )
    time = parse_times(frame["TIME"], "TIME", decimal, options)
    if time.dtype.kind in "mM":  # rates and intervals are by the hour then
        time = (
            time if time.dtype.kind == "m" else time - time.groupby(frame["ID"].to_numpy()).transform("min")
        ) / pd.Timedelta("1h")
    _refuse(
        frame, ~flag.EVID.fillna(0).isin((0, 1, 2)), "EVID", "and resets are not supported. Give each occasion an ID"
    )
    _refuse(frame, flag.RATE < 0, "RATE", "and modelled rates are not supported. Give the rate, or DUR")
    given = flag.AMT.fillna(0) != 0
    _refuse(frame, given & flag.EVID.isin((0, 2)), "AMT", "on a row that EVID says is no dose. Correct either")
    _refuse(frame, (flag.ADDL > 0) & ~(flag.II > 0), "ADDL", "without an interval. Give II")
    _refuse(frame, (flag.ADDL < 0) | (flag.ADDL % 1 > 0), "ADDL", "which is no count. Correct it")
    _refuse(frame, (flag.RATE > 0) & ~given, "RATE", "without an amount. Give AMT")

    rows = pd.DataFrame({"ID": frame["ID"], "TIME": time, **{name: frame[name] for name in extra}})
    channels, censored = _measurements(frame, flag, given, rows)
    events, doses, rates = _dosing(rows[given], flag[given])
    rows = pd.concat([rows, *events])
    for name in rates:  # no infusion runs before the first
        changes = rows[name].fillna(0.0).to_numpy()
        rows[name] = _running_total(rows["ID"], rows["TIME"], changes)
    roles = {"covariates": covariates, "inputs": [*rates, *as_list(inputs)], "doses": doses, "censored": censored}
    rest = {**parsing, "decimal": decimal, "time_format": "number", "time_unit": None, "timezone": None}
    return Panel.from_frame(rows, id="ID", time="TIME", values=channels, duplicates=duplicates, **roles, **rest)


def _records(source: Any, extra: list[Any], names: Any, sep: str | None, encoding: str | None) -> pd.DataFrame:
    """The columns that matter under their usual names, without the rows that are commented out."""
    source = to_pandas(source)
    if not isinstance(source, pd.DataFrame):
        table = open_table(source, ["ID", "TIME", "DV", *extra], names, sep, encoding)[0]
        lines = ["" if line.lstrip().startswith(("#", "@")) else line for line in table.body.split("\n")]
        table = Table("\n".join(lines), table.sep, table.header, table.line, table.path)
        places = {name: k for k, name in enumerate(table.header) if name.strip()}
        source = table.read(places, list(places), ".").dropna(how="all")
        table.warn()
    if len(source.columns) and key(source.columns[0]) == "c":
        source = source[source.iloc[:, 0].astype(str).str.strip().str.upper() != "C"]
    optional = [name for name in (*_FLAGS, *_UNSUPPORTED) if key(name) in map(key, source.columns)]
    frame = pd.DataFrame(
        {
            n: plain_column(source.iloc[:, find_column(source.columns, n)])
            for n in ["ID", "TIME", "DV", *optional, *extra]
        }
    )
    if frame.empty:
        raise ValueError("There are no records. Pass a table with a row for each dose and measurement.")
    return frame.assign(ID=as_typed(frame["ID"])) if pd.api.types.infer_dtype(frame["ID"]) == "string" else frame


def _refuse(frame: pd.DataFrame, bad: Any, name: str, reason: str) -> None:
    if np.any(bad):
        row = int(np.argmax(bad))
        raise ValueError(f"Row {frame.index[row]} has {name} = {frame[name].iloc[row]}, {reason}.")


def _groups(stem: str, codes: pd.Series, rows: Any) -> dict[str, np.ndarray]:
    """The `rows` of each code, under the stem alone if there is only one."""
    codes, rows = codes.fillna(0).to_numpy(), np.asarray(rows)
    found = np.unique(codes[rows])
    return {stem: rows} if len(found) < 2 else {f"{stem}_{code:g}": rows & (codes == code) for code in found}


def _measurements(
    frame: pd.DataFrame, flag: pd.DataFrame, given: pd.Series, rows: pd.DataFrame
) -> tuple[list[str], dict[str, str]]:
    """Add a column to `rows` for each channel and its censoring, and return their names."""
    side = flag.CENS.fillna(flag.BLQ).fillna(flag.BQL).fillna(0)
    codes, cells = distinct_text(frame["DV"], [])
    empty = pd.isna(np.array(cells, object))[codes]
    zero = np.array([cell is not None and not cell.strip("+-0.,") for cell in cells])[codes]
    sampled = flag.EVID.fillna(0) == 0
    # Without EVID or MDV to say otherwise, a dose row may carry a measurement taken just before the dose.
    measured = sampled & ~(given & (empty | zero)) & ((flag.MDV.fillna(0) == 0) | (side != 0))
    side = side.where(measured, 0)
    limited = (side > 0) & (flag.LLOQ > 0)
    column = next((name for name in ("CENS", "BLQ", "BQL") if name in frame), "DV")
    _refuse(frame, (side != 0) & ~limited & (empty | zero), column, "but no limit. Put the limit into DV, or add LLOQ")
    values = frame["DV"].astype(object).where(~limited, flag.LLOQ)
    groups = _groups("DV", flag.DVID if "DVID" in frame else flag.CMT, measured & (~empty | limited))
    censored = {name: "CENS" if name == "DV" else f"{name}_CENS" for name in groups}
    for name, own in groups.items():
        rows[name], rows[censored[name]] = values.where(own), side.where(own, 0)
    return list(groups), censored if side.any() else {}


def _dosing(rows: pd.DataFrame, flag: pd.DataFrame) -> tuple[list[pd.DataFrame], list[str], list[str]]:
    """A row for each dose and each change of an infusion's rate, and the names of the doses and of the rates."""
    counts = flag.ADDL.fillna(0).to_numpy() + 1
    check_values("Check ADDL", doses=counts.sum(), columns=len(_FLAGS))
    counts = counts.astype(np.int64)
    source = np.repeat(np.arange(len(rows)), counts)
    rows, flag = rows.iloc[source][["ID", "TIME"]], flag.iloc[source]
    later = positions(counts) * flag.II.fillna(0).to_numpy()
    rows = rows.assign(TIME=_after(rows["TIME"].to_numpy(), later))
    duration = flag.DUR.fillna(flag.TINF).to_numpy()
    amount = flag.AMT.to_numpy()
    rate = np.where(flag.RATE > 0, flag.RATE, amount / np.where(duration > 0, duration, np.nan))
    events, doses, rates = [], [], []
    for suffix, own in _groups("", flag.CMT, np.ones(len(rows), bool)).items():
        if (bolus := own & np.isnan(rate)).any():
            doses.append(f"AMT{suffix}")
            events.append(rows[bolus].assign(**{doses[-1]: amount[bolus]}))
        if (infused := own & ~np.isnan(rate)).any():
            rates.append(f"RATE{suffix}")
            end = _after(rows["TIME"].to_numpy()[infused], amount[infused] / rate[infused])
            events.append(rows[infused].assign(**{rates[-1]: rate[infused]}))
            events.append(rows[infused].assign(TIME=end, **{rates[-1]: -rate[infused]}))
    return events, doses, rates


def _after(times: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Rounded, so that a computed time meets a written one: 0.1 + 0.2 is not 0.3."""
    return np.where(waits > 0, np.round(times + waits, 9), times)


def _running_total(ids: pd.Series, times: pd.Series, changes: np.ndarray) -> np.ndarray:
    """For each row, the sum of its series' changes up to and including its time."""
    keys = pd.MultiIndex.from_arrays([pd.factorize(ids)[0], times])
    total = pd.Series(changes, keys).groupby(level=[0, 1]).sum().groupby(level=0).cumsum()
    return total.where(total.abs() > 1e-9 * np.abs(changes).max(), 0.0).reindex(keys).to_numpy()
