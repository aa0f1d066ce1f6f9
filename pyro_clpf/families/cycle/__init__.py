"""All channels go through one cycle together, whose phase and pace differ between series and are tracked."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...blueprint.config import Config, Options
from ...observation.bases.cycle import CycleBase
from ...observation.bases.process import BaseProcess
from ...start.channels import with_marginal_powers
from ...start.family import Parts, Start, Unsuited, has_the_default_flow
from ...start.findings import Findings
from ...start.install import start_at
from ...start.own_dynamics import OwnDynamics
from ...start.sample import sample_readings, with_encoder_scales
from .waves import fit_cycle

_ROWS, _FEWEST_CHANNELS = 1000, 4


class Cycle(OwnDynamics):
    """It starts at waves and a pace that are fitted over whole turns."""

    name = "cycle"
    no_intervals = "a cycle mixes channels. Use cycle=False"
    batch = (32, 1)  # particles cost much and add little, so more steps are the better use of the time

    def is_named_by(self, options: Options) -> bool:
        return options.cycle

    def implied(self, found: Findings) -> dict[str, Any]:
        return {**super().implied(found), "cycle": True}

    def check(self, config: Config) -> None:
        if not (has_the_default_flow(config.options) and config.options.base == "ou"):
            raise ValueError(
                "cycle has its own fitted base, and the default flow. Leave flow, base, level, measurement_noise and "
                "warm_start out, or pass cycle=False."
            )

    def objection(self, found: Findings) -> str | None:
        if len(found.panel.channels) < _FEWEST_CHANNELS or found.plain.timing.periods or "cycle" in found.given:
            return f"it needs {_FEWEST_CHANNELS} channels and no periods"
        return found.lacks_whole_rows()

    def start(self, config: Config, found: Findings) -> Start:
        config = with_marginal_powers(config, found.panel)
        gaps, readings = sample_readings(config, found.panel, _ROWS)
        if (base := fit_cycle(gaps, readings)) is None:
            raise Unsuited(
                f"The channels show no clear cycle together in a series' first {_ROWS} rows. It must last 6 rows or "
                "more, and most series must be a quarter longer than it. Leave cycle out."
            )
        skew = torch.zeros_like(base.mean)
        config = with_encoder_scales(config, gaps, readings, skew, skew - 8.0, rescales=False)
        return Start(config, partial(start_at, config, base, complete=True))

    def base(self, config: Config) -> BaseProcess:
        return CycleBase(len(config.channels))

    def summary(self, config: Config, parts: Parts, slope: Tensor) -> dict[str, Any]:
        base = parts.decoder.base
        assert isinstance(base, CycleBase)
        return {
            "base": self.name,
            **super().summary(config, parts, slope),
            "season": (base.waves.square().sum(0) / 2).sqrt() * slope,
            "period": 2 * math.pi * config.timing.unit / float(base.motion[0]),
        }
