"""Families whose base holds the dynamics many steps ahead, which training one step ahead could only spoil."""

from __future__ import annotations

from typing import Any

from ..blueprint.config import SIZES, TIME_OPTIONS, Config
from ..observation.flows.flow import Flow
from .family import Family
from .findings import Findings


class OwnDynamics(Family):
    """It has no latent state unless the user asks for one, and then only its base's scales are trained."""

    complete = True

    def implied(self, found: Findings) -> dict[str, Any]:
        if found.given.keys() <= {"family", "base", "cycle", "trend", "kinds", *SIZES, *TIME_OPTIONS}:
            return {"latent_dim": 0, "drift": "none", "diffusion": "none", "latent_clock": False}
        return {}

    def flow(self, config: Config, user_flow: Any) -> Flow:
        by_age_alone = config.options.latent_dim + config.setting_dim == config.timing.num_features
        flow = super().flow(config, user_flow)
        return flow.requires_grad_(False) if by_age_alone else flow  # it could only blur the dynamics

    def steps(self, trained: list[str]) -> int | None:
        return 50 if all(name.startswith("decoder.base.") for name in trained) else None
