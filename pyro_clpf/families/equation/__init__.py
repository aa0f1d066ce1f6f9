"""Each channel obeys a linear differential equation of its own, which can swing or grow."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...blueprint.config import Config, Options
from ...observation.bases.equation import AutoregressiveBase
from ...observation.bases.process import BaseProcess
from ...observation.flows.flow import Flow
from ...start.channels import with_marginal_powers
from ...start.family import Parts, Referee, Start, Unsuited, has_the_default_flow
from ...start.findings import Findings
from ...start.install import start_at
from ...start.own_dynamics import OwnDynamics
from ...start.sample import sample_readings, wild_channels, with_encoder_scales
from .scoring import fit_autoregression

_BASE, _FEWEST_VALUES, _ROUGHEST = "autoregressive", 1000, 0.02
_VALUES, _TRIAL_VALUES = 16_000, 3000


class Equation(OwnDynamics):
    """It starts at the equation's maximum likelihood."""

    name = "equation"

    def is_named_by(self, options: Options) -> bool:
        return options.base == _BASE

    def implied(self, found: Findings) -> dict[str, Any]:
        return {**super().implied(found), "base": _BASE}

    def check(self, config: Config) -> None:
        if not (has_the_default_flow(config.options) and config.options.base == _BASE):
            raise ValueError(
                "base='autoregressive' is fitted by from_data, under the default flow. Leave flow, level, "
                "measurement_noise and warm_start out, or choose another base."
            )

    def objection(self, found: Findings) -> str | None:
        config = found.detected
        if not found.leaves_open() or config.setting_dim > 1 or not found.continuous:
            return "it takes no covariates, inputs, periods, intervals or other options"
        # It can grow without bound and has Gaussian tails, so it is only for much data that are clean.
        if (~np.isnan(found.panel.flat_values)).sum(0).min() < _FEWEST_VALUES or any(
            wild_channels(config, found.panel)
        ):
            return f"a channel has gross outliers or under {_FEWEST_VALUES} values"
        return None if found.roughness.max() < _ROUGHEST else "the values are not precise and smooth"

    def compete(self, config: Config, found: Findings, referee: Referee) -> Start:
        return self.start(config, referee.train, _TRIAL_VALUES)._replace(finish=partial(self.start, config, found))

    def start(self, config: Config, found: Findings, values: int = _VALUES) -> Start:
        if discrete := [own.name for own in config.channels if own.link.discrete]:
            raise Unsuited(
                f"base='autoregressive' is fitted to exact values, and channel {discrete[0]!r} is discrete. "
                "Leave base out, or pass kinds='real'."
            )
        config = with_marginal_powers(config, found.panel)
        gaps, readings = sample_readings(config, found.panel)
        base = fit_autoregression(gaps, readings, values)
        skew = torch.zeros_like(base.mean)  # with this curvature, a warp that bends nothing
        config = with_encoder_scales(config, gaps, readings, skew, skew - 40.0, rescales=False)
        return Start(config, partial(start_at, config, base, complete=True))

    def base(self, config: Config) -> BaseProcess:
        return AutoregressiveBase(len(config.channels))

    def flow(self, config: Config, user_flow: Any) -> Flow:
        flow = super().flow(config, user_flow)
        flow.precise = True
        return flow

    def summary(self, config: Config, parts: Parts, slope: Tensor) -> dict[str, Any]:
        base, unit = parts.decoder.base, config.timing.unit
        assert isinstance(base, AutoregressiveBase)
        slowest = base.roots().gather(1, base.roots().real.argmax(1, keepdim=True))[:, 0]
        return {
            "noise": base.noise_variance().sqrt() * slope,
            "memory": (-unit / slowest.real).where(slowest.real < 0, torch.nan),
            "doubling": (math.log(2) * unit / slowest.real).where(slowest.real > 0, torch.nan),
            "period": (2 * math.pi * unit / slowest.imag.abs()).where(slowest.imag != 0, torch.nan),
        }
