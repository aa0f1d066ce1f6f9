"""Chooses a family for the data, and starts a model of it."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import pandas as pd
import torch

from .blueprint.admission import check_cells
from .blueprint.config import CUSTOM
from .data.panel import Panel
from .families import FAMILIES, named_by
from .families.anchors.start import channels_drive_each_other
from .model.clpf import CLPF
from .start.family import Family, Start, Unsuited
from .start.findings import Findings
from .start.sample import sample_readings, wild_channels

_MANY_SERIES, _MANY_VALUES, _MOST_MISSING, _CYCLE_CHANNELS = 500, 30_000, 0.05, 4
_EQUATION_GAIN, _EQUATION_VALUES = 0.5, 1000


def choose(kind: type[CLPF], panel: Panel, seed: int | None, options: dict[str, Any]) -> CLPF:
    """`CLPF.from_data`."""
    modules = {name: options[name] for name in ("drift", "flow") if callable(options.get(name))}
    # Setting the device slows every call of torch.
    host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.autocast("cpu", enabled=False), host:
        start = _best_start(Findings(panel, {**options, **dict.fromkeys(modules, CUSTOM)}))
    clpf = kind.build(start.config, seed, **modules)
    with clpf.seeded(seed):
        clpf.check(panel)
        start.install(clpf.parts)
    clpf.open_options = tuple(name for name in vars(start.config.options) if options.get(name) is None)
    return clpf


def _start(family: Family, found: Findings) -> Start:
    config = family.configure(found)
    check_cells(config, found.panel, config.options.flow in ("anode", "residual"), family.no_intervals)
    return family.start(config, found)


def _best_start(found: Findings) -> Start:
    if family := named_by(found.plain.options):
        return _start(family, found)
    panel, config = found.panel, found.plain
    if found.leaves_open() and found.wide and found.continuous and np.isnan(panel.flat_values).mean() <= _MOST_MISSING:
        if len(panel.channels) >= _CYCLE_CHANNELS and not config.timing.periods and "cycle" not in found.given:
            with suppress(Unsuited):
                return _start(FAMILIES["cycle"], found)
        if channels_drive_each_other(config, panel):
            return _start(FAMILIES["anchors"], found)
    if _leaves_room_for_a_trend(found) and _wants_a_trend(found):
        return _start(FAMILIES["trend"], found)
    start = _start(FAMILIES["reverting"], found)
    # An equation can grow without bound and has Gaussian tails, so every channel must clearly obey its own.
    unconditioned = config.setting_dim == config.timing.num_features and not config.timing.periods
    if start.config.options.base != "ou" and found.leaves_open() and unconditioned:
        readings = sample_readings(start.config, panel)[1]
        counts = readings.observed.sum((0, 1))
        if readings.codes is None and not any(wild_channels(start.config, panel)) and counts.min() >= _EQUATION_VALUES:
            rival = _start(FAMILIES["equation"], found)
            assert rival.evidence is not None and start.evidence is not None
            return rival if (rival.evidence - start.evidence > _EQUATION_GAIN * counts).all() else start
    return start


def _leaves_room_for_a_trend(found: Findings) -> bool:
    """Whether nothing asks for the reverting base, or for a latent state that matters from the start."""
    options = found.plain.options
    default = (options.flow, options.base) == ("channelwise", "ou") and options.measurement_noise and options.warm_start
    latent = options.context_dim or options.drift == CUSTOM
    return default and not (latent or {"trend", "level", "stationary"} & found.given.keys())


def _wants_a_trend(found: Findings) -> bool:
    """With many data the networks learn a shared curve themselves. They cannot make it go on."""
    panel = found.panel
    large = panel.num_values > _MANY_VALUES and (len(panel) >= _MANY_SERIES or found.wide)
    return not (large and found.continuous) or (found.plain.timing.ages and _most_series_grow(panel))


def _most_series_grow(panel: Panel) -> bool:
    """Whether, over all channels, three series in four move the same way from their first value to their last."""
    series = pd.DataFrame(panel.flat_values).groupby(np.repeat(np.arange(len(panel)), panel.lengths))
    return bool(np.sign(series.last() - series.first()).mean().abs().mean() > 0.5)
