"""Doses move through compartments, whose parameters differ between subjects. The response carries the whole mean.

A curve on the age fits a study as well when everybody had the same doses, but knows nothing of another plan.
"""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...blueprint.admission import series_starts
from ...blueprint.config import Config
from ...data.kinds import Link, make_link
from ...data.panel import Panel
from ...latent.batch import Batch
from ...latent.chain import cholesky
from ...latent.distributions import FirstState, PathDistribution
from ...latent.encoders import Encoder, NoEncoder
from ...latent.events import Events
from ...latent.sde import LatentProcess
from ...observation.decoder import Decoder
from ...observation.dosed import DosedDecoder
from ...observation.filters.subjects import Subjects
from ...observation.kinetics import Kinetics
from ...start.family import Family, Parts, Start, Unsuited
from ...start.findings import Findings
from .forms import Forms
from .population import Population, Study
from .summary import columns

_FIXED = {
    "flow": "channelwise",
    "base": "ou",
    "level": False,
    "stationary": True,
    "latent_clock": False,
    "measurement_noise": True,
    "drift": "none",
    "diffusion": "none",
    "warm_start": True,
}
_SEARCH_SERIES, _FIT_SERIES, _MOST_CHANNELS, _MOST_EVENTS, _EXPLAINED = 64, 1000, 6, 500, 0.3
_STEPS, _BASE_STEPS, _BASE_DRAWS = 20, 25, 64


class Compartments(Family):
    """It starts at a nonlinear mixed model of the form with the highest evidence."""

    name = "compartments"
    complete = mechanistic = True
    batch, learning_rate = (32, 8), 0.002

    def implied(self, found: Findings) -> dict[str, Any]:
        if "latent_dim" in found.given:
            raise ValueError("family='compartments' has a latent state for each parameter. Leave latent_dim out.")
        return _FIXED

    def check(self, config: Config) -> None:
        self.refuse_changes(config.options, _FIXED)

    def objection(self, found: Findings) -> str | None:
        return found.sets_the_structure() or _unsuited(found.detected, found.panel)

    def start(self, config: Config, found: Findings) -> Start:
        if reason := _unsuited(config, found.panel):
            raise Unsuited(f"Compartments do not suit these data: {reason}. Choose another family.")
        panel, config = found.panel, _prepared(config, found.panel)
        assert config.kinetics is not None
        few, study = (Study(config, panel[:: 1 + (len(panel) - 1) // most]) for most in (_SEARCH_SERIES, _FIT_SERIES))
        best, *rivals = Forms(few, found.budget).best(config.kinetics)
        if few.explained(best).max() < _EXPLAINED and not found.plain.options.family:
            raise Unsuited("The doses explain little of how the values move.")
        best = best if len(study.values) == len(few.values) else study.fit(best.kinetics, best)
        # Rivals share the model's links, since they share its standardised values.
        fits = [best, *(study.fit(own.kinetics, own._replace(links=best.links), fit_links=False) for own in rivals)]
        config, *others = (_configured(config, own) for own in fits)
        install, *installs = (partial(_install, own, few) for own in fits)
        return Start(dataclasses.replace(config, rivals=tuple(others)), install, tuple(installs))

    def process(self, config: Config, user_drift: Any) -> LatentProcess:
        return super().process(config, user_drift).requires_grad_(False)  # the decoder holds the population

    def encoder(self, config: Config) -> Encoder:
        return NoEncoder()  # the guide is computed from each subject's values

    def decoder(self, config: Config, user_flow: Any) -> Decoder:
        assert config.kinetics is not None
        return DosedDecoder(
            config.kinetics, [own.link for own in config.channels], config.static_dim, self.base(config)
        )

    def steps(self, trained: list[str]) -> int | None:
        return _STEPS

    def posterior(self, parts: Parts, batch: Batch) -> PathDistribution:
        assert isinstance(parts.decoder, DosedDecoder)
        return FirstState(parts.process, batch, Subjects.of(parts.decoder, batch).proposal())

    def summary(self, config: Config, parts: Parts, slope: Tensor) -> dict[str, Any]:
        assert isinstance(parts.decoder, DosedDecoder)
        base = {name: own for name, own in super().summary(config, parts, slope).items() if name != "between_series"}
        return {"networks": False, **columns(config, parts.decoder), "starts": 1 + len(config.rivals), **base}


def _unsuited(config: Config, panel: Panel) -> str | None:
    if not config.inputs or not all(own.supplies for own in config.inputs) or config.timing.periods:
        return "it needs doses or infusions, and takes no other inputs and no periods"
    for own, column in zip(config.channels, panel.flat_values.T, strict=True):
        declared = own.link.declared and own.link.kind != "positive"
        if declared or own.link.levels or np.isnan(column).all() or np.nanmin(column) < 0:
            return f"channel {own.name!r} is no positive measurement"
    events = Events.build(config.inputs, panel, series_starts(config, panel), None)
    if len(config.channels) > _MOST_CHANNELS or events.elapsed.shape[1] > _MOST_EVENTS:
        return f"it takes up to {_MOST_CHANNELS} channels, and {_MOST_EVENTS} doses a series"
    return None


def _prepared(config: Config, panel: Panel) -> Config:
    """With logarithms for links, and a form that has no channel yet."""
    channels = []
    for own, column in zip(config.channels, panel.flat_values.T, strict=True):
        values = column[~np.isnan(column)]
        unit = make_link("positive", False, own.name, values, values, ()).unit
        link = Link("positive", own.link.declared, masses=(True, False), unit=unit, power=0.0, shift=0.03, top=1e12)
        channels.append(
            dataclasses.replace(
                own, link=link, loc=0.0, scale=1.0, resolution=own.resolution or float(own.link.discrete)
            )
        )
    events = Events.build(config.inputs, panel, series_starts(config, panel), None)
    given = (
        events.amounts + events.changes.cumsum(1) * np.diff(events.elapsed, append=events.elapsed[:, -1:])[..., None]
    ).sum(-1)
    amount = (
        float(np.median(given[given > 0])) if (given > 0).any() else float(events.changes.max()) * config.timing.unit
    )
    bends = [
        own.scale / own.loc
        if own.levels is None and k == 0 and np.nanmin(panel.covariate_columns[own.name]) > 0
        else 0.0
        for own in config.covariates
        for k in range(own.width)
    ]
    routes, count = tuple("uptake" if own.role == "doses" else "direct" for own in config.inputs), len(channels)
    kinetics = Kinetics(routes, "one", ("",) * count, (False,) * count, amount or 1.0, tuple(bends))
    return dataclasses.replace(config, channels=tuple(channels), kinetics=kinetics)


def _configured(config: Config, population: Population) -> Config:
    channels = tuple(
        dataclasses.replace(own, link=link) for own, link in zip(config.channels, population.links, strict=True)
    )
    options = dataclasses.replace(config.options, latent_dim=len(population.kinetics.names))
    return dataclasses.replace(config, options=options, channels=channels, kinetics=population.kinetics)


@torch.no_grad()
def _install(population: Population, study: Study, parts: Parts) -> None:
    """A new subject also differs by what is not known of the population. The OU base takes what the form misses."""
    decoder, base = parts.decoder, parts.decoder.base
    assert isinstance(decoder, DosedDecoder) and base.log_noise is not None
    root = cholesky(population.variety + population.doubt)
    decoder.effects.copy_(population.effects)
    decoder.spread.copy_(root.tril(-1) + root.diagonal().log().diag())
    base.log_noise.copy_(population.noise.log() / 2)
    base.log_rate.fill_(-1.0)
    base.log_volatility.copy_(base.log_noise + base.log_rate / 2 + math.log(0.3))
    readings, like = (
        study.cells(population.kinetics, population.links, population.noise)[0].readings,
        base.mean.double(),
    )
    if like.is_cpu:
        gaps = like.new_tensor(np.diff(study.elapsed, prepend=0.0) / study.config.timing.unit)
        curve, zero = decoder.curve(study.static, study.timeline, study.elapsed), like.new_zeros(len(gaps), len(root))
        _fit_base(Subjects(curve, base, readings, gaps, zero))


def _fit_base(subjects: Subjects) -> None:
    """By the signs of the gradient of the marginal likelihood, from fixed weighted draws."""
    base, (states, ratio) = subjects.base, subjects.draws(subjects.proposal(), _BASE_DRAWS, shared=True)
    residuals = subjects.residuals(states)
    weights: list[Any] = [base.log_noise, base.log_volatility, base.log_rate]
    first, trained = torch.stack(weights), base.log_rate.requires_grad
    base.requires_grad_()
    for step in range(_BASE_STEPS):
        with torch.enable_grad():
            pull = (torch.stack(weights) - first).square().sum() / 2
            gradients = torch.autograd.grad(
                (ratio + subjects.log_likelihood(residuals)).logsumexp(0).sum() - pull, weights
            )
        for own, gradient in zip(weights, gradients, strict=True):
            own += 0.25 * 0.87**step * gradient.nan_to_num().sign()
    base.requires_grad_(trained)
