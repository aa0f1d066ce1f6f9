"""The base reverts to a constant, and the networks learn the rest. The paper's models are of this family."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import torch

from ..blueprint.config import Config, Options
from ..start.channels import with_marginal_powers
from ..start.family import Family, Start
from ..start.findings import Findings
from ..start.install import start_at
from ..start.sample import sample_readings, wild_channels, with_encoder_scales
from ..start.warped_process import Warped, fit_gaussian_process

_LEVEL_GAIN, _SMOOTHNESS_GAIN = 0.005, 0.05
_TRIAL_VALUES, _TRIAL_SERIES = 25_000, 32  # enough to tell such gains from chance
_SMOOTHER = ("matern32", "matern52", "matern72")


class Reverting(Family):
    """It starts at a warped Gaussian process for each channel, with the level and the smoothness that fit best."""

    name = "reverting"
    challenges = False  # until its networks are trained, its forecasts are those of a poorer trend

    def start(self, config: Config, found: Findings) -> Start:
        config, panel, given = with_marginal_powers(config, found.panel), found.panel, found.given
        options, (gaps, readings) = config.options, sample_readings(config, panel)
        if not options.warm_start or options.flow == "independent":
            skew = torch.zeros_like(readings.values[0, 0])
            config = with_encoder_scales(config, gaps, readings, skew, skew - 3.0, rescales=True)
            return Start(config, partial(start_at, config, None))
        lowest = torch.where(torch.tensor(wild_channels(config, panel)), -1.0, -8.0)
        highest = gaps.new_tensor([-8.0 if own.has_errors else 3.0 for own in config.channels])
        limits = (lowest.double().minimum(highest), highest) if options.flow == "channelwise" else None

        def fitted(stride: int, **changes: Any) -> tuple[Options, Warped]:
            trial = dataclasses.replace(options, **changes)
            base = Family.base(self, dataclasses.replace(config, options=trial)).double()
            return trial, fit_gaussian_process(base, gaps[::stride], readings.every(stride), limits)

        levels = (True, "drifting") if "level" not in given and len(config.channels) > 1 else ()
        smoother = self.smoother_bases(options) if "base" not in given else ()
        stride = int(np.clip(readings.observed.sum().item() // _TRIAL_VALUES, 1, max(1, len(gaps) // _TRIAL_SERIES)))
        stride = stride if levels or smoother else 1
        count, (options, best) = readings.observed[::stride].sum(), fitted(stride)
        for level in levels:
            if ((rival := fitted(stride, level=level))[1].fit - best.fit).sum() > _LEVEL_GAIN * count:
                options, best = rival
        for name in smoother:
            if not ((rival := fitted(stride, base=name))[1].fit - best.fit).sum() > _SMOOTHNESS_GAIN * count:
                break
            options, best = rival
        best = best if stride == 1 else fitted(1)[1]
        config = dataclasses.replace(config, options=options)
        config = with_encoder_scales(config, gaps, readings, best.skew, best.log_curvature, rescales=True)
        return Start(config, partial(start_at, config, best.base))

    def smoother_bases(self, options: Options) -> tuple[str, ...]:
        """Those to try after the OU process, in turn."""
        return _SMOOTHER if options.flow == "channelwise" else ()
