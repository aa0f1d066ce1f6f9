"""Starts a model at the Gaussian process that fits its data."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..assembly import build_base
from ..config import Config, is_large
from ..data.panel import Panel
from ..data.scaling import inliers
from ..observation.bases import BaseProcess
from ..observation.decoder import Decoder
from ..observation.flows.channelwise import ChannelwiseFlow, warp
from ..preparation import make_batch, series_steps
from .anchors import channels_drive_each_other
from .warped_process import fit_gaussian_process

_ROWS, _CELLS, _LEVEL_GAIN = 64, 150_000, 0.005
_NOT_STRUCTURE = {"max_step", "max_gap", "periods", "start", "ages", "hidden_dim", "encoder_dim", "context_dim"}


def _sample(config: Config, panel: Panel) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Gaps, values and their mask for an even spread of short series, and which channels have outliers."""
    rows = _ROWS * (4 if len(panel) < 8 else 1)
    count = int(np.clip(_CELLS // (min(rows, panel.lengths.max()) * len(panel.channels)), 8, 256))
    part = panel[np.unique(np.linspace(0, len(panel) - 1, count).astype(int))]
    part = part.select_rows(np.broadcast_to(np.arange(part.lengths.max()) < rows, part.times.shape))
    part = part.jittered([channel.resolution for channel in config.channels], np.random.default_rng(0))
    coarse = dataclasses.replace(config.timing, max_step=config.timing.max_gap)
    like = torch.zeros((), dtype=torch.float64)
    batch = make_batch(dataclasses.replace(config, timing=coarse), part, like)[0]
    kept = np.stack([inliers(column) for column in part.padded()[1].transpose(2, 0, 1)], -1)
    wild = [(~inliers(column) & ~np.isnan(column)).any() for column in panel.flat_values.T]
    return (
        batch.gaps,
        batch.values * torch.as_tensor(kept),
        torch.as_tensor(kept),
        torch.as_tensor(np.array(wild)),
    )


def configure(panel: Panel, options: dict[str, Any]) -> tuple[Config, BaseProcess | None]:
    """The configuration for the user's options, and the fitted base process, if any."""
    config, given = Config.from_data(panel, **options), {k: v for k, v in options.items() if v is not None}
    series_steps(config, panel)
    if given.keys() <= _NOT_STRUCTURE and is_large(panel) and channels_drive_each_other(config, panel):
        config = Config.from_data(panel, **given, anchored=True)
    return calibrate(config, panel, choose_level="level" not in given)


def calibrate(config: Config, panel: Panel, choose_level: bool) -> tuple[Config, BaseProcess | None]:
    """The configuration with the encoder's scales filled in, and the fitted base process, if any."""
    with torch.device("cpu"):
        options, base = config.options, None
        gaps, values, observed, wild = _sample(config, panel)
        skew, log_curvature = torch.zeros_like(values[0, 0]), torch.full_like(values[0, 0], -3.0)
        if options.warm_start and options.flow != "independent" and not options.anchored:
            bend, best = options.flow == "channelwise", -np.inf
            for level in (False, True, "drifting") if choose_level and len(config.channels) > 1 else (options.level,):
                trial = dataclasses.replace(config.options, level=level)
                fitted = build_base(dataclasses.replace(trial, factors=0), len(config.channels)).double()
                lowest = torch.where(wild, -1.0, -8.0).double()  # an outlier needs logarithmic tails
                score, *shape = fit_gaussian_process(fitted, gaps, values, observed, lowest if bend else None)
                if base is None or score > best + _LEVEL_GAIN:
                    best, options, base, (skew, log_curvature) = score, trial, fitted, shape
        warped = torch.where(observed, warp(values, skew, log_curvature, 1e-3)[0], torch.nan)
        spread = _size(warped - warped.nanmean((0, 1)))
        increment = _size(warped.diff(dim=1) / spread / (gaps[:, 1:, None] + 1e-3).sqrt()).clamp(min=0.01)
    names = ("skew", "log_curvature", "spread", "increment")
    fields = torch.stack([skew, log_curvature, spread, increment], 1).tolist()
    channels = tuple(
        dataclasses.replace(channel, **dict(zip(names, own, strict=True)))
        for channel, own in zip(config.channels, fields, strict=True)
    )
    return dataclasses.replace(config, options=options, channels=channels), base


def _size(values: Tensor) -> Tensor:
    size = values.square().nanmean((0, 1)).sqrt()
    return torch.where(size > 1e-9, size, 1.0)


@torch.no_grad()
def start_at(decoder: Decoder, config: Config, base: BaseProcess | None) -> None:
    """Set a new decoder to the result of `calibrate`."""
    flow = decoder.flow
    log_spread = torch.zeros_like(decoder.base.mean)
    if isinstance(flow, ChannelwiseFlow):
        flow.skew[0] = flow.skew.new_tensor([channel.skew for channel in config.channels])
        flow.log_curvature[0] = flow.skew.new_tensor([channel.log_curvature for channel in config.channels])
        log_spread = flow.log_spread.copy_(flow.skew.new_tensor([c.spread for c in config.channels]).log())
    if base is None:
        return
    decoder.base.start_at(base)
    decoder.base.rescale(-log_spread)
    if base.kernel.states > 1 and decoder.log_gain is not None:
        decoder.log_gain.fill_(min(0.0, float(decoder.base.log_volatility.mean().cpu())))
