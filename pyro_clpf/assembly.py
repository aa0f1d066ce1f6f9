"""Builds a model's parts from its configuration."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import nn

from .config import CUSTOM, Config
from .data.scaling import ChannelScale
from .latent.bridge import BridgeEncoder
from .latent.encoders import Encoder, GlobalEncoder, InitialEncoder, NoEncoder, PiecewiseEncoder
from .latent.sde import ConfinedDrift, Diffusion, LatentProcess, NeuralDrift, NoDrift, default_diffusion
from .latent.user_drift import UserDrift
from .networks import MLP
from .observation.autoregressive import AutoregressiveBase
from .observation.bases import KERNELS, BaseProcess, WhiteNoise
from .observation.cycle import CycleBase
from .observation.decoder import Decoder
from .observation.factors import FactorBase
from .observation.flows.anode import AnodeFlow
from .observation.flows.channelwise import AnchoredFlow, ChannelwiseFlow
from .observation.flows.flow import Flow, UserFlow
from .observation.flows.independent import GaussianDecoder
from .observation.flows.residual import ResidualFlow
from .observation.links import extended
from .observation.structural import StructuralBase
from .preparation import ROW_FEATURES


def _required(module: Any, name: str) -> Any:
    if not callable(module):
        raise ValueError(f"This model uses its own {name} module. Pass one of the same form as {name}=...")
    return module


def _range(channel: ChannelScale) -> tuple[float, float]:
    """Of the standardised training values."""
    if not channel.extremes:
        return -math.inf, math.inf
    ends = torch.tensor(channel.extremes, dtype=torch.float64, device="cpu")
    low, high = (
        ((ends if channel.link.kind == "real" else extended(channel.link, ends)[0]) - channel.loc) / channel.scale
    ).tolist()
    return low, high


def build_process(config: Config, user_drift: Any) -> LatentProcess:
    """The prior over latent paths. It starts as independent OU processes of unit variance."""
    options, timing = config.options, config.timing
    dim, inputs, hidden = (
        options.latent_dim,
        options.latent_dim + config.setting_dim,
        (options.hidden_dim,) * 2,
    )
    scale = default_diffusion(dim, timing.span / timing.unit)
    drift: nn.Module = NoDrift()
    if options.drift == CUSTOM:
        drift = UserDrift(_required(user_drift, "drift"), timing.unit, config.static_dim, config.inputs)
    elif options.drift == "neural":
        network = make_reverting(MLP(inputs, hidden, dim, gain=0.02, shortcut=True), scale)
        # Files from before version 3 do not know their data's range.
        confined = options.anchored and any(own.extremes for own in config.channels)
        drift = ConfinedDrift(network, list(map(_range, config.channels))) if confined else NeuralDrift(network)
    if options.diffusion == "none":
        return LatentProcess(dim, config.static_dim, drift, None, options.midpoint)
    net = MLP(inputs, hidden, dim, gain=0.1) if options.diffusion == "neural" else None
    return LatentProcess(dim, config.static_dim, drift, Diffusion(scale, net), options.midpoint)


@torch.no_grad()
def make_reverting(net: Any, diffusion: torch.Tensor) -> MLP:
    """Add the pull to zero under which this diffusion leaves each dimension with unit variance."""
    net.shortcut.weight.diagonal().sub_(diffusion.square() / 2)
    return net


def build_encoder(config: Config) -> Encoder:
    """The networks of the guide."""
    options = config.options
    sizes = options.latent_dim, ROW_FEATURES * len(config.channels) + 1, config.setting_dim
    if options.latent_dim == 0:
        return NoEncoder()
    if options.diffusion == "none":
        return InitialEncoder(*sizes, options.encoder_dim)
    if options.anchored or options.posterior_drift == "bridge":
        return BridgeEncoder(
            *sizes, options.posterior_dim, options.encoder_dim, len(config.channels) * options.anchored
        )
    family = PiecewiseEncoder if options.posterior == "piecewise" else GlobalEncoder
    encoder = family(*sizes, options.posterior_dim, options.encoder_dim, options.posterior_drift == "correction")
    if not encoder.correction:
        make_reverting(encoder.net, default_diffusion(options.latent_dim, config.timing.span / config.timing.unit))
    return encoder


def build_base(config: Config) -> BaseProcess:
    """The base process."""
    options, channels = config.options, len(config.channels)
    if config.structure is not None:
        covariates, supplies = config.static_dim - options.context_dim, sum(own.supplies for own in config.inputs)
        return StructuralBase(
            config.structure, config.channels, covariates, config.filters, supplies, config.timing.ages
        )
    if options.flow == "independent":
        return WhiteNoise(channels)
    if options.cycle:
        return CycleBase(channels)
    if options.factors:
        return FactorBase(channels, options.level, options.stationary, options.factors)
    if options.base == "autoregressive":
        return AutoregressiveBase(channels)
    kernel = KERNELS[options.base]()
    return BaseProcess(kernel, channels, options.measurement_noise, options.level, options.stationary)


def build_decoder(config: Config, user_flow: Any) -> Decoder:
    """The base process, the flow and the clock."""
    options, channels = config.options, len(config.channels)
    features = options.latent_dim + config.setting_dim
    flow: Flow
    if options.flow == CUSTOM:
        module = _required(user_flow, "flow")
        flow = UserFlow(module if isinstance(module, nn.Module) else module(channels, features), features)
    elif options.anchored:
        flow = AnchoredFlow(channels, features, options.flow_hidden, options.flow_layers)
    elif options.flow == "channelwise":
        affine = [channel.has_errors for channel in config.channels]
        flow = ChannelwiseFlow(
            channels, features, options.flow_hidden, options.flow_layers, affine, options.fitted_base
        )
        flow.precise = options.base == "autoregressive"
        if options.whole_dynamics and features == config.timing.num_features:  # by age alone it could only blur them
            flow.requires_grad_(False)
    elif options.flow == "independent":
        flow = GaussianDecoder(channels, features, options.flow_hidden)
    else:
        family = AnodeFlow if options.flow == "anode" else ResidualFlow
        flow = family(channels, features, options.flow_hidden, options.flow_layers, options.flow_tolerance)
    width = options.hidden_dim // 2 + options.hidden_dim % 2
    clock = (
        MLP(features, (width,), channels + options.factors, gain=0.1, shortcut=True) if options.latent_clock else None
    )
    return Decoder(
        0 if options.anchored else options.latent_dim, build_base(config), flow, clock, 1 + len(config.inputs)
    )
