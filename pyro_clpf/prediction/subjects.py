"""Predictions from each subject's parameters. They do not move, so a particle filter could not renew them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.readings import EXACT, Readings
from ..latent.batch import Batch
from ..model.clpf import CLPF
from ..observation.dosed import DosedDecoder
from ..observation.filters import kalman
from ..observation.filters.subjects import Subjects
from .particles import ParticleFilter, shuffled_picks

_FEWEST, _SPARE = 512, 3


def posterior_states(subjects: Subjects, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Equally weighted states `[S, B, P]`, the effective number behind them, and the log evidence `[B]`."""
    states, log_weight = subjects.weighted(subjects.proposal(rounds=2), max(_FEWEST, _SPARE * count))
    chosen, size = shuffled_picks(log_weight, count), 1 / log_weight.softmax(0).square().sum(0)
    return states.take_along_dim(chosen.unsqueeze(-1), 0), size, log_weight.logsumexp(0) - math.log(len(states))


class SubjectFilter(ParticleFilter):
    """It keeps all rows, and draws its particles anew from their posterior at each one that has a value."""

    def __init__(self, clpf: CLPF, batch: Batch, count: int, **options: Any) -> None:
        super().__init__(clpf, batch, count, **options)
        self._rows: tuple[tuple[Tensor, ...], ...] = ()
        self._elapsed = np.zeros((self.shape[2], 0))
        self._size, self._log_slope = torch.full_like(self.log_likelihood, count), self.log_likelihood

    def effective_size(self) -> Tensor:
        return self._size

    def update(self, batch: Batch, row: int) -> None:
        decoder, own = self.clpf.decoder, batch.readings.row(row)
        assert isinstance(decoder, DosedDecoder)
        upper, codes = (
            (own.values, EXACT * own.observed) if own.codes is None or own.upper is None else (own.upper, own.codes)
        )
        errors = 0 * own.values if own.errors is None else own.errors
        self._rows += ((batch.gaps[:, row, None], own.values, own.observed, upper, codes, errors),)
        self._elapsed = np.column_stack([self._elapsed, batch.elapsed[:, row]])
        self._log_slope = self._log_slope + batch.log_slope[:, row].sum(-1)
        if not own.observed.any():
            ticks = batch.gaps[:, row, None, None].expand(*self.shape, 1, decoder.base.clocks)
            self.belief = kalman.assimilate(decoder.base, self.belief, ticks, own)[1]
            return
        gaps, *cells = (torch.cat(parts, 1) for parts in zip(*self._rows, strict=True))
        curve = decoder.curve(batch.static, batch.timeline, self._elapsed)
        subjects = Subjects(curve, decoder.base, Readings(*cells), gaps, 0 * self.state[0, 0].double())
        states, size, evidence = posterior_states(subjects, self.shape[0])
        residuals = subjects.residuals(states.unsqueeze(1))
        first, ticks = (
            kalman.initial_belief(decoder.base, residuals.values[..., 0, :].shape),
            gaps.unsqueeze(-1).expand_as(residuals.values),
        )
        self.state, self.belief = (
            states.unsqueeze(1).to(self.state),
            kalman.assimilate(decoder.base, first, ticks, residuals)[1],
        )
        self._size, self.log_likelihood = size[None].clamp(max=self.shape[0]), evidence + self._log_slope
