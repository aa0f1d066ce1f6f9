"""The latent SDE learns how the system moves, and a readout shows its state.

dZ = drift(Z, inputs, covariates) dt + diffusion dW        X = link⁻¹(readout(Z) + base)
"""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ...blueprint.config import CUSTOM, Config
from ...latent.field import Field, StateNetwork
from ...latent.sde import LatentProcess
from ...observation.flows.flow import Flow
from ...observation.flows.readout import ReadoutFlow
from ...start.channels import with_steady_noise
from ...start.family import Family, Parts, Referee, Start
from ...start.findings import Findings
from .motion import memory, straightness, swings
from .search import Search

_FEWEST_ROWS, _SHORTEST, _MANY_SERIES, _STRAIGHT, _VISITS = 50, 12, 10, 0.6, 15
_STEPS = 60  # of `fit`, which begins near the best weights
_FIXED = {
    "flow": "channelwise",
    "base": "ou",
    "level": False,
    "stationary": True,
    "latent_clock": False,
    "measurement_noise": True,
    "diffusion": "additive",
    "posterior_drift": "lookahead",
    "warm_start": True,
}


class Dynamics(Family):
    """It starts at the maximum of a Gaussian filter's likelihood."""

    name = "dynamics"
    complete = gaussian = searches = True
    batch, learning_rate = (16, 3), 0.002

    def implied(self, found: Findings) -> dict[str, Any]:
        hidden = found.given.get("hidden_dim", 32)
        return {**_FIXED, "hidden_dim": hidden, "flow_hidden": (hidden,), "encoder_dim": 16, "midpoint": True}

    def check(self, config: Config) -> None:
        self.refuse_changes(config.options, {**_FIXED, "drift": CUSTOM if config.options.drift == CUSTOM else "neural"})

    def objection(self, found: Findings) -> str | None:
        if reason := found.sets_the_structure():
            return reason
        panel = found.panel
        valued = ~np.isnan(panel.flat_values).all(1)
        rows = np.add.reduceat(valued, panel.first_rows, dtype=np.int64)
        if rows.sum() < _FEWEST_ROWS or np.median(rows) < _SHORTEST:
            return f"it needs {_FEWEST_ROWS} rows, and {_SHORTEST} in most series"
        # A drift is learned from states that are visited again, by the same series or by many others.
        if (len(panel) < _MANY_SERIES or np.median(rows) < 2 * _SHORTEST) and straightness(panel) > _STRAIGHT:
            return "the values move one way and do not return"
        if len(panel.flat_times) < _VISITS * memory(panel):
            return "the records are too short for so slow a motion"
        return None

    def favoured(self, found: Findings) -> bool:
        return not found.plain.timing.periods and swings(found.panel)  # no trend can follow a cycle of unknown length

    def start(self, config: Config, found: Findings) -> Start:
        finish = Search(self, with_steady_noise(config, found.panel), found, None).best().finish
        assert finish is not None
        return finish()

    def compete(self, config: Config, found: Findings, referee: Referee) -> Start:
        return Search(self, with_steady_noise(config, found.panel), found, referee).best()

    def process(self, config: Config, user_drift: Any) -> LatentProcess:
        process, options = super().process(config, user_drift), config.options
        if options.drift != CUSTOM:
            doses = {k: own.scale for k, own in enumerate(config.inputs, 1) if own.role == "doses"}
            process.drift = Field(process.dim, _seen(config), (options.hidden_dim,) * 2, doses)
        return process

    def flow(self, config: Config, user_flow: Any) -> Flow:
        dim = config.options.latent_dim
        return ReadoutFlow(dim, StateNetwork(dim, _seen(config), config.options.flow_hidden, len(config.channels)))

    def gains(self, config: Config) -> int:
        return 0

    def log_prior(self, config: Config, parts: Parts) -> Tensor:
        flow = parts.decoder.flow
        assert isinstance(flow, ReadoutFlow)
        networks, (prior, series) = (
            [own for own in (parts.process.drift, flow.readout) if isinstance(own, StateNetwork)],
            flow.prior,
        )
        return -sum(
            precision * weight.square().sum() for own in networks for weight, precision in own.precisions(prior)
        ) / (2 * series)

    def steps(self, trained: list[str]) -> int | None:
        return _STEPS

    def summary(self, config: Config, parts: Parts, slope: Tensor) -> dict[str, Any]:
        drift = parts.process.drift
        constants = int((drift.scale == 0).sum()) if isinstance(drift, Field) else 0
        columns = super().summary(config, parts, slope)
        return {
            "states": parts.process.dim - constants,
            "constants": constants,
            "linear": isinstance(drift, Field) and not drift.net.output.weight.any(),
            "starts": 1 + len(config.rivals),
            **{name: columns[name] for name in ("noise", "swing", "memory")},
        }


def _seen(config: Config) -> list[int]:
    """The columns of a setting that the networks see: periods' phases, inputs as they are now, and what is static."""
    filters = config.filters
    current = [] if filters is None else (filters.scale[filters.seen] == 0).tolist()
    seen = [False] + [True] * (config.timing.num_features - 1) + current + [True] * config.static_dim
    return (np.flatnonzero(seen) - len(seen)).tolist()
