"""What a family of models provides. Its defaults are the plain CLPF."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..blueprint.config import CUSTOM, Config, Options
from ..blueprint.preparation import ROW_FEATURES
from ..latent.batch import Batch
from ..latent.bridge import BridgeEncoder
from ..latent.distributions import PathDistribution, PosteriorPath
from ..latent.encoders import Encoder, GlobalEncoder, InitialEncoder, NoEncoder, PiecewiseEncoder
from ..latent.lookahead import LookaheadEncoder, SteeredPath
from ..latent.networks import MLP
from ..latent.sde import Diffusion, LatentProcess, NeuralDrift, NoDrift, default_diffusion
from ..latent.user_drift import UserDrift
from ..observation.bases.process import KERNELS, BaseProcess, WhiteNoise
from ..observation.decoder import Decoder
from ..observation.filters.latent import LatentFilter
from ..observation.flows.anode import AnodeFlow
from ..observation.flows.channelwise import ChannelwiseFlow
from ..observation.flows.flow import Flow, UserFlow
from ..observation.flows.independent import GaussianDecoder
from ..observation.flows.residual import ResidualFlow
from .findings import Findings


class Parts(NamedTuple):
    """Of a model."""

    process: LatentProcess
    encoder: Encoder
    decoder: Decoder


class Start(NamedTuple):
    """What a family has fitted.

    Attributes:
        config: The model's configuration.
        install: Sets new parts of that configuration to the fit.
        rivals: The same for each of the configuration's rivals.
        finish: After a fit to part of the data: goes on with all of them. Without it, the family starts afresh.
    """

    config: Config
    install: Callable[[Parts], None]
    rivals: tuple[Callable[[Parts], None], ...] = ()
    finish: Callable[[], Start] | None = None


class Referee(NamedTuple):
    """Compares forecasts of held-out data.

    Attributes:
        train: The data that are left to fit.
        loss: The logarithm of a start's CRPS, up to a constant.
        bar: The loss that would clearly beat the best family so far, or infinity.
    """

    train: Findings
    loss: Callable[[Start], float]
    bar: float


class Unsuited(ValueError):
    """The family cannot model these data."""


class Family:
    """One way to start a model from data, and to build it again from its configuration.

    Attributes:
        name: As `from_data(family=...)` takes it.
        complete: Whether its start is a whole model already, which training only refines.
        no_intervals: Why it takes no censored values, error bars or discrete kinds, or None if it does.
        gaussian: Whether predictions follow the latent state by Gaussian beliefs, rather than by particles.
        challenges: Whether it is tried beside a simpler family, or only where none could suit.
        mechanistic: Whether it knows what doses do. It then wins a tie, which held-out data cannot break.
        searches: Whether it needs held-out data to settle its own structure.
        batch: The series and the particles in a step of `fit`.
        learning_rate: The peak rate of `fit`, for networks of width 32.
    """

    name: str
    complete = False
    no_intervals: str | None = None
    gaussian = False
    challenges = True
    mechanistic = False
    searches = False
    batch = (64, 3)
    learning_rate = 0.01

    def is_named_by(self, options: Options) -> bool:
        """Whether an option of its own, such as `trend=True`, asks for it."""
        return False

    def implied(self, found: Findings) -> dict[str, Any]:
        """The options that it sets, unless the user has."""
        return {}

    def check(self, config: Config) -> None:
        """Refuse options that it cannot take."""

    def refuse_changes(self, options: Options, fixed: dict[str, Any]) -> None:
        """Refuse options other than the `fixed` ones."""
        if wrong := [name for name, value in fixed.items() if getattr(options, name) != value]:
            raise ValueError(
                f"family={self.name!r} has its own {wrong[0]}. Leave that option out, or choose another family."
            )

    def detects_kinds(self, options: Options) -> bool:
        """Only the default flow with a fitted start can use a kind that nobody declared."""
        return options.warm_start and options.flow == "channelwise"

    def objection(self, found: Findings) -> str | None:
        """Why it is not worth trying unasked, from a cheap look at the data; or None."""
        return None

    def favoured(self, found: Findings) -> bool:
        """Whether the data show what it alone can model. Better forecasts then need no further proof."""
        return False

    def configure(self, found: Findings) -> Config:
        """The configuration before any fit."""
        options = found.options(**self.implied(found), family=self.name)
        config = dataclasses.replace(found.detected if self.detects_kinds(options) else found.declared, options=options)
        self.check(config)
        return config

    def start(self, config: Config, found: Findings) -> Start:
        """Fit what training then begins from. It may raise `Unsuited`."""
        raise NotImplementedError

    def compete(self, config: Config, found: Findings, referee: Referee) -> Start:
        """Its best start from the referee's training data."""
        return self.start(config, referee.train)

    def build(self, config: Config, drift: Any, flow: Any) -> Parts:
        """New parts, with the user's modules if there are any."""
        return Parts(self.process(config, drift), self.encoder(config), self.decoder(config, flow))

    def process(self, config: Config, user_drift: Any) -> LatentProcess:
        """The prior over latent paths. It starts as independent OU processes of unit variance."""
        options, timing = config.options, config.timing
        dim, hidden = options.latent_dim, (options.hidden_dim,) * 2
        inputs, scale = dim + config.setting_dim, default_diffusion(dim, timing.span / timing.unit)
        drift: nn.Module = NoDrift()
        if options.drift == CUSTOM:
            drift = UserDrift(_required(user_drift, "drift"), timing.unit, config.static_dim, config.inputs)
        elif options.drift == "neural":
            drift = NeuralDrift(make_reverting(MLP(inputs, hidden, dim, gain=0.02, shortcut=True), scale))
        if options.diffusion == "none":
            return LatentProcess(dim, config.static_dim, drift, None, options.midpoint)
        net = MLP(inputs, hidden, dim, gain=0.1) if options.diffusion == "neural" else None
        return LatentProcess(dim, config.static_dim, drift, Diffusion(scale, net), options.midpoint)

    def encoder(self, config: Config) -> Encoder:
        """The networks of the guide."""
        options, sizes = config.options, encoder_sizes(config)
        if options.latent_dim == 0:
            return NoEncoder()
        if options.diffusion == "none":
            return InitialEncoder(*sizes, options.encoder_dim)
        if options.posterior_drift == "lookahead":
            return LookaheadEncoder(*sizes, options.encoder_dim)
        if options.posterior_drift == "bridge":
            return BridgeEncoder(*sizes, options.posterior_dim, options.encoder_dim, 0)
        kind = PiecewiseEncoder if options.posterior == "piecewise" else GlobalEncoder
        encoder = kind(*sizes, options.posterior_dim, options.encoder_dim, options.posterior_drift == "correction")
        if not encoder.correction:
            make_reverting(encoder.net, default_diffusion(options.latent_dim, config.timing.span / config.timing.unit))
        return encoder

    def base(self, config: Config) -> BaseProcess:
        """The base process."""
        options, channels = config.options, len(config.channels)
        if options.flow == "independent":
            return WhiteNoise(channels)
        kernel = KERNELS[options.base]()
        return BaseProcess(kernel, channels, options.measurement_noise, options.level, options.stationary)

    def flow(self, config: Config, user_flow: Any) -> Flow:
        """From the base to the standardised values."""
        options, channels = config.options, len(config.channels)
        features, layout = options.latent_dim + config.setting_dim, (options.flow_hidden, options.flow_layers)
        if options.flow == CUSTOM:
            module = _required(user_flow, "flow")
            return UserFlow(module if isinstance(module, nn.Module) else module(channels, features), features)
        if options.flow == "channelwise":
            affine = [channel.has_errors for channel in config.channels]
            return ChannelwiseFlow(channels, features, *layout, affine, self.complete)
        if options.flow == "independent":
            return GaussianDecoder(channels, features, options.flow_hidden)
        kind = AnodeFlow if options.flow == "anode" else ResidualFlow
        return kind(channels, features, *layout, options.flow_tolerance)

    def decoder(self, config: Config, user_flow: Any) -> Decoder:
        """The base process, the flow and the clock."""
        options, flow, clock = config.options, self.flow(config, user_flow), None
        if options.latent_clock:
            width, clocks = options.hidden_dim // 2 + options.hidden_dim % 2, len(config.channels) + options.factors
            clock = MLP(options.latent_dim + config.setting_dim, (width,), clocks, gain=0.1, shortcut=True)
        return Decoder(self.gains(config), self.base(config), flow, clock, 1 + len(config.inputs))

    def gains(self, config: Config) -> int:
        """The size of the learned gain through which the flow sees the state, or 0 if it sees the state itself."""
        return config.options.latent_dim

    def posterior(self, parts: Parts, batch: Batch) -> PathDistribution:
        """The guide's proposal for the latent path."""
        process, encoder, decoder = parts
        if isinstance(encoder, LookaheadEncoder):
            return SteeredPath(process, encoder, batch, LatentFilter(process, decoder).messages(batch))
        return PosteriorPath(process, encoder, batch)

    def log_prior(self, config: Config, parts: Parts) -> Tensor | None:
        """One training series' share of the weights' log prior, if they have one."""
        return None

    def steps(self, trained: list[str]) -> int | None:
        """The default budget of `fit` for the weights of these names, or None for one that grows with the data."""
        return None

    def summary(self, config: Config, parts: Parts, slope: Tensor) -> dict[str, Any]:
        """Its columns of `summary()`. `slope` `[D]` is that of the user's unit by the base's."""
        base = parts.decoder.base
        if isinstance(base, WhiteNoise):
            return {}
        return {
            "noise": base.noise_variance().sqrt() * slope,
            "between_series": 0 * slope if base.log_level is None else base.log_level.exp() * slope,
            "swing": (base.log_volatility - base.kernel.order * base.log_rate).exp() * slope,
            "memory": config.timing.unit * (-base.log_rate).exp(),
        }


def encoder_sizes(config: Config) -> tuple[int, int, int]:
    """Of the state, of a row and of a setting, as an encoder sees them."""
    return config.options.latent_dim, ROW_FEATURES * len(config.channels) + 1, config.setting_dim


def has_the_default_flow(options: Options) -> bool:
    """Whether the options leave a fitted base all that it needs."""
    plain = options.flow == "channelwise" and options.measurement_noise and options.warm_start
    return plain and not options.level


def _required(module: Any, name: str) -> Any:
    if not callable(module):
        raise ValueError(f"This model uses its own {name} module. Pass one of the same form as {name}=...")
    return module


@torch.no_grad()
def make_reverting(net: Any, diffusion: torch.Tensor) -> MLP:
    """Add the pull to zero under which this diffusion leaves each dimension with unit variance."""
    net.shortcut.weight.diagonal().sub_(diffusion.square() / 2)
    return net
