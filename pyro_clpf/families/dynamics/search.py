"""Settles how many states a system has, which of them are constants of a series, and whether its drift is linear."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...blueprint.config import Config
from ...start.family import Family, Referee, Start
from ...start.findings import Findings
from ...support.randomness import OwnInitialisation
from .learner import FEW_VALUES, Learner
from .windows import Windows

_LADDER = ((2, 0), (4, 1), (6, 2), (8, 2), (12, 3))  # states, and how many of them are constants
_SMALL, _PRIORS = (3, 4, 2), (1.0, 4.0)
_LINEAR_RATE, _RATE, _LINEAR_STEPS, _PROBE_STEPS = 0.03, 0.02, 100, 120
_STATE_COST = 0.003  # nats a value
_SLACK, _NEAR = 0.05, 0.15  # shares of the CRPS
_FEWEST_BENT, _MOST_POOLED, _SEVERAL = 200, 6, 4


class Search:
    """Fits learners to the referee's training data, and finishes the best on all the data.

    Many data tell structures apart by their likelihood. With few, starts differ by chance more than by structure, and
    each is too sure of itself, so all that forecast nearly as well as the best are pooled.
    """

    def __init__(self, family: Family, config: Config, found: Findings, referee: Referee | None) -> None:
        self.family, self.config, self.found, self.referee, self.budget = family, config, found, referee, found.budget
        self.data = Windows(config, (referee.train if referee else found).panel)
        self.dim, self.several = found.given.get("latent_dim"), len(self.data.lengths) >= _SEVERAL

    def _linear(self, dim: int, constants: int) -> Learner:
        config = dataclasses.replace(self.config, options=dataclasses.replace(self.config.options, latent_dim=dim))
        with OwnInitialisation():
            parts = self.family.build(config, self.found.modules.get("drift"), None)
        learner = Learner(config, parts, self.data, constants * self.several)
        return learner.train(_LINEAR_STEPS, _LINEAR_RATE, self.budget, 0.1)

    def _start(self, learners: Sequence[Learner], steps: int = 0) -> Start:
        """With `steps` still to be taken on all the data."""

        def finish() -> Start:
            data = Windows(self.config, self.found.panel) if self.referee else self.data
            for k, own in enumerate(learners):
                own.data = data
                own.confine()
                own.train(_LINEAR_STEPS if own.linear else steps, _RATE / 2, self.budget, 1 / (len(learners) - k))
                own.record(len(self.found.panel))
            return self._start(learners)

        config = dataclasses.replace(learners[0].config, rivals=tuple(own.config for own in learners[1:]))
        return Start(config, learners[0].install, tuple(own.install for own in learners[1:]), finish)

    def _loss(self, learner: Learner) -> float:
        return self.referee.loss(self._start([learner])) if self.referee else learner.misfit()

    def best(self) -> Start:
        """The start from the training data."""
        if self.found.modules:  # the user's equations, which run without the kernel
            return self._start([self._linear(self.config.options.latent_dim, 0)])
        return self._pooled() if self.data.count < FEW_VALUES and self.referee else self._single()

    def _single(self) -> Start:
        ladder = _LADDER if self.dim is None else [(self.dim, 0), *[(self.dim, 1)] * (self.dim > 2 and self.several)]
        steps = int(np.clip(8 * math.sqrt(self.data.count), 600, 1500))
        probes: dict[Learner, float] = {}
        for k, (dim, constants) in enumerate(ladder):
            probe = self._linear(dim, constants).bent(_PRIORS[0]).train(steps // 5, _RATE, self.budget, 0.1)
            probes[probe] = probe.misfit() + _STATE_COST * dim
            best = min(probes, key=probes.__getitem__)
            if k == 1 and self.referee and self._loss(best) > self.referee.bar + 2 * _SLACK:
                return self._start([best], _PROBE_STEPS)
            # One poor start of the second size would otherwise leave a rich system with two states.
            if (k > 1 and best is not probe) or not self.budget.left():
                break
        return self._start([best.train(steps, _RATE, self.budget, 0.6)], steps // 2)

    def _promising(self, linear: Learner, loss: float) -> bool:
        """Whether a linear drift or, given the data for one, a briefly trained network comes near the bar."""
        assert self.referee is not None
        if loss > self.referee.bar + _SLACK and self.data.count >= _FEWEST_BENT:
            loss = self._loss(linear.bent(_PRIORS[0]).train(_PROBE_STEPS, _RATE, self.budget, 0.1))
        return loss <= self.referee.bar + _SLACK

    def _pooled(self) -> Start:
        assert self.referee is not None
        steps, losses = int(np.clip(self.data.count, 150, 400)), {}
        sizes = [self.dim] * 3 if self.dim else [*_SMALL, *[6] * (len(self.config.channels) > 3)]
        for k, dim in enumerate(sizes):
            linear = self._linear(dim, dim > 3)
            losses[linear] = self._loss(linear)
            if k == 0 and not self._promising(linear, losses[linear]):
                return self._start([linear])
            for prior in _PRIORS[self.data.count < _FEWEST_BENT :]:
                with suppress(FloatingPointError):
                    bent = linear.bent(prior).train(steps, _RATE, self.budget, 0.3 / (len(sizes) - k))
                    losses[bent] = self._loss(bent)
            if not self.budget.left():
                break
        ranked = sorted(losses, key=losses.__getitem__)[:_MOST_POOLED]
        return self._start([own for own in ranked if losses[own] <= losses[ranked[0]] + _NEAR], steps // 2)
