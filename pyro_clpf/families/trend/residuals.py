"""What a first fit's misses show: a finer season, gross shocks, and shocks that series have in common."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...blueprint.admission import series_starts
from ...blueprint.config import Config
from ...data.kinds import Link
from ...data.panel import Panel
from ...observation import links
from ...observation.bases.trend import StructuralBase
from ...start.channels import linked
from ...support.notices import warn
from .marginal import Marginal
from .priors import most_harmonics

_HARMONIC_COST, _CLEAR = 3.0, 20.0  # in a periodogram, whose mean is 2 for noise
_GROSS, _MOST_SHOCKS, _RAREST, _BESIDE = 8.0, 10, 25, 5


class Shock(NamedTuple):
    """At a `row` of the panel. `size` is on the link's scale; a spike does not `last`, and a last value may."""

    channel: int
    row: int
    size: float
    lasts: bool | None


class Residuals:
    """Of the parameters `theta`, on the marginal's rows."""

    def __init__(self, marginal: Marginal, base: StructuralBase, theta: Tensor, panel: Panel) -> None:
        self.config, self.panel, part = marginal.config, panel, marginal.part
        self.levels, self.misses = (own.numpy() for own in marginal.misses(base, theta))
        counts = np.add.reduceat(marginal.kept, part.first_rows, dtype=np.int64)
        firsts = dict(zip(panel.ids, panel.first_rows, strict=True))
        shift = np.repeat([firsts[name] for name in part.ids] - part.first_rows, part.lengths)
        self.present = np.arange(self.misses.shape[1]) < counts[:, None]
        self.rows = np.zeros(self.present.shape, np.int64)
        self.rows[self.present] = (np.arange(len(shift)) + shift)[marginal.kept]
        self.starts, self.when = series_starts(self.config, part), marginal.design.when[..., 0].numpy()

    def harmonics(self) -> tuple[int, ...]:
        """For each period, as many as the misses clearly have power in."""
        assert self.config.structure is not None
        elapsed, counts = self.panel.flat_times[self.rows] - self.starts[:, None], []
        misses = self.misses[self.present]
        misses = np.nan_to_num(misses / np.sqrt(np.nansum(misses**2, 0) + 1e-12))
        phases, limits = self.config.timing.phases(elapsed, self.starts), most_harmonics(self.config, self.panel)
        for phase, now, most in zip(phases, self.config.structure.harmonics, limits, strict=True):
            # A filter passes a fine wave nearly unchanged, so it stands out in the misses' periodogram.
            power = [2 * np.abs(np.exp(1j * k * phase[self.present]) @ misses) ** 2 for k in range(now + 1, most + 1)]
            gains = np.cumsum(np.reshape(power, (-1, misses.shape[1])) - _HARMONIC_COST, 0).max(1, initial=0)
            counts.append(now + 1 + int(gains.argmax()) if gains.max(initial=0) > _CLEAR else now)
        return tuple(counts)

    def common(self) -> tuple[float, ...]:
        """By channel, the correlation between two series' misses at one time, less twice its standard error."""
        misses = pd.DataFrame(self.misses[:, 1:][self.present[:, 1:]].clip(-4, 4))
        misses, stamps = misses - misses.mean(), self.when[:, 1:][self.present[:, 1:]].round(9)
        total, squares, count = (own.groupby(stamps).sum() for own in (misses, misses**2, misses.notna()))
        pairs, size = (count * (count - 1)).sum().clip(lower=1), (squares.sum() / count.sum()).clip(lower=1e-12)
        found = (total**2 - squares).sum() / pairs / size - 2 * np.sqrt(2 / pairs)
        # Intervals show only a part of each miss, and weaken a correlation by that much.
        found = found / size.clip(upper=1).where([own.plain for own in self.config.channels], 1.0)
        return tuple(found.fillna(0.0).clip(0, 0.99).tolist())

    def shocks(self) -> list[Shock]:
        """In each channel, the few that are far beyond its usual miss, and outweigh all others."""
        found = []
        for d, channel in enumerate(self.config.channels):
            misses, own = np.abs(self.misses[..., d]), []
            if channel.plain or (count := np.isfinite(misses).sum()) < _RAREST:
                continue
            usual = min(np.nanquantile(misses, 0.8) / 1.28, 1.0)  # an outlier that the fit left out throws the filter
            for series in np.flatnonzero((misses > _GROSS * usual).any(1)):
                seen = np.flatnonzero(np.isfinite(misses[series]))
                own.append(
                    _in_series(self.levels[series, seen, d], misses[series, seen] / usual, self.rows[series, seen])
                )
            each = [Shock(d, row, size * channel.scale, lasts) for one in own for row, size, lasts in one]
            gross = np.square(misses[misses > _GROSS * usual]).sum()
            rare = len(each) <= count / _RAREST and max(map(len, own), default=0) <= _MOST_SHOCKS
            found += each * bool(rare and gross > count * usual**2 / 2)
        return found


def _in_series(levels: np.ndarray, misses: np.ndarray, rows: np.ndarray) -> list[tuple[int, float, bool | None]]:
    """A gross miss is a shock if the level moves there, rather than the filter catching up."""
    changes = np.diff(levels, prepend=np.nan)
    found: list[tuple[int, float, bool | None]] = []
    if len(levels) < 3:
        return []
    slope = np.nanmedian(changes)
    far = np.abs(changes - slope) > _GROSS / 2 * np.nanquantile(np.abs(changes - slope), 0.8) / 1.28
    levels, settled = levels - slope * np.arange(len(levels)), 0
    for k in np.flatnonzero(far & (misses > _GROSS)):
        if k < settled:
            continue
        before, after = np.median(levels[max(k - _BESIDE, 0) : k]), levels[k + 1 : k + _BESIDE]
        size = levels[k] - levels[k - 1]
        back = np.flatnonzero(np.abs(after[:2] - before) < abs(size) / 2)
        if k == 1 and not len(back):  # it is the first value that stands alone
            found.append((rows[0], -size, False))
        elif len(back):
            found += [(rows[j], levels[j] - before, False) for j in range(k, k + 1 + back[0])]
            settled = k + 2 + back[0]
        else:
            found.append((rows[k], size, True if len(after) else None))
    return found


def _moved(before: np.ndarray, after: np.ndarray, link: Link, size: float) -> np.ndarray:
    """The values `before` a step, at the level after it: by a sum or a factor, whichever leaves them as rough."""
    moved = links.restore(link, torch.from_numpy(linked(link, before) + size), None).numpy()
    if link.kind != "positive" or min(np.isfinite(own).sum() for own in (before, after)) < 2:
        return moved
    last, new = (own[~np.isnan(before)][-1] for own in (before, moved))

    def roughness(values: np.ndarray) -> float:
        return float(np.log(np.abs(np.diff(values[~np.isnan(values)])).mean() + 1e-300))

    ways = [own for own in (before + new - last, before * new / last) if np.nanmin(own) > 0] or [moved]
    return min(ways, key=lambda own: abs(roughness(own) - roughness(after)))


def without(shocks: list[Shock], config: Config, panel: Panel) -> Panel:
    """The panel with its spikes missing, and the values before each step moved to the level after it."""
    values, starts = panel.flat_values.copy(), np.repeat(panel.first_rows, panel.lengths)
    for d, row, size, lasts in shocks:
        if lasts:
            end = starts[row] + panel.lengths[np.searchsorted(panel.first_rows, row, "right") - 1]
            values[starts[row] : row, d] = _moved(
                values[starts[row] : row, d], values[row:end, d], config.channels[d].link, size
            )
        else:
            values[row, d] = np.nan
    return panel.with_values(values)


def with_shocks(config: Config, shocks: list[Shock], panel: Panel, calm: Panel) -> Config:
    """The configuration with the shocks' rates and sizes, on its own links. `calm` is the panel without them."""
    assert config.structure is not None
    ends = panel.flat_times[panel.first_rows + panel.lengths - 1]
    exposure, table = (ends - panel.flat_times[panel.first_rows]).sum() / config.structure.span, []
    for d, channel in enumerate(config.channels):
        values, own = linked(channel.link, panel.flat_values[:, d]), [one for one in shocks if one.channel == d]
        seen = np.flatnonzero(~np.isnan(calm.flat_values[:, d]))
        squares = np.array(
            [values[one.row] - values[seen[max(int(np.searchsorted(seen, one.row)) - 1, 0)]] for one in own]
        )
        squares, lasts = np.square(squares / channel.scale), [one.lasts for one in own]
        sizes = (squares[[kind is not other for kind in lasts]] if own else squares for other in (False, True))
        rates = len(own) / max(np.isfinite(values).sum(), 1), max(lasts.count(True) - 1, 0) / max(exposure, 1e-9)
        table.append([*rates, *(size.mean() if len(size) else 0.0 for size in sizes)])
    structure = dataclasses.replace(config.structure, shocks=tuple(np.array(table).T.ravel().tolist()))
    return dataclasses.replace(config, structure=structure)


def warn_of_one_offs(shocks: list[Shock], config: Config, panel: Panel) -> None:
    """Of spikes, and of a step that has not recurred."""
    for d, channel in enumerate(config.channels):
        spikes, steps = (
            [own.row for own in shocks if own.channel == d and bool(own.lasts) is kind] for kind in (False, True)
        )
        if rows := spikes or steps * (len(steps) == 1):
            what = (
                f"is {panel.flat_values[rows[0], d]:g}, far from its neighbours," if spikes else "steps to a new level"
            )
            others = f", as in {len(rows) - 1} more rows" * (len(rows) > 1)
            warn(
                f"Channel {channel.name!r} {what} in {panel.place(rows[0])}{others}. That counts as a one-off, and "
                "forecasts do not allow for another. If it can be foreseen, as a holiday can, mark it with an input."
            )
