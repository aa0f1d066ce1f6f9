"""The reverting base, in which the channels also load on shared OU processes."""

from __future__ import annotations

from typing import Any

from ..blueprint.config import Config, Options
from ..observation.bases.factors import FactorBase
from ..observation.bases.process import BaseProcess
from ..start.findings import Findings
from .reverting import Reverting

_MOST_FACTORS = 8


class Factors(Reverting):
    """It starts at each channel's own Gaussian process, with small loadings."""

    name = "factors"
    no_intervals = "factors mix channels. Use factors=0"
    batch = (32, 1)  # particles cost much and add little, so more steps are the better use of the time

    def is_named_by(self, options: Options) -> bool:
        return options.factors > 0 and not options.anchored  # anchors may stand on this base

    def implied(self, found: Findings) -> dict[str, Any]:
        return {"factors": min(len(found.panel.channels), _MOST_FACTORS)}

    def check(self, config: Config) -> None:
        if not config.options.factors:
            raise ValueError("family='factors' needs at least one factor. Leave factors out.")
        if config.options.base != "ou" or not config.options.measurement_noise:
            raise ValueError("factors need base='ou' with measurement_noise. Pass those, or factors=0.")

    def objection(self, found: Findings) -> str | None:
        return "its loadings come from training, so its start cannot show their worth"

    def detects_kinds(self, options: Options) -> bool:
        return False

    def smoother_bases(self, options: Options) -> tuple[str, ...]:
        return ()

    def base(self, config: Config) -> BaseProcess:
        return FactorBase(len(config.channels), config.options.level, config.options.stationary, config.options.factors)
