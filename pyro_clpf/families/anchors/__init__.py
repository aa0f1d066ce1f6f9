"""The first latent dimensions follow the channels, so the drift learns how the measured values move each other."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch

from ...blueprint.config import Config, Options
from ...data.scaling import ChannelScale
from ...latent.bridge import BridgeEncoder
from ...latent.encoders import Encoder
from ...latent.sde import ConfinedDrift, LatentProcess, NeuralDrift
from ...observation.bases.process import BaseProcess
from ...observation.flows.channelwise import AnchoredFlow
from ...observation.flows.flow import Flow
from ...observation.links import extended
from ...start.channels import with_marginal_powers
from ...start.family import Family, Start, encoder_sizes
from ...start.findings import Findings
from ...start.sample import sample_readings, with_encoder_scales
from ..factors import Factors
from .start import anchor, channels_drive_each_other


class Anchors(Family):
    """It starts at a regression of each row on the one before."""

    name = "anchors"
    no_intervals = "anchors follow exact values. Use anchored=False"
    batch = (32, 1)  # particles cost much and add little, so more steps are the better use of the time

    def is_named_by(self, options: Options) -> bool:
        return options.anchored

    def implied(self, found: Findings) -> dict[str, Any]:
        channels = len(found.panel.channels)
        return {  # the prior does nearly all the work
            "anchored": True,
            "latent_dim": channels + 2,
            "hidden_dim": (128 if channels > 4 else 64) if found.wide else 32,
            "posterior_dim": 32,
            "posterior_drift": "bridge",
            "encoder_dim": 16,
            "flow_hidden": (32, 32),
            "diffusion": "neural",
        }

    def check(self, config: Config) -> None:
        options = config.options
        if (options.flow, options.posterior_drift) != ("channelwise", "bridge"):
            raise ValueError("anchored has its own flow and guide. Leave flow and posterior_drift out.")
        if options.latent_dim < len(config.channels):
            raise ValueError(
                f"anchored needs a latent dimension for each of the {len(config.channels)} channels, but "
                f"latent_dim is {options.latent_dim}. Raise it, or leave it out."
            )
        if options.factors:
            Factors().check(config)

    def detects_kinds(self, options: Options) -> bool:
        return False

    def objection(self, found: Findings) -> str | None:
        if reason := found.lacks_whole_rows():
            return reason
        return None if channels_drive_each_other(found.plain, found.panel) else "the channels do not drive each other"

    def start(self, config: Config, found: Findings) -> Start:
        config = with_marginal_powers(config, found.panel)
        gaps, readings = sample_readings(config, found.panel)
        skew = torch.zeros_like(readings.values[0, 0])
        config = with_encoder_scales(config, gaps, readings, skew, skew - 3.0, rescales=True)
        return Start(config, partial(anchor, config, found.panel, {}))

    def process(self, config: Config, user_drift: Any) -> LatentProcess:
        process = super().process(config, user_drift)
        # Files from before version 3 do not know their data's range.
        if isinstance(process.drift, NeuralDrift) and any(own.extremes for own in config.channels):
            process.drift = ConfinedDrift(process.drift.net, list(map(_range, config.channels)))
        return process

    def encoder(self, config: Config) -> Encoder:
        options = config.options
        return BridgeEncoder(*encoder_sizes(config), options.posterior_dim, options.encoder_dim, len(config.channels))

    def base(self, config: Config) -> BaseProcess:
        return Factors().base(config) if config.options.factors else super().base(config)

    def flow(self, config: Config, user_flow: Any) -> Flow:
        options = config.options
        features = options.latent_dim + config.setting_dim
        return AnchoredFlow(len(config.channels), features, options.flow_hidden, options.flow_layers)

    def gains(self, config: Config) -> int:
        return 0


def _range(channel: ChannelScale) -> tuple[float, float]:
    """Of the standardised training values."""
    if not channel.extremes:
        return -math.inf, math.inf
    ends = torch.tensor(channel.extremes, dtype=torch.float64, device="cpu")
    low, high = (
        ((ends if channel.link.kind == "real" else extended(channel.link, ends)[0]) - channel.loc) / channel.scale
    ).tolist()
    return low, high
