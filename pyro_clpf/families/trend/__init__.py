"""What a statistician would fit to a panel: a shared curve, and each series' level, slope, trend and seasons."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

from torch import Tensor

from ...blueprint.admission import series_starts
from ...blueprint.config import CUSTOM, Config, Options
from ...latent.sde import NeuralDrift
from ...observation.bases.process import BaseProcess
from ...observation.bases.trend import StructuralBase
from ...start.family import Family, Parts, Start, has_the_default_flow
from ...start.findings import Findings
from ...start.install import start_at
from ...start.sample import sample_readings, with_encoder_scales
from .posterior import fit_structure
from .priors import new_base
from .summary import columns

_WEIGHT_SCALE, _ENOUGH_ROWS = 0.15, 600
_MANY_SERIES, _MANY_VALUES = 500, 30_000
_JUDGED_WHOLE, _REST = 10, 0.1


class Trend(Family):
    """It starts at the structural base's posterior, with idle networks."""

    name = "trend"
    complete = True

    def is_named_by(self, options: Options) -> bool:
        return options.trend

    def implied(self, found: Findings) -> dict[str, Any]:
        return {"trend": True}

    def check(self, config: Config) -> None:
        if not (has_the_default_flow(config.options) and config.options.base == "ou"):
            raise ValueError(
                "trend has its own fitted base, and the default flow. Leave flow, base, level, measurement_noise and "
                "warm_start out, or pass trend=False."
            )

    def objection(self, found: Findings) -> str | None:
        options, panel = found.plain.options, found.panel
        default = has_the_default_flow(options) and options.base == "ou" and options.posterior_drift != "lookahead"
        if (
            not default
            or options.context_dim
            or options.drift == CUSTOM
            or {"trend", "level", "stationary"} & found.given.keys()
        ):
            return "an option asks for the reverting base, or for a latent state that matters from the start"
        # With that many data the networks learn a shared curve themselves. They cannot make it go on.
        large = panel.num_values > _MANY_VALUES and (len(panel) >= _MANY_SERIES or found.wide)
        if large and found.continuous and not (found.plain.timing.ages and found.growing):
            return "the panel is large, continuous and without growth"
        return None

    def start(self, config: Config, found: Findings) -> Start:
        panel = found.panel
        oldest = float((panel.flat_times[panel.first_rows + panel.lengths - 1] - series_starts(config, panel)).max())
        # A few series are judged by their ends, and so beyond what training saw. A user's drift is meant to hold.
        halts = oldest > 0 and len(panel) >= _JUDGED_WHOLE and config.timing.ages and config.options.drift != CUSTOM
        timing = dataclasses.replace(config.timing, oldest=oldest, rest=_REST * oldest if halts else None)
        config, base = fit_structure(dataclasses.replace(config, timing=timing), panel)
        gaps, readings = sample_readings(config, panel)
        log_curvature = gaps.new_tensor([own.log_curvature for own in config.channels])
        config = with_encoder_scales(config, gaps, readings, 0 * log_curvature, log_curvature, rescales=False)
        return Start(config, partial(start_at, config, base, complete=True))

    def base(self, config: Config) -> BaseProcess:
        return new_base(config)

    def log_prior(self, config: Config, parts: Parts) -> Tensor:
        base, drift = parts.decoder.base, parts.process.drift
        assert isinstance(base, StructuralBase)
        # A point estimate pays nothing for its precision, so on few rows the prior must be narrower than a belief.
        rows = base.structure.series * (1 + config.timing.span / config.timing.unit)
        scale = _WEIGHT_SCALE * min(1.0, rows / _ENOUGH_ROWS)
        total = base.log_prior() + sum(net.log_prior(scale) for net in parts.decoder.networks())
        if isinstance(drift, NeuralDrift):
            total = total + drift.net.log_prior(scale)
        return total / base.structure.series

    def summary(self, config: Config, parts: Parts, slope: Tensor) -> dict[str, Any]:
        assert isinstance(parts.decoder.base, StructuralBase)
        return {"base": self.name, **columns(config, parts.decoder.base, slope)}
