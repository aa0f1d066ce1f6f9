"""Compartment models: the channels' values after doses, for many subjects and parameters at once, in float64.

    depot' = -uptake · depot                                    for each route; doses enter it after a lag, or skip it
    level' = size · inflow - rate · level / (1 + level / limit) - out · level + back · tissue
    metabolite' = turnover · (gain · level - metabolite)
    effect' = turnover · (baseline · g - effect)                on its production
    effect' = turnover · (baseline - g · effect)                on its loss
    g = (1 + ratio · level / half) / (1 + level / half)

A linear body is solved exactly. A saturable one, metabolites and effects take exponential steps, which are short
after each event and grow from there. Time is in typical gaps, and values are in their channel's typical value.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..data.arrays import pad_times, positions
from ..latent.events import Events
from ..latent.networks import constant

ROUTES, BODIES, FOLLOWERS = (
    ("direct", "uptake", "lag"),
    ("one", "two", "saturable"),
    ("metabolite", "production", "loss"),
)
_LADDER = np.r_[0.0, 1e-9, 0.08 * (1.35 ** np.arange(1, 12) - 1)]  # the nodes after an event
_LONGEST_STEP = _LADDER[-1] - _LADDER[-2]
_Parameters = Mapping[str, Tensor]


@dataclass(frozen=True)
class Kinetics:
    """A compartment model's form.

    Attributes:
        routes: For each dose and rate, one of `ROUTES`. `"lag"` has an uptake too.
        body: One of `BODIES`.
        channels: For each, `"level"` or one of `FOLLOWERS`; or empty while it is left out of a fit.
        baselines: Whether the body makes a level or a metabolite itself.
        amount: A typical dose, in the data's unit.
        bends: For each coded covariate that counts by its logarithm, its spread over its mean; else zero.
    """

    routes: tuple[str, ...]
    body: str
    channels: tuple[str, ...]
    baselines: tuple[bool, ...]
    amount: float
    bends: tuple[float, ...]

    @cached_property
    def names(self) -> list[str]:
        """Of the parameters."""
        names = ["size"] * ("level" in self.channels) + ["rate"]
        names += {"one": [], "two": ["out", "back"], "saturable": ["limit"]}[self.body]
        for r, route in enumerate(self.routes):
            names += [f"share_{r}"] * bool(r) + [f"uptake_{r}", f"lag_{r}"][: ROUTES.index(route)]
        for d, (form, baseline) in enumerate(zip(self.channels, self.baselines, strict=True)):
            effect = form in FOLLOWERS[1:]
            names += [f"baseline_{d}"] * (effect or (baseline and bool(form))) + [f"turnover_{d}"] * (form in FOLLOWERS)
            names += [f"gain_{d}"] * (form == "metabolite") + [f"half_{d}", f"ratio_{d}"] * effect
        return names

    def predictors(self, static: Tensor) -> Tensor:
        """What the parameters' logarithms are linear in: 1, the covariates and the context, `[..., 1 + S]`."""
        static = static.double()
        bends = F.pad(constant(self.bends, static), (0, static.shape[-1] - len(self.bends)))
        logs = (bends * 3 * (static / 3).sinh()).clamp(min=-0.99).log1p() / bends.clamp(min=1e-9)
        return F.pad(torch.where(bends > 0, logs, static), (1, 0), value=1.0)


def phases(p: _Parameters) -> list[tuple[Tensor, Tensor | float]]:
    """The rates at which a linear body's level falls after a bolus, the slowest first, each with its share."""
    if "out" not in p:
        return [(p["rate"], 1.0)]
    total = p["rate"] + p["out"] + p["back"]
    apart = (total.square() - 4 * p["rate"] * p["back"]).sqrt()
    slow, fast = 2 * p["rate"] * p["back"] / (total + apart), (total + apart) / 2
    return [(slow, (p["back"] - slow) / apart), (fast, (fast - p["back"]) / apart)]


def _mean_decay(x: Tensor) -> Tensor:
    """`(1 - exp(-x)) / x`."""
    x = -1e-12 - x
    return x.expm1() / x


def _at(values: Tensor, index: Tensor) -> Tensor:
    shape = torch.broadcast_shapes(values.shape[:-1], index.shape[:-1])
    return values.expand(*shape, -1).gather(-1, index.expand(*shape, -1))


def _scan(first: Tensor, step: Callable[..., Tensor], *sequences: Tensor) -> Tensor:
    """`first` and the result of each step, along the last axis."""
    states = [first]
    for entries in zip(*(own.movedim(-1, 0).contiguous().unsqueeze(-1) for own in sequences), strict=True):
        states.append(step(states[-1], *entries))
    return torch.cat(torch.broadcast_tensors(*states), -1)


def _affine(state: Tensor, kept: Tensor, added: Tensor) -> Tensor:
    return torch.addcmul(added, kept, state)


class Course:
    """The series' events, and the times `elapsed` `[B, Q]` at which to solve. A dose at such a time comes after it."""

    def __init__(self, kinetics: Kinetics, events: Events, elapsed: np.ndarray, unit: float, like: Tensor) -> None:
        self.kinetics, like = kinetics, like.double()
        times, asked = events.elapsed / unit, elapsed / unit
        self.times = constant(np.column_stack([times[:, 0], times]), like)  # an empty event comes first
        self.amounts = F.pad(constant(events.amounts / kinetics.amount, like), (0, 0, 1, 0))
        self.rates = F.pad(constant(events.changes.cumsum(1).clip(min=0) * unit / kinetics.amount, like), (0, 0, 1, 0))
        self.asked, self.count = constant(asked, like), asked.shape[1]
        if kinetics.body == "saturable" or set(kinetics.channels) & set(FOLLOWERS):
            nodes = _nodes(times, asked.max(1))
            left = [np.searchsorted(own, times) - 1 for own, times in zip(nodes, asked, strict=True)]
            self.left = torch.as_tensor(np.maximum(left, 0)).to(like.device, non_blocking=True)
            self.asked = constant(np.column_stack([asked, nodes]), like)

    def _filtered(self, rate: Tensor, route: int, lag: Tensor | float) -> Tensor:
        """What is left of a route's doses when they decay at `rate` `[..., B, 1]`."""
        amounts, rates, gaps = self.amounts[..., route], self.rates[..., route], self.times.diff()
        added = amounts[:, 1:] + rates[:, :-1] * gaps * _mean_decay(rate * gaps)
        states, when = _scan(0 * rate, _affine, (-rate * gaps).exp(), added), self.asked - lag
        found = torch.searchsorted(self.times, when.detach().movedim(-2, 0).flatten(1).contiguous())
        index = (found - 1).clamp(min=0).unflatten(1, (*when.shape[:-2], -1)).movedim(0, -2)
        since = (when - _at(self.times, index)).clamp(min=0)
        return _at(states, index) * (-rate * since).exp() + _at(rates, index) * since * _mean_decay(rate * since)

    def _linear(self, p: _Parameters, falls: list[tuple[Tensor, Tensor | float]]) -> Tensor:
        total = self.asked.new_zeros(())
        for r in range(len(self.kinetics.routes)):
            uptake, lag, size = (
                p.get(f"uptake_{r}"),
                p.get(f"lag_{r}", 0.0),
                p.get("size", 1.0) * p.get(f"share_{r}", 1.0),
            )
            rates = [rate for rate, _ in falls] + ([] if uptake is None else [uptake * (1 + 1e-7)])
            left = self._filtered(torch.stack(rates), r, lag)
            for own, (rate, share) in zip(left, falls, strict=False):
                total = total + size * share * (
                    own if uptake is None else (own - left[-1]) * rates[-1] / (rates[-1] - rate)
                )
        return total.clamp(min=0)

    def _stepped(
        self, first: Tensor, step: Callable[..., Tensor], terms: Callable[..., tuple], *given: Tensor
    ) -> Tensor:
        """A state at all times, by steps from node to node and from there to each asked time.

        `terms` turns a step's length, and the `given` arrays at its two ends, into the arguments of `step`.
        """
        asked, nodes = zip(
            *((own[..., : self.count], own[..., self.count :]) for own in (self.asked, *given)), strict=True
        )
        ends = [end for own in nodes[1:] for end in (own[..., :-1], own[..., 1:])]
        states = _scan(first, step, *terms(nodes[0].diff(), *ends))
        ends = [end for own, there in zip(nodes[1:], asked[1:], strict=True) for end in (_at(own, self.left), there)]
        last = step(_at(states, self.left), *terms((asked[0] - _at(nodes[0], self.left)).clamp(min=0), *ends))
        return torch.cat([last, states.expand(*last.shape[:-1], -1)], -1)

    def _level(self, p: _Parameters) -> Tensor:
        if self.kinetics.body != "saturable":
            return self._linear(p, phases(p))

        def step(level: Tensor, loss: Tensor, inflow: Tensor) -> Tensor:
            end = level
            for _ in range(2):
                x = loss / (1 + (level + end) / (2 * p["limit"]))
                lost = (-x).expm1()
                end = level + lost * (level - inflow / x)
            return end

        absorbed = self._linear(p, [(0 * p["rate"], 1.0)])
        return self._stepped(
            0 * p["rate"], step, lambda h, a, b: (h * p["rate"] + 1e-12, (b - a).clamp(min=0)), absorbed
        )

    def _follower(self, p: _Parameters, d: int, level: Tensor) -> Tensor:
        """It tends to a target, which is taken as a straight line within each step."""
        form, speed = self.kinetics.channels[d], p[f"turnover_{d}"].expand_as(level)
        if form == "metabolite":
            first, target = 0 * p["rate"], p[f"gain_{d}"] * level
        else:
            first, push = p[f"baseline_{d}"], (p[f"half_{d}"] + p[f"ratio_{d}"] * level) / (p[f"half_{d}"] + level)
            target, speed = (first * push, speed) if form == "production" else (first / push, speed * push)

        def terms(length: Tensor, before: Tensor, after: Tensor, *speeds: Tensor) -> tuple[Tensor, Tensor]:
            x = length * (speeds[0] + speeds[1]) / 2
            return (-x).exp(), after - before * (-x).exp() - (after - before) * _mean_decay(x)

        return self._stepped(first, _affine, terms, target, speed)

    def solve(self, logs: Tensor) -> Tensor:
        """The channels `[..., B, Q, D]` for the parameters' logarithms `[..., B, P]`."""
        p = dict(zip(self.kinetics.names, logs.clamp(-25, 25).exp().unsqueeze(-1).unbind(-2), strict=True))
        level, columns = self._level(p), []
        for d, form in enumerate(self.kinetics.channels):
            own = self._follower(p, d, level) if form in FOLLOWERS else level
            columns.append(own[..., : self.count] + (0.0 if form in FOLLOWERS[1:] else p.get(f"baseline_{d}", 0.0)))
        return torch.stack(columns, -1).clamp(min=0)


def _nodes(times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """From each event `[B, E]` to the next, and on to the series' end. Which times are asked moves none of them."""
    spans = np.diff(
        np.column_stack([times, ends]).clip(max=np.maximum(ends, times[:, 0])[:, None]).clip(min=times[:, :1])
    )
    counts = np.searchsorted(_LADDER, spans) + np.ceil((spans - _LADDER[-1]).clip(min=0) / _LONGEST_STEP - 1).clip(
        min=0
    )
    counts = counts.astype(np.int64)
    counts[:, 0] = counts[:, 0].clip(min=1)
    place = positions(counts.ravel())
    offsets = _LADDER[place.clip(max=len(_LADDER) - 1)] + _LONGEST_STEP * (place + 1 - len(_LADDER)).clip(min=0)
    return pad_times(np.repeat(times.ravel(), counts.ravel()) + offsets, counts.sum(1))
