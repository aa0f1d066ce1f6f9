"""The parts, wired into a Pyro model and guide."""

from __future__ import annotations

import copy
import dataclasses
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.distributions import Unit
from torch import Tensor, nn

from ..blueprint import admission, preparation
from ..blueprint.config import CUSTOM, Config
from ..data.panel import Panel
from ..families import family_of
from ..latent.batch import Batch, take
from ..latent.distributions import PathDistribution, PriorPath
from ..latent.encoders import NoEncoder
from ..latent.sde import LatentProcess, NoDrift
from ..observation.decoder import Decoder
from ..observation.distribution import ObservedSeries
from ..observation.flows.channelwise import ChannelwiseFlow, WarpsAlone
from ..observation.units import Units
from ..start.family import Family, Parts
from ..support.budget import Budget
from ..support.randomness import OwnInitialisation, globally_seeded, seeded
from .presets import preset_options
from .registration import Registration, muted, series_plate
from .summary import summarise


class CLPF(nn.Module):
    """A Continuous Latent Process Flow (Deng, Brubaker, Mori and Lehrmann, NeurIPS 2021).

    Build one with `from_data` or `from_preset`. For each series:

        dZ = drift(Z, t) dt + diffusion(Z, t) dW       the latent path
        O  = a base process on the clock ∫ rate(Z, t) dt, plus measurement noise
        X  = flow(O; Z, t)                             the observations

    Examples:
        >>> from pyro_clpf import datasets
        >>> panel = datasets.GBM(span=3.0).sample(8, seed=0)
        >>> clpf = CLPF.from_data(panel)
        >>> path = clpf.posterior(panel).sample()
        >>> clpf.likelihood(path, panel).log_prob(panel.values).shape
        torch.Size([8])
    """

    candidates: pd.DataFrame
    """For each family that `from_data` considered: its held-out CRPS over the simplest one's, that ratio's standard
    error, its seconds, and what became of it."""

    open_options: tuple[str, ...] = ()
    """The options that the user left to `from_data`. A checkpoint's choices for them take precedence."""

    def __init__(self, config: Config, *, drift: Any = None, flow: Any = None) -> None:
        super().__init__()
        self.config = config
        self.traits.check(config)
        self.process, self.encoder, self.decoder = self.traits.build(config, drift, flow)
        self.rivals = nn.ModuleList()
        for own in config.rivals:
            self.rivals.append(
                nn.ModuleDict({"process": self.traits.process(own, None), "decoder": self.traits.decoder(own, None)})
            )
        self.rivals.requires_grad_(False)
        self.candidates = pd.DataFrame(columns=["crps", "standard_error", "seconds", "note"]).rename_axis("family")
        self._registration = Registration()

    @classmethod
    def build(cls, config: Config, seed: int | None, **modules: Any) -> CLPF:
        """A model with the first weights that the seed gives."""
        foreign = globally_seeded(seed, torch.device("cpu")) if any(map(callable, modules.values())) else nullcontext()
        with foreign, seeded(seed), OwnInitialisation(), torch.inference_mode(False):
            return cls(config, **modules)

    @classmethod
    def from_data(
        cls,
        panel: Panel,
        *,
        seed: int | None = None,
        progress: bool = True,
        max_seconds: float | None = None,
        **options: Any,
    ) -> CLPF:
        """Fit the [families](families.md) that could suit the data, and keep the best forecaster.

        Args:
            panel: The training data.
            seed: Makes the initial weights repeat.
            progress: Whether to show a bar once the call has run for a few seconds.
            max_seconds: A budget for the whole choice. The simplest family is fitted whatever it is. With a budget,
                a call does not repeat exactly.
            **options: The fields of [`Options`][pyro_clpf.blueprint.config.Options], and four in the data's time
                unit or type. `max_step`: the largest solver step (default: 1.2 typical gaps). `max_gap`:
                the latent state crosses a longer gap as if it were this long (32 typical gaps). `periods`:
                of the seasons; with dates also `"1Y"`, `"1M"` or a `DateOffset`. `start`: when the latent process
                begins (default: at each series' first time stamp). Also `ages=False`, which hides the time since
                the start, so that a model trained on windows suits series of any length. And `kinds`, a dict
                from a channel to `"real"`, `"positive"`, `"count"`, `"binary"`, `"ordinal"` or `(low, high)`; the
                other channels' kinds are detected.
        """
        admission.require_panel(panel)
        from ..choice import choose  # the door to the layer above, since the choice needs forecasts

        return choose(cls, panel, seed, Budget(max_seconds, progress), options)

    @classmethod
    def from_preset(cls, name: str, panel: Panel, *, size: str = "synthetic", **options: Any) -> CLPF:
        """One of the paper's models, without this library's additions.

        Args:
            name: `"clpf-anode"`, `"clpf-ires"`, `"clpf-global"`, `"clpf-independent"`, `"clpf-wiener"`,
                `"ctfp"`, `"latent-ctfp"`, `"latent-sde"` or `"latent-ode"`.
            panel: The training data.
            size: The paper's network sizes for `"synthetic"` or for `"real"` data.
            **options: Overrides, as for `from_data`.
        """
        return cls.from_data(panel, **preset_options(name, size, len(panel.channels), options))

    def model(self, panel: Panel, context: Tensor | None = None) -> None:
        """The Pyro model, with the sites `"latent"` and `"obs"` in the plate `"series"`.

        Where the weights have a prior, each series also carries its share of `log_prior`, at the site `"weights"`.
        """
        with pyro.plate("series", len(panel), dim=-1):
            path = pyro.sample("latent", self.prior(panel, context))
            pyro.sample("obs", self.likelihood(path, panel, context), obs=panel.values)
            if (share := self.traits.log_prior(self.config, self.parts)) is not None:
                with share.device:  # `pyro.factor` would use the default device, and wait for a check
                    factor = Unit(share, validate_args=False)
                pyro.sample("weights", factor, obs=share.new_empty(0), infer={"is_auxiliary": True})

    def guide(self, panel: Panel, context: Tensor | None = None) -> None:
        """The Pyro guide."""
        with series_plate(len(panel)):
            pyro.sample("latent", self.posterior(panel, context))

    def log_prior(self) -> Tensor:
        """One training series' share of the weights' log prior, which keeps few data from being memorised.

        It is zero except for `trend` and `dynamics`. In a model of your own, add
        `pyro.factor("weights", clpf.log_prior())` inside the series' plate.
        """
        share = self.traits.log_prior(self.config, self.parts)
        return self.like.new_zeros(()) if share is None else share

    def prior(self, panel: Panel, context: Tensor | None = None) -> PriorPath:
        """The latent SDE on the panel's grid: batch shape `[..., B]`, event `[nodes, M]`."""
        self._registration.register("process", self.process)
        return PriorPath(self.process, self.prepare(panel, context))

    def posterior(self, panel: Panel, context: Tensor | None = None) -> PathDistribution:
        """The encoder's proposal for the path, with the shapes of `prior`."""
        self._registration.register("process", self.process)
        self._registration.register("encoder", self.encoder)
        return self.traits.posterior(self.parts, self.prepare(panel, context))

    def likelihood(self, path: Tensor, panel: Panel, context: Tensor | None = None) -> ObservedSeries:
        """The values given a path: batch shape `[..., B]`, event `[N, D]`, in the user's units."""
        self._registration.register("decoder", self.decoder)
        batch = self.prepare(panel, context)
        nodes = self._nodes(path, batch)
        features = self.decoder.row_features(nodes, batch)
        ticks = self.decoder.ticks(nodes, batch).expand(*features.shape[:-1], -1)
        return ObservedSeries(self.decoder, ticks, features, self.units(panel), batch, panel.values)

    def states(self, path: Tensor, panel: Panel, context: Tensor | None = None) -> Tensor:
        """The latent state at the observation times, `[..., B, N, M]`. Padding rows repeat the last state."""
        if context is None and self.process.diffusion is not None:  # the path already holds every state
            context = self.like.new_zeros(self.config.options.context_dim)
        batch = self.prepare(panel, context)
        return take(self._nodes(path, batch), batch.index)

    def _nodes(self, path: Tensor, batch: Batch) -> Tensor:
        PriorPath(self.process, batch).check(path)
        return self.process.nodes(path.expand(*path.shape[:-3], len(batch.lengths), -1, -1), batch)

    @property
    def family(self) -> str:
        """The name of the model's [family](families.md)."""
        return self.traits.name

    @property
    def traits(self) -> Family:
        """All that is its family's own."""
        return family_of(self.config.options)

    @property
    def parts(self) -> Parts:
        """The latent process, the encoder and the decoder."""
        return Parts(self.process, self.encoder, self.decoder)

    def pool(self) -> list[CLPF]:
        """The model, and a view of it with each further start in place of its process and decoder."""
        members = [self]
        for rival in self.rivals:
            members.append(copy.copy(self))
            members[-1]._modules = {**self._modules, **rival._modules}
        return members

    def pared(self) -> CLPF:
        """A view of the model without its latent state if that has no effect, and else the model."""
        flow = self.decoder.flow
        if not (self.decoder.is_idle() and isinstance(flow, ChannelwiseFlow)):
            return self
        view = copy.copy(self)
        process, decoder = (
            LatentProcess(0, 0, NoDrift(), None, False),
            Decoder(0, self.decoder.base, WarpsAlone(flow), None),
        )
        view._modules = {**self._modules, "process": process, "encoder": NoEncoder(), "decoder": decoder}
        return view

    @property
    def channels(self) -> list[str]:
        """The channels' names, in training order."""
        return [channel.name for channel in self.config.channels]

    @property
    def kinds(self) -> dict[str, Any]:
        """Each channel's kind, declared or detected, as `from_data(kinds=...)` takes it."""
        return {channel.name: channel.link.name for channel in self.config.channels}

    def summary(self) -> pd.DataFrame:
        """What was chosen and fitted: a row for each channel, in the user's units. The manual explains the columns."""
        self.catch_up()
        return summarise(self.config, self.traits, self.parts)

    def catch_up(self) -> None:
        """Take the weights of a parameter store that was loaded. Each call of the library does that first."""
        self._registration.catch_up(self.parts._asdict())

    @contextmanager
    def seeded(self, seed: int | None) -> Iterator[None]:
        """The setting of a library call: its own random stream, no Pyro sites, and the model's own precision."""
        self.catch_up()
        device, options = self.like.device, self.config.options
        foreign = globally_seeded(seed, device) if CUSTOM in (options.drift, options.flow) else nullcontext()
        exact = nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
        with foreign, seeded(seed), muted(), exact:
            yield

    @property
    def like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        return self.decoder.base.mean

    def matched(self, panel: Panel) -> Panel:
        """One patient's own event records under the study's names. Any other panel stays as it is."""
        admission.require_panel(panel)
        return panel.matched(self.channels, [(own.role, own.name) for own in self.config.inputs])

    def check(self, panel: Panel) -> np.ndarray:
        """Refuse a panel that does not suit the model, and return each series' number of solver steps."""
        self.catch_up()
        steps = admission.series_steps(self.config, panel)
        self.check_rows(panel, continued=False)
        panel.checked_for = weakref.ref(self.config)
        return steps

    def check_rows(self, panel: Panel, continued: bool) -> None:
        """The part of `check` that also holds for rows that `continue` a series."""
        admission.check_cells(self.config, panel, self.decoder.flow.mixes, self.traits.no_intervals)
        admission.check_inputs(self.config, panel, continued, self.traits.mechanistic)

    def prepare(self, panel: Panel, context: Any = None) -> Batch:
        """The panel's grid and tensors. They are built once, and kept with the panel."""
        admission.require_panel(panel)
        if torch.is_autocast_enabled("cuda" if self.like.is_cuda else "cpu"):
            raise NotImplementedError(
                "Autocast is on, but importance weights are small differences of large sums, which half precision "
                "loses. Call the model inside `with torch.autocast(device_type, enabled=False):`."
            )
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "A traced program would keep one panel's solver grid for all others. Use Trace_ELBO or IWAE, "
                "not their Jit versions; the loops are compiled already."
            )
        signature = (self.config, self.like.dtype, self.like.device)
        if panel.cache.get("signature") != signature:
            if panel.checked_for is None or panel.checked_for() is not self.config:
                self.check(panel)
            panel.cache.update(batch=preparation.make_batch(self.config, panel, self.like)[0], signature=signature)
        return preparation.with_context(self.config, panel.cache["batch"], context)

    def units(self, panel: Panel | None = None) -> Units:
        """The scaling between the panel's columns, by default in training order, and the model's channels."""
        order = np.arange(len(self.channels)) if panel is None else admission.channel_order(self.config, panel)
        return preparation.make_units(self.config, order, self.like)

    @property
    def max_step(self) -> float:
        """The largest solver step, in the data's time unit (seconds for dates). It can be set."""
        return self.config.timing.max_step

    @max_step.setter
    def max_step(self, value: float) -> None:
        if not 0 < value < float("inf"):
            raise ValueError(f"max_step is {value!r}. Pass a positive, finite length of time.")
        timing = dataclasses.replace(self.config.timing, max_step=float(value))
        self.config = dataclasses.replace(self.config, timing=timing)

    def __getstate__(self) -> dict[str, Any]:
        # Pyro leaves a weak reference on each weight, which cannot be pickled. It sets it again when needed.
        for weight in self.parameters():
            vars(weight).pop("unconstrained", None)
        return super().__getstate__()
