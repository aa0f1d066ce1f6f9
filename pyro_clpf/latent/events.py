"""All of each series' doses and changes of rate, for a model that solves their effect itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.arrays import pad_times
from ..data.inputs import Input
from ..data.panel import Panel


class Events(NamedTuple):
    """Of `B` series and `R` routes, on the host and in the data's units. Padding repeats a time and changes nothing.

    Attributes:
        elapsed: Since the series' start, `[B, E]`.
        amounts: Given at that instant, `[B, E, R]`.
        changes: Of the rate of infusion, which begins at zero.
    """

    elapsed: np.ndarray
    amounts: np.ndarray
    changes: np.ndarray

    @classmethod
    def build(cls, inputs: tuple[Input, ...], panel: Panel, starts: np.ndarray, before: Events | None) -> Events:
        """A panel's events, after those `before` if its series continue."""
        series, dosed = (
            np.repeat(np.arange(len(panel)), panel.lengths),
            np.array([own.role == "doses" for own in inputs]),
        )
        columns = np.stack([own.column(panel) for own in inputs], 1).astype(float)
        running = np.zeros((len(panel), len(inputs))) if before is None else before.changes.sum(1)
        rates = pd.DataFrame(columns).groupby(series).ffill().to_numpy()
        rates = np.where(np.isnan(rates), running[series], rates)
        earlier = np.roll(rates, 1, 0)
        earlier[panel.first_rows] = running
        amounts, changes = np.nan_to_num(columns) * dosed, (rates - earlier) * ~dosed
        if (amounts < 0).any() or (rates < 0).any():
            row, route = np.argwhere((amounts < 0) | (rates < 0))[0]
            raise ValueError(
                f"{inputs[route].name!r} is negative in {panel.place(row)}. Compartments take amounts of 0 or more."
            )
        kept = amounts.any(1) | changes.any(1)
        kept[panel.first_rows] |= before is None or kept.any()
        if not kept.any() and before is not None:
            return before
        counts = np.bincount(series[kept])
        padded = [np.zeros((len(panel), counts.max(), len(inputs))) for _ in range(2)]
        for own, flat in zip(padded, (amounts, changes), strict=True):
            own[np.arange(counts.max()) < counts[:, None]] = flat[kept]
        new = cls(pad_times(panel.flat_times[kept], counts) - starts[:, None], *padded)
        return new if before is None else cls(*(np.concatenate(pair, 1) for pair in zip(before, new, strict=True)))
