"""The times at which a user asks for draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..blueprint.config import Config
from ..data.arrays import pad_times
from ..data.timeaxis import TimeAxis, is_nested
from ..support.sizes import check_steps, check_values


@dataclass(frozen=True)
class Queries:
    """Query times `[B, Q]` as float64, padded with each series' last, and how many each series has."""

    times: np.ndarray
    lengths: np.ndarray

    @classmethod
    def read(cls, config: Config, axis: TimeAxis, times: Any, ids: list[Any], draws: int, width: int) -> Queries:
        """Check `[Q]`, `[B, Q]` or a list of arrays, for `draws` draws of `width` numbers each."""
        if not hasattr(times, "__len__") or isinstance(times, str) or getattr(times, "ndim", 1) not in (1, 2):
            raise ValueError(f"times has shape {tuple(np.shape(times))}. Pass [Q], [series, Q] or a list of arrays.")
        rows = list(times) if is_nested(times) else [times]
        if is_nested(times) and len(rows) != len(ids):
            raise ValueError(f"times has {len(rows)} rows for {len(ids)} series. Pass one each, or one shared [Q].")
        lengths = np.array([len(row) for row in rows])
        check_values("Ask for fewer at a time", draws=draws, series=len(ids), times=lengths.max(), channels=width)
        rows, start = [axis.encode(row) for row in rows], config.timing.start
        for name, row in zip(ids, rows, strict=False):
            if len(row) == 0 or not np.isfinite(row).all():
                raise ValueError(f"The query times of series {name!r} are empty, NaN or infinite. Pass finite times.")
            if start is not None and row.min() < start:
                raise ValueError(
                    f"The query time {axis.show(row.min())} of series {name!r} lies before the model's "
                    f"start={axis.show(start)}. Ask for later times, or build the model with an earlier start."
                )
        padded = np.broadcast_to(pad_times(np.concatenate(rows), lengths), (len(ids), lengths.max()))
        return cls(padded.copy(), np.broadcast_to(lengths, len(ids)).copy())

    def steps_beyond(self, config: Config, last: np.ndarray, draws: int) -> np.ndarray:
        """The solver steps from the times `last` `[B]` to each series' latest query."""
        steps = np.ceil((self.times.max(1) - last).clip(min=0) / config.timing.max_step)
        check_steps(steps.max(), "The furthest query time")
        width = config.options.latent_dim + 4 * len(config.channels)
        check_values("Ask for fewer draws or nearer times", draws=draws, steps=steps.max(), states=width)
        return steps.astype(np.int64)
