"""Fits the structural base: its links, its time axis, its parameters, and draws from their posterior."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...blueprint.config import Config
from ...data.kinds import Link
from ...data.panel import Panel
from ...observation.bases.trend import StructuralBase
from ...start.channels import POWERS, relinked
from ...start.search import explore, minimise
from ...support.randomness import normal_like, seeded
from .marginal import Marginal
from .priors import base_with_priors, layouts, with_structure

_SEARCH_CELLS, _FINAL_CELLS, _EVALUATIONS = 10_000, 120_000, 80
_SAMPLING_WORK, _SAMPLING_STEPS = 4e5, 24
_AGE_MARGIN, _LINK_SPREAD = 0.01, 2.5


class Fit(NamedTuple):
    """A configuration, its base's parameters in units of their priors `[P, D]`, and each channel's loss."""

    config: Config
    point: Tensor
    loss: Tensor


def _rows(config: Config, cells: int) -> int:
    return max(1000, cells // max(2, len(config.channels)))


def _theta(base: StructuralBase, point: Tensor) -> Tensor:
    return base.prior[0] + base.prior[1] * point.clamp(-7, 7)


def _loss(marginal: Marginal, base: StructuralBase, point: Tensor, trial: list[Link] | None = None) -> Tensor:
    theta = _theta(base, point[..., : len(base.names), :])
    return point.square().sum(-2) / 2 - marginal.posterior(base, theta, trial).log_likelihood


def _trial_link(link: Link, power: Tensor, shift: Tensor) -> Link:
    """The link with a power and a shift that vary around their first guesses."""
    power, shift = (_LINK_SPREAD * power).sigmoid(), link.shift * (1.5 * shift.clamp(-4, 4)).exp()
    return dataclasses.replace(link, power=power, shift=shift)  # type: ignore[arg-type]


def _search(config: Config, panel: Panel, fit_links: bool) -> Fit:
    """The mode from the priors' centres. Fitted powers are rounded to quarters, which keeps a logarithm exact."""
    base, marginal = base_with_priors(config, panel), Marginal(config, panel, _rows(config, _SEARCH_CELLS))
    free = [
        fit_links and (own.link.kind in ("positive", "count") or own.link.shift > 0) and len(values[seen].unique()) > 1
        for own, values, seen in zip(
            config.channels, marginal.values.unbind(-1), marginal.observed.unbind(-1), strict=True
        )
    ]

    def trial(point: Tensor) -> list[Link]:
        return [_trial_link(own.link, *point[-2:, d]) if free[d] else own.link for d, own in enumerate(config.channels)]

    first = base.theta.new_zeros(len(base.names) + 2, len(free))
    point, loss = minimise(lambda at: _loss(marginal, base, at, trial(at) if any(free) else None), first, _EVALUATIONS)
    channels = list(config.channels)
    for d, link in enumerate(trial(point)):
        if free[d]:
            power = min(POWERS, key=lambda own: abs(own - float(link.power)))
            link = dataclasses.replace(link, power=power, shift=float(link.shift))
            channels[d] = relinked(channels[d], link, panel.flat_values[:, d])
    return Fit(dataclasses.replace(config, channels=tuple(channels)), point[:-2], loss)


def _with_additive_doses(fit: Fit, panel: Panel) -> Fit:
    """Let doses add up on the natural scale of those positive channels that this suits better."""
    config, structure = fit.config, fit.config.structure
    suits = [own.link.kind == "positive" and any(entry.supplies for entry in config.inputs) for own in config.channels]
    if structure is None or not any(suits):
        return fit

    def configured(additive: list[bool]) -> Config:
        channels = [
            relinked(own, dataclasses.replace(own.link, power=0.0, shift=own.link.floor * own.link.masses[0]), column)
            if adds
            else own
            for own, adds, column in zip(config.channels, additive, panel.flat_values.T, strict=True)
        ]
        layout = dataclasses.replace(structure, additive=tuple(additive))
        return dataclasses.replace(config, channels=tuple(channels), structure=layout)

    rival = _search(configured(suits), panel, fit_links=False)
    wins = (rival.loss < fit.loss) & torch.tensor(suits)
    return Fit(
        configured(wins.tolist()), torch.where(wins, rival.point, fit.point), torch.where(wins, rival.loss, fit.loss)
    )


def _set_pattern(base: StructuralBase, marginal: Marginal, point: Tensor) -> None:
    """What the series share, without covariates' effects, centred and of unit variance over the data."""
    theta, design = _theta(base, point), marginal.design
    pattern, varied = marginal.posterior(base, theta).coefficients().nan_to_num(), base.given(theta, base.coefficients)
    first = 4 + base.covariates + len(base.structure.knots) + len(base.orders)
    pattern[0], pattern[4 : 4 + base.covariates], pattern[first : first + base.covariates] = 0.0, 0.0, 0.0
    curve = varied.combine(pattern, design, varied.levers(design)[1]).masked_fill(~marginal.observed, torch.nan)
    pattern[0] = -curve.nanmean((0, 1))
    base.pattern.copy_((pattern / (curve + pattern[0]).square().nanmean((0, 1)).sqrt()).nan_to_num(0.0, 0.0, 0.0))


def _parameter_draws(base: StructuralBase, marginal: Marginal, mode: Tensor) -> Tensor:
    """Up to half of `members` points. Where the data are too many to sample, they also leave little doubt."""
    work = marginal.values.numel() * (len(base.coefficients) + base.states**2)
    chains = min(base.members // 2, int(_SAMPLING_WORK / work))
    if chains < 2:
        return mode[None]
    states = explore(lambda at: _loss(marginal, base, at), mode, chains, _SAMPLING_STEPS)
    picks = np.linspace(_SAMPLING_STEPS - 1, _SAMPLING_STEPS // 2, math.ceil(base.members / 2 / chains)).astype(int)
    return states[picks].flatten(0, 1)[: base.members // 2]


def _set_variety(base: StructuralBase, marginal: Marginal) -> None:
    """How much the series differ in scale, given everything else.

    Fitted jointly, own scales would let the calmest series decide the dynamics and the shared curve, though the
    restless ones make most of the forecast error.
    """
    row, grid = base.names.index("variety"), torch.linspace(-3, 3, 25, dtype=base.theta.dtype)[:, None]
    thetas = base.theta.repeat(len(grid), 1, 1)
    thetas[:, row] = base.prior[0, row] + base.prior[1, row] * grid
    freedom = base.given(thetas, base.coefficients).freedom()
    assert freedom is not None
    best = (marginal.with_own_scales(base, freedom) - grid.square() / 2).argmax(0, keepdim=True)
    base.theta[row], base.theta_draws[:, row] = thetas[:, row].gather(0, best)[0], 0.0


@torch.no_grad()
def fit_structure(config: Config, panel: Panel) -> tuple[Config, StructuralBase]:
    """The configuration with its layout and links, and the fitted base."""
    fits = [_search(with_structure(config, layout), panel, fit_links=True) for layout in layouts(config, panel)]
    # The time column is what the user gave. A curve on the age must do better in a way that shows in each value.
    margin = max(2.0, _AGE_MARGIN * min(panel.num_values, _SEARCH_CELLS))
    fit = fits[-1] if fits[-1].loss.sum() < fits[0].loss.sum() - margin else fits[0]
    config, point, _ = _with_additive_doses(fit, panel)
    base, marginal = base_with_priors(config, panel), Marginal(config, panel, _rows(config, _SEARCH_CELLS))
    if base.curved:
        _set_pattern(base, marginal, point)
    mode = minimise(lambda at: _loss(marginal, base, at), point, _EVALUATIONS // 2)[0]
    with seeded(0):  # the start depends on the data alone
        thetas = _theta(base, _parameter_draws(base, marginal, mode))
        whole = Marginal(config, panel, _rows(config, _FINAL_CELLS))
        base.theta.copy_(_theta(base, mode))
        estimate = whole.posterior(base, base.theta)
        base.coefficients.copy_(estimate.coefficients())
        posteriors = [estimate] if len(thetas) == 1 else [whole.posterior(base, theta) for theta in thetas]
        for k in range(0, base.members, 2):  # opposite pairs, whose mean has no Monte Carlo error
            own, noise = k // 2 % len(thetas), normal_like(estimate.white)
            base.theta_draws[k : k + 2] = thetas[own] - base.theta
            base.coefficient_draws[k : k + 2] = torch.stack(
                [posteriors[own].coefficients(side) for side in (noise, -noise)]
            )
    base.coefficient_draws -= base.coefficients
    if "variety" in base.names:
        _set_variety(base, whole)
    broken = ~base.coefficient_draws.isfinite().flatten(0, 1).all(0)
    if broken.any():
        name = config.channels[int(broken.byte().argmax())].name
        raise FloatingPointError(
            f"No trend could be fitted to channel {name!r}. Look for extreme values, or pass trend=False."
        )
    return config, base
