"""Chooses what the user left open, and fits the base process to the data."""

from __future__ import annotations

import dataclasses
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..admission import check_cells, series_starts, series_steps
from ..assembly import build_base
from ..config import CUSTOM, SIZES, TIME_OPTIONS, Config, Options, is_large
from ..data.panel import Panel
from ..observation.bases import BaseProcess
from ..observation.units import Readings
from .anchors import channels_drive_each_other
from .autoregressive import fit_autoregression
from .channels import with_kinds, with_marginal_powers
from .cycle import fit_cycle
from .sample import sample_readings, wild_channels, with_encoder_scales
from .structural import fit_structure
from .warped_process import Warped, fit_gaussian_process

_LEVEL_GAIN, _SMOOTHNESS_GAIN = 0.005, 0.05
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
        for own, wild in zip(config.channels, wild_channels(config, panel), strict=True)
    )
    oldest = float((panel.flat_times[panel.first_rows + panel.lengths - 1] - series_starts(config, panel)).max())
    timing = dataclasses.replace(config.timing, oldest=oldest)
    config, base = fit_structure(dataclasses.replace(config, channels=channels, timing=timing), panel)
    gaps, readings = sample_readings(config, panel)
    log_curvature = gaps.new_tensor([own.log_curvature for own in config.channels])
    return with_encoder_scales(config, gaps, readings, 0 * log_curvature, log_curvature), base


def _with_cycle(config: Config, panel: Panel, given: dict[str, Any]) -> tuple[Config, BaseProcess] | None:
    config = with_marginal_powers(_with_options(config, panel, given, cycle=True), panel)
    if "cycle" in given:  # otherwise all values are continuous and exact
        check_cells(config, panel, mixes=False)
    gaps, readings = sample_readings(config, panel, _CYCLE_ROWS)
    if (base := fit_cycle(gaps, readings)) is not None:
        skew = torch.zeros_like(base.mean)
        return with_encoder_scales(config, gaps, readings, skew, skew - 8.0), base
    if "cycle" in given:
        raise ValueError(
            f"cycle=True, but the channels show no clear cycle together in a series' first {_CYCLE_ROWS} rows. It "
            "must last 6 rows or more, and most series must be a quarter longer than it. Leave cycle out."
        )
    return None


def calibrate(config: Config, panel: Panel, given: dict[str, Any]) -> tuple[Config, BaseProcess | None]:
    """For the reverting base: the configuration with what the user left open, and the fitted base, if any."""
    options, (gaps, readings) = config.options, sample_readings(config, panel)
    if not options.warm_start or options.flow == "independent" or options.anchored:
        skew = torch.zeros_like(readings.values[0, 0])
        return with_encoder_scales(config, gaps, readings, skew, skew - 3.0), None
    if options.base == "autoregressive":
        if discrete := [own.name for own in config.channels if own.link.discrete]:
            raise ValueError(
                f"base='autoregressive' is fitted to exact values, and channel {discrete[0]!r} is discrete. "
                "Leave base out, or pass kinds='real'."
            )
        return _with_fit(config, options, gaps, readings, _equations(gaps, readings))
    wild, counts = wild_channels(config, panel), readings.observed.sum((0, 1))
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
    return with_encoder_scales(config, gaps, readings, fit.skew, fit.log_curvature), fit.base
