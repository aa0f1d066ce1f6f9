"""The coding of time-varying inputs and doses, fixed by the training data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..support.notices import warn
from .marks import held
from .names import key
from .panel import Panel

_FAR = 2.0  # widths of the training range


@dataclass(frozen=True)
class Input:
    """An input or a dose.

    Attributes:
        name: Its column.
        role: `"inputs"` or `"doses"`.
        levels: Of a categorical input.
        loc: The mean of a numeric input, which also stands in where it is unknown.
        scale: Its standard deviation, or a typical dose.
        low: The lowest value in training.
        high: The highest.
        flagged: Whether training had rows before a series' first stated value, so that networks see a flag there.
    """

    name: str
    role: str
    levels: tuple[str, ...] | None = None
    loc: float = 0.0
    scale: float = 1.0
    low: float = 0.0
    high: float = 0.0
    flagged: bool = False

    @classmethod
    def from_panel(cls, role: str, name: str, panel: Panel) -> Input:
        column = panel.marks[role, name] if role == "doses" else held(panel.marks[role, name], panel.lengths)
        known = column[~pd.isna(column)]
        if role == "doses":
            size = float(np.abs(known[known != 0]).mean()) if known.any() else 1.0
            return cls(name, role, None, 0.0, size, float(known.min(initial=0)), float(known.max(initial=0)))
        if len(known) == 0:
            raise ValueError(f"Input {name!r} is never given. Leave it out.")
        if column.dtype == object:
            return cls(name, role, tuple(sorted(set(known))), flagged=len(known) < len(column))
        scale = float(known.std()) if np.ptp(known) else abs(float(known[0])) or 1.0
        return cls(
            name,
            role,
            None,
            float(known.mean()),
            scale,
            float(known.min()),
            float(known.max()),
            len(known) < len(column),
        )

    @property
    def supplies(self) -> bool:
        """Whether it may be an amount that enters a system: a dose, or a rate that is at times switched off."""
        return self.levels is None and self.low == 0 < self.high

    def column(self, panel: Panel) -> np.ndarray:
        """Its entries in a panel, one for each row."""
        found = panel.marked(self.role)
        column = found.get(self.name, next((own for name, own in found.items() if key(name) == key(self.name)), None))
        if column is None:
            word = self.role[:-1]
            raise ValueError(f"The model needs the {word} {self.name!r}. Pass a panel with it among its {self.role}.")
        if pd.isna(column).all():
            return np.full(len(column), np.nan if self.levels is None else None)
        if self.levels is not None and column.dtype != object:  # categories that are written as numbers
            return np.array([None if np.isnan(value) else f"{value:.15g}" for value in column], object)
        if self.levels is None and column.dtype == object:
            raise ValueError(f"Input {self.name!r} was numeric in training. Give it the same type here.")
        return column

    def check(self, panel: Panel, continued: bool) -> None:
        """Warn of values that training gives no hint of. A `continued` series may have stated its input earlier."""
        column = self.column(panel)
        stated = ~pd.isna(column)
        if self.levels is None:
            reach = _FAR * ((self.high - self.low) or (self.scale if self.role == "inputs" else 0.0)) / 2
            far = (column > self.high + reach * (1 + self.supplies)) | (column < self.low - reach * (not self.supplies))
            seen = f"far outside its training range, {self.low:g} to {self.high:g}. The forecast is an extrapolation"
        else:
            far = stated & ~pd.Series(column).isin(self.levels).to_numpy()
            seen = "which training did not see. It is treated as unknown"
        if far.any():
            row = int(far.argmax())
            warn(f"{self.role[:-1].title()} {self.name!r} is {column[row]} in {panel.place(row)}, {seen}.")
        late = ~stated[panel.first_rows]
        if self.role == "inputs" and late.any() and not (self.flagged or continued):
            warn(
                f"Input {self.name!r} is not yet given in {panel.place(panel.first_rows[late.argmax()])}. It counts as "
                "unknown until it is, which training did not see. Give it in each series' first row."
            )
