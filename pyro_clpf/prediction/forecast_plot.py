"""The picture of `Draws`. matplotlib is imported only when one is asked for."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

from ..data.cells import as_list
from ..data.timeaxis import TimeAxis


def optional(name: str) -> Any:
    """A module of the `plot` extra."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name}. Install the plot extra: pip install matplotlib arviz") from error


def literal(text: Any) -> str:
    """Text that matplotlib shows as it is, not as mathematics."""
    return str(text).replace("$", r"\$")


def _positions(wanted: Any, known: list[Any], default: range, name: str) -> list[int]:
    if wanted is None:
        return list(default)
    wanted = as_list(wanted.tolist() if hasattr(wanted, "tolist") else wanted)
    unknown = [item for item in wanted if item not in known]
    if unknown or not wanted:
        raise ValueError(f"{name} has {unknown or 'no entry'}, which the draws lack. Choose among {known[:10]}.")
    return [known.index(item) for item in wanted]


def _clock(axis: TimeAxis, times: np.ndarray) -> tuple[Any, str]:
    """A map from times to plot coordinates, and the unit to name."""
    if axis.kind != "duration":
        return axis.decode, ""
    units = {"days": 86400, "hours": 3600, "minutes": 60}
    name, size = next(((n, s) for n, s in units.items() if np.abs(times).max() >= 3 * s), ("seconds", 1))
    return (lambda seconds: seconds / size), f" ({name})"


def plot_draws(draws: Any, series: Any, channels: Any, levels: Any, num_paths: int, held_out: Any) -> Any:
    """See `Draws.plot`."""
    columns = _positions(series, draws.ids, range(min(3, len(draws.ids))), "series")
    rows = _positions(channels, draws.channels, range(len(draws.channels)), "channels")
    levels, panel = sorted(as_list(levels), reverse=True), draws.panel
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels is {levels}. Pass probabilities between 0 and 1.")
    size = (max(7.0, 3.8 * len(columns)), 1.2 + max(2.4, 1.45 * len(rows)))
    figure, axes = optional("matplotlib.pyplot").subplots(
        len(rows), len(columns), figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    place, unit = _clock(draws.axis, draws.times.cpu().numpy())
    for column, b in zip(axes.T, columns, strict=True):
        times = draws.times[b, : draws.lengths[b]].cpu().numpy()
        order = np.argsort(times)
        x, name = place(times[order]), draws.ids[b]
        points = {("k.", "observed"): panel, ("rx", "held out"): held_out}
        points = {style: own[own.ids.index(name)] for style, own in points.items() if own and name in own.ids}
        for ax, d in zip(column, rows, strict=True):
            values = draws.values[:, b, :, d].cpu().numpy()[:, order]
            for level in levels:
                low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
                band = ax.fill_between if len(x) > 1 else ax.vlines
                band(
                    x,
                    low,
                    high,
                    color="C0",
                    alpha=0.55 - 0.4 * level,
                    lw=0 if len(x) > 1 else 8,
                    label=f"{level:.0%}",
                )
            ax.plot(x, np.median(values, 0), color="C0", label="median")
            for (marker, label), own in points.items():
                if draws.channels[d] in own.channels:
                    seen = own.flat_values[:, own.channels.index(draws.channels[d])]
                    ax.plot(place(own.flat_times), seen, marker, ms=5, label=label, zorder=3)
            ax.set_ylim(ax.get_ylim())  # one wild path must not flatten the bands
            for k, path in enumerate(values[:num_paths]):
                ax.plot(x, path, color="C1", lw=0.5, alpha=0.6, label=None if k else "draws", zorder=1)
            ax.spines[["top", "right"]].set_visible(False)
        names = ("series", "time") if panel is None else panel.column_names
        column[0].set_title(literal(f"{names[0]} {draws.ids[b]}"))
        column[-1].set_xlabel(literal(names[1]) + unit)
        if draws.axis.kind.endswith("date"):
            dates, clock = optional("matplotlib.dates"), column[-1].xaxis
            clock.set_major_formatter(dates.ConciseDateFormatter(clock.get_major_locator(), tz=x.tz))
    for ax, d in zip(axes[:, 0], rows, strict=True):
        ax.set_ylabel(literal(draws.channels[d]))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure
