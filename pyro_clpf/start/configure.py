"""Chooses what the user left open, and starts a model at the base process that fits its data."""

from __future__ import annotations

import dataclasses
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ..admission import check_cells, series_starts, series_steps
from ..assembly import build_base, make_reverting
from ..config import CUSTOM, SIZES, TIME_OPTIONS, Config, Options, is_large
from ..data.panel import Panel
from ..latent.sde import LatentProcess
from ..networks import MLP
from ..observation.bases import BaseProcess
from ..observation.decoder import Decoder
from ..observation.flows.channelwise import ChannelwiseFlow, warp
from ..observation.units import Readings
from ..preparation import jittered, make_units, read_cells
from .anchors import channels_drive_each_other
from .autoregressive import fit_autoregression
from .channels import ordinary, with_kinds, with_marginal_powers
from .cycle import fit_cycle
from .structural import fit_structure
from .warped_process import Warped, fit_gaussian_process

_ROWS, _CELLS, _LEVEL_GAIN, _SMOOTHNESS_GAIN = 64, 150_000, 0.005, 0.05
_SMOOTHER = ("matern32", "matern52", "matern72")
_MANY_SERIES, _MANY_VALUES, _MOST_MISSING = 500, 30_000, 0.05
_CYCLE_CHANNELS, _CYCLE_ROWS = 4, 1000
_EQUATION_GAIN, _EQUATION_VALUES = 0.5, 1000


def configure(panel: Panel, options: dict[str, Any]) -> tuple[Config, BaseProcess | None]:
    """The configuration for the user's options, and the fitted base process, if any."""
    config, given = Config.from_data(panel, **options), {k: v for k, v in options.items() if v is not None}
    series_steps(config, panel)
    # Setting the device slows every call of torch.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        config = with_kinds(config, panel, given.get("kinds", {}))
        continuous = not panel.marks and not any(c.link.discrete or any(c.link.masses) for c in config.channels)
        large = panel.num_values > _MANY_VALUES and (len(panel) >= _MANY_SERIES or is_large(panel))
        whole = (
            _leaves_the_structure_open(given)
            and continuous
            and is_large(panel)
            and np.isnan(panel.flat_values).mean() <= _MOST_MISSING
        )
        suits = whole and len(panel.channels) >= _CYCLE_CHANNELS and not config.timing.periods
        if given.get("cycle", suits) and (found := _with_cycle(config, panel, given)):
            return found
        if whole:
            anchored = Config.from_data(panel, **given, anchored=True)
            config = anchored if channels_drive_each_other(anchored, panel) else config
        # With that many data the networks learn a shared curve themselves. They cannot make it go on.
        wanted = (
            not (large and continuous) or bool(config.inputs) or bool(config.timing.ages and _most_series_grow(panel))
        )
        if "trend" not in given and _leaves_room_for_a_trend(config.options, given) and wanted:
            config = dataclasses.replace(config, options=dataclasses.replace(config.options, trend=True))
        check_cells(config, panel, mixes=config.options.flow in ("anode", "residual"))
        if config.options.trend:
            return _with_trend(config, panel)
        return calibrate(with_marginal_powers(config, panel), panel, given)


def _leaves_the_structure_open(given: dict[str, Any]) -> bool:
    refused = [name for name in ("trend", "cycle") if given.get(name) is False]
    return given.keys() <= {*SIZES, *TIME_OPTIONS, *refused}


def _with_options(config: Config, panel: Panel, given: dict[str, Any], **chosen: Any) -> Config:
    """The configuration as if the user had `chosen` these options too."""
    return dataclasses.replace(config, options=Config.from_data(panel, **given | chosen).options)


def _leaves_room_for_a_trend(options: Options, given: dict[str, Any]) -> bool:
    """Whether nothing asks for the reverting base, or for a latent state that matters from the start."""
    default = (options.flow, options.base, options.measurement_noise, options.warm_start) == (
        "channelwise",
        "ou",
        True,
        True,
    )
    latent = options.anchored or options.context_dim or options.drift == CUSTOM
    return default and not (latent or options.factors or {"level", "stationary"} & given.keys())


def _most_series_grow(panel: Panel) -> bool:
    """Whether, over all channels, three series in four move the same way from their first value to their last."""
    series = pd.DataFrame(panel.flat_values).groupby(np.repeat(np.arange(len(panel)), panel.lengths))
    return bool(np.sign(series.last() - series.first()).mean().abs().mean() > 0.5)


def _with_trend(config: Config, panel: Panel) -> tuple[Config, BaseProcess]:
    channels = tuple(
        dataclasses.replace(own, log_curvature=-1.0 if wild and not own.has_errors else -8.0)
        for own, wild in zip(config.channels, _wild(config, panel), strict=True)
    )
    oldest = float((panel.flat_times[panel.first_rows + panel.lengths - 1] - series_starts(config, panel)).max())
    timing = dataclasses.replace(config.timing, oldest=oldest)
    config, base = fit_structure(dataclasses.replace(config, channels=channels, timing=timing), panel)
    gaps, readings = _sample(config, panel)
    log_curvature = gaps.new_tensor([own.log_curvature for own in config.channels])
    return _with_encoder_scales(config, gaps, readings, 0 * log_curvature, log_curvature), base


def _with_cycle(config: Config, panel: Panel, given: dict[str, Any]) -> tuple[Config, BaseProcess] | None:
    config = with_marginal_powers(_with_options(config, panel, given, cycle=True), panel)
    if "cycle" in given:  # otherwise all values are continuous and exact
        check_cells(config, panel, mixes=False)
    gaps, readings = _sample(config, panel, _CYCLE_ROWS)
    if (base := fit_cycle(gaps, readings)) is not None:
        skew = torch.zeros_like(base.mean)
        return _with_encoder_scales(config, gaps, readings, skew, skew - 8.0), base
    if "cycle" in given:
        raise ValueError(
            f"cycle=True, but the channels show no clear cycle together in a series' first {_CYCLE_ROWS} rows. It "
            "must last 6 rows or more, and most series must be a quarter longer than it. Leave cycle out."
        )
    return None


def _wild(config: Config, panel: Panel) -> list[bool]:
    """Which channels have gross outliers, and so need logarithmic tails."""
    columns = zip(config.channels, panel.flat_values.T, strict=True)
    return [bool((~ordinary(own.link, column) & ~np.isnan(column)).any()) for own, column in columns]


def _sample(config: Config, panel: Panel, rows: int | None = None) -> tuple[Tensor, Readings]:
    """Gaps and readings for an even spread of short series, without gross outliers."""
    rows = rows or _ROWS * (4 if len(panel) < 8 else 1)
    count = int(np.clip(_CELLS // (min(rows, panel.lengths.max()) * len(panel.channels)), 8, 256))
    part = panel[np.unique(np.linspace(0, len(panel) - 1, count).astype(int))]
    part = part.select_rows(np.broadcast_to(np.arange(part.lengths.max()) < rows, part.times.shape))
    part = jittered(config, part, np.random.default_rng(0))
    values, flags = read_cells(config, part)
    columns = zip(config.channels, values.numpy().transpose(2, 0, 1), strict=True)
    kept = torch.from_numpy(np.stack([ordinary(own.link, column) for own, column in columns], -1))
    gaps = np.diff(part.padded()[0], prepend=series_starts(config, part)[:, None]) / config.timing.unit
    return torch.from_numpy(gaps), make_units(config, np.arange(kept.shape[-1]), values).read(values, kept, flags)[0]


def calibrate(config: Config, panel: Panel, given: dict[str, Any]) -> tuple[Config, BaseProcess | None]:
    """For the reverting base: the configuration with what the user left open, and the fitted base, if any."""
    options, (gaps, readings) = config.options, _sample(config, panel)
    if not options.warm_start or options.flow == "independent" or options.anchored:
        skew = torch.zeros_like(readings.values[0, 0])
        return _with_encoder_scales(config, gaps, readings, skew, skew - 3.0), None
    if options.base == "autoregressive":
        if discrete := [own.name for own in config.channels if own.link.discrete]:
            raise ValueError(
                f"base='autoregressive' is fitted to exact values, and channel {discrete[0]!r} is discrete. "
                "Leave base out, or pass kinds='real'."
            )
        return _with_fit(config, options, gaps, readings, _equations(gaps, readings))
    wild, counts = _wild(config, panel), readings.observed.sum((0, 1))
    lowest = torch.where(torch.tensor(wild), -1.0, -8.0).double()
    highest = lowest.new_tensor([-8.0 if own.has_errors else 3.0 for own in config.channels])

    def fitted(**changes: Any) -> tuple[Options, Warped]:
        trial = dataclasses.replace(options, **changes)
        base = build_base(dataclasses.replace(config, options=dataclasses.replace(trial, factors=0))).double()
        limits = (lowest.minimum(highest), highest) if options.flow == "channelwise" else None
        return trial, fit_gaussian_process(base, gaps, readings, limits)

    options, best = fitted()
    for level in (True, "drifting") if "level" not in given and len(config.channels) > 1 else ():
        if ((rival := fitted(level=level))[1].fit - best.fit).sum() > _LEVEL_GAIN * counts.sum():
            options, best = rival
    for name in _SMOOTHER if "base" not in given and not options.factors and options.flow == "channelwise" else ():
        if not ((rival := fitted(base=name))[1].fit - best.fit).sum() > _SMOOTHNESS_GAIN * counts.sum():
            break
        options, best = rival
    # An equation can grow without bound and has Gaussian tails, so every channel must clearly obey its own.
    unconditioned = config.setting_dim == config.timing.num_features and not config.timing.periods
    clean = readings.codes is None and not any(wild) and counts.min() >= _EQUATION_VALUES
    if options.base in _SMOOTHER and _leaves_the_structure_open(given) and unconditioned and clean:
        equations = _equations(gaps, readings)
        if (equations.fit - best.fit > _EQUATION_GAIN * counts).all():
            options, best = _with_options(config, panel, given, base="autoregressive").options, equations
    return _with_fit(config, options, gaps, readings, best)


def _equations(gaps: Tensor, readings: Readings) -> Warped:
    base, fit = fit_autoregression(gaps, readings)
    return Warped(base, fit, torch.zeros_like(fit), torch.full_like(fit, -40.0))  # a warp that bends nothing


def _with_fit(
    config: Config, options: Options, gaps: Tensor, readings: Readings, fit: Warped
) -> tuple[Config, BaseProcess]:
    config = dataclasses.replace(config, options=options)
    return _with_encoder_scales(config, gaps, readings, fit.skew, fit.log_curvature), fit.base


def _with_encoder_scales(
    config: Config, gaps: Tensor, readings: Readings, skew: Tensor, log_curvature: Tensor
) -> Config:
    warped = torch.where(readings.observed, warp(readings.values, skew, log_curvature, 1e-3)[0], torch.nan)
    spread = torch.ones_like(skew) if config.options.fitted_base else _size(warped - warped.nanmean((0, 1)))
    increment = _size(warped.diff(dim=1) / spread / (gaps[:, 1:, None] + 1e-3).sqrt()).clamp(min=0.01)
    names = ("skew", "log_curvature", "spread", "increment")
    fields = torch.stack([skew, log_curvature, spread, increment], 1).tolist()
    channels = tuple(
        dataclasses.replace(channel, **dict(zip(names, own, strict=True)))
        for channel, own in zip(config.channels, fields, strict=True)
    )
    return dataclasses.replace(config, channels=channels)


def _size(values: Tensor) -> Tensor:
    size = values.square().nanmean((0, 1)).sqrt()
    return torch.where(size > 1e-9, size, 1.0)


@torch.no_grad()
def start_at(
    process: LatentProcess, encoder: nn.Module, decoder: Decoder, config: Config, base: BaseProcess | None
) -> None:
    """Set new parts to the result of `configure`."""
    flow = decoder.flow
    log_spread = torch.zeros_like(decoder.base.mean)
    if isinstance(flow, ChannelwiseFlow):
        flow.skew[0] = flow.skew.new_tensor([channel.skew for channel in config.channels])
        flow.log_curvature[0] = flow.skew.new_tensor([channel.log_curvature for channel in config.channels])
        log_spread = flow.log_spread.copy_(flow.skew.new_tensor([c.spread for c in config.channels]).log())
    if base is None:
        return
    decoder.base.start_at(base)
    if config.options.fitted_base:
        _silence(process, encoder, decoder)
        return
    decoder.base.rescale(-log_spread)
    if base.kernel.states > 1 and decoder.log_gain is not None:
        decoder.log_gain.fill_(min(0.0, float(decoder.base.log_volatility.mean().cpu())))


def _silence(process: LatentProcess, encoder: nn.Module, decoder: Decoder) -> None:
    """Give the networks no effect, and make the guide the prior: the model is then exactly its fitted base."""
    drift, guide = getattr(process.drift, "net", None), getattr(encoder, "net", None)
    for net in (*decoder.networks(), drift, guide):
        for weight in net.last_weights() if isinstance(net, MLP) else ():
            weight.zero_()
    for net in (drift, None if getattr(encoder, "correction", True) else guide):
        if isinstance(net, MLP) and process.diffusion is not None:
            make_reverting(net, process.diffusion.log_scale.exp())
    if isinstance(first := getattr(encoder, "first", None), MLP):
        for weight in first.last_weights():
            weight[: 2 * process.dim] = 0.0
