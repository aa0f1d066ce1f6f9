"""Checks a panel against a model, and turns it into the model's tensors."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .config import Config
from .data.cells import key
from .data.panel import Panel
from .latent.batch import Batch
from .latent.grid import build_grid
from .networks import join
from .observation.distribution import Units
from .observation.flows.channelwise import warp
from .sizes import check_steps, check_values

ROW_FEATURES = 4
"""What the encoder sees of each channel: its last value, whether that is new, its change and its slope."""


class Memory(NamedTuple):
    """Where series stand between two updates of a filter.

    Attributes:
        starts: When each series began, `[B]`.
        time: Its latest time stamp, `[B]`.
        values: Each channel's last value as the encoder saw it, `[B, D]`.
        stamps: When that was observed, or NaN, `[B, D]`.
    """

    starts: np.ndarray
    time: np.ndarray
    values: np.ndarray
    stamps: np.ndarray


def require_panel(panel: object) -> None:
    """Refuse data in any other form."""
    if not isinstance(panel, Panel):
        raise TypeError(f"Expected a Panel, but got {type(panel).__name__}. Build one with Panel.from_frame.")


def channel_order(config: Config, panel: Panel) -> np.ndarray:
    """The panel's column for each of the model's channels."""
    names = [channel.name for channel in config.channels]
    for spell in (str, key):
        own, wanted = list(map(spell, panel.channels)), list(map(spell, names))
        if sorted(own) == sorted(wanted) and len(set(own)) == len(own):
            return np.array([own.index(name) for name in wanted])
    lacking, extra = (
        [n for n in names if n not in panel.channels],
        [n for n in panel.channels if n not in names],
    )
    raise ValueError(
        f"The panel's channels are not the model's: it lacks {lacking} and has {extra} besides. "
        f"Pass the channels {names}, with NaN for one that was not measured."
    )


def series_starts(config: Config, panel: Panel) -> np.ndarray:
    """When each series' latent process begins, `[B]`."""
    require_panel(panel)
    if panel.axis.kind != config.time_kind:
        raise ValueError(
            f"The panel's times are {panel.axis.kind}s, but the model's are {config.time_kind}s. Convert them."
        )
    first, start = panel.flat_times[panel.first_rows], config.timing.start
    if start is not None and (first < start).any():
        early = int(first.argmin())
        raise ValueError(
            f"Series {panel.ids[early]!r} has the time {panel.axis.show(first[early])}, before the model's "
            f"start={panel.axis.show(start)}. Drop that row, or build the model with an earlier start."
        )
    return first if start is None else np.full(len(panel), start)


def series_steps(config: Config, panel: Panel) -> np.ndarray:
    """Check a whole panel against the model, and count each series' solver steps, `[B]`."""
    starts = series_starts(config, panel)
    channel_order(config, panel)
    gaps = np.diff(panel.flat_times, prepend=0.0)
    gaps[panel.first_rows] = panel.flat_times[panel.first_rows] - starts
    steps = np.add.reduceat(config.timing.step_counts(gaps), panel.first_rows)
    check_steps(steps.max(), f"Series {panel.ids[int(steps.argmax())]!r}")
    return steps.astype(np.int64)


def check_whole_rows(panel: Panel) -> None:
    """Refuse partly observed rows, for a flow that mixes channels."""
    missing = np.isnan(panel.flat_values)
    partial = missing.any(1) & ~missing.all(1)
    if partial.any():
        row = int(partial.argmax())
        raise ValueError(
            f"Series {panel.ids[int(np.searchsorted(panel.first_rows, row, 'right')) - 1]!r} lacks channel "
            f"{panel.channels[int(missing[row].argmax())]!r} at time {panel.axis.show(panel.flat_times[row])}, "
            "and this flow mixes channels, so it needs whole rows. Use flow='channelwise'."
        )


def _field(config: Config, name: str) -> np.ndarray:
    return np.array([getattr(channel, name) for channel in config.channels])


def standardised(config: Config, panel: Panel, values: np.ndarray) -> np.ndarray:
    """`values` `[..., D]` of the panel's channels, in the model's units and order."""
    return (values[..., channel_order(config, panel)] - _field(config, "loc")) / _field(config, "scale")


def _tensor(array: np.ndarray, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    dtype = dtype or (like.dtype if array.dtype.kind == "f" else None)
    return torch.as_tensor(array, dtype=dtype, device="cpu").to(like.device, non_blocking=True)


def make_units(config: Config, order: np.ndarray, like: Tensor) -> Units:
    """The model's scaling, for values whose columns are in `order`."""
    loc, scale = (_tensor(_field(config, name), like, torch.float64) for name in ("loc", "scale"))
    return Units(loc, scale, _tensor(order, like), _tensor(np.argsort(order), like))


def _row_features(
    config: Config, times: np.ndarray, values: np.ndarray, gaps: np.ndarray, memory: Memory
) -> tuple[np.ndarray, Memory]:
    """What the encoder sees of each row, which depends on that row and earlier ones alone."""
    observed = ~np.isnan(values)
    bend = (torch.from_numpy(_field(config, name)) for name in ("skew", "log_curvature"))
    seen = warp(torch.from_numpy(np.where(observed, values, 0.0)), *bend, 1e-3)[0].numpy() / _field(config, "spread")  # type: ignore[call-arg]
    seen = np.concatenate([memory.values[:, None], seen.clip(-8, 8)], 1)  # [B, 1 + N, D]
    stamps = np.concatenate([memory.stamps[:, None], np.broadcast_to(times[..., None], values.shape)], 1)
    rows = np.arange(1, seen.shape[1])[:, None] * observed
    latest = np.maximum.accumulate(np.concatenate([np.zeros_like(rows[:, :1]), rows], 1), 1)
    seen, stamps = np.take_along_axis(seen, latest, 1), np.take_along_axis(stamps, latest, 1)
    waited = np.diff(stamps, axis=1) / config.timing.unit
    known = waited > 0
    change, waited = (
        np.diff(seen, axis=1) * known / _field(config, "increment"),
        np.where(known, waited, 1.0) + 1e-3,
    )
    parts = [seen[:, 1:], observed, np.arcsinh(change / np.sqrt(waited)), np.arcsinh(change / waited)]
    features = np.concatenate([*parts, np.log(gaps.clip(0, 1e3) + 0.01)[..., None] / 2], -1)
    return features, Memory(memory.starts, times[:, -1], seen[:, -1], stamps[:, -1])


def encode_covariates(config: Config, panel: Panel) -> np.ndarray:
    """The covariates as network inputs, `[B, *]`."""
    return np.column_stack([np.zeros((len(panel), 0)), *(c.encode(panel) for c in config.covariates)])


def make_batch(config: Config, panel: Panel, like: Tensor, memory: Memory | None = None) -> tuple[Batch, Memory]:
    """The panel in the dtype and on the device of `like`. With `memory`, it continues earlier rows."""
    timing = config.timing
    if memory is None:
        starts, shape = series_starts(config, panel), (len(panel), len(config.channels))
        memory = Memory(starts, starts, np.zeros(shape), np.full(shape, np.nan))
    times, values = panel.padded()
    values = standardised(config, panel, values)
    gaps = np.diff(times, prepend=memory.time[:, None])
    steps = timing.step_counts(gaps).sum(1).max()
    check_values("Work on batches", series=len(panel), steps=steps, inputs=config.options.hidden_dim)
    grid, gaps = build_grid(timing, times, memory.starts, memory.time), gaps / timing.unit
    rows, memory = _row_features(config, times, values, gaps, memory)
    node_time = timing.features(grid.elapsed, grid.starts)
    arrays = {
        **{name: getattr(grid, name) for name in ("spans", "steps", "segment", "fresh", "index")},
        "node_time": node_time,
        "row_time": np.take_along_axis(node_time, grid.index[..., None], 1),
        "step_features": np.stack([1 / grid.remaining, np.log(grid.steps + 0.01) / 2], -1),
        "gaps": gaps,
        "present": np.arange(times.shape[1]) < panel.lengths[:, None],
        "observed": ~np.isnan(values),
        "rows": rows,
        "static": encode_covariates(config, panel),
    }
    tensors = {name: _tensor(array, like) for name, array in arrays.items()}
    return Batch(grid, panel.lengths, values=_tensor(np.nan_to_num(values), like, torch.float64), **tensors), memory


def check_context(config: Config, context: Any, size: int, like: Tensor) -> Tensor | None:
    """The context as `[..., B, context_dim]`, or None for a model without one."""
    width = config.options.context_dim
    if context is None and width == 0:
        return None
    if context is None:
        raise ValueError(f"The model was built with context_dim={width}. Pass context of shape [..., {size}, {width}].")
    context = (context if isinstance(context, Tensor) else torch.as_tensor(context)).to(like)
    if context.dim() == 0 or context.shape[-1] != width or context.shape[-2:-1] not in ((), (1,), (size,)):
        raise ValueError(
            f"context has shape {tuple(context.shape)}, but {size} series and context_dim={width} need "
            f"[..., {size}, {width}]. Reshape it, or build the model with another context_dim."
        )
    return context.expand(*context.shape[:-2], size, width)


def with_context(config: Config, batch: Batch, context: Any) -> Batch:
    """The batch with the context joined to its covariates."""
    context = check_context(config, context, len(batch.lengths), batch.static)
    return batch if context is None else dataclasses.replace(batch, static=join(batch.static, context))
