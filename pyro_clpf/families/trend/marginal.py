"""The likelihood of the structural base's parameters, with its linear coefficients integrated out.

Each coefficient's column goes through the Kalman filter beside the data (de Jong's augmented filter), so the cost
is linear in a series' length. The integral is exact for measured values, and Laplace's for intervals.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...blueprint.admission import series_starts
from ...blueprint.config import Config
from ...blueprint.preparation import make_timeline, make_units, read_cells
from ...data.arrays import pad_times, positions
from ...data.kinds import Link
from ...data.panel import Panel
from ...data.readings import Readings
from ...observation import links
from ...observation.bases.trend import StructuralBase
from ...observation.filters import kalman
from ...observation.flows.channelwise import warp, warped
from ...observation.intervals import is_interval
from ...start.channels import ordinary

_BLOCK = 64


class Posterior(NamedTuple):
    """Given the parameters: the log marginal likelihood `[..., D]`, and the coefficients' Gaussian law.

    Attributes:
        white: Their mean in units of the prior, `[..., D, K]`.
        prior_root: As from `coefficient_root`.
        precision_root: The Cholesky factor of their precision in those units, `[..., D, K, K]`.
    """

    log_likelihood: Tensor
    white: Tensor
    prior_root: Tensor
    precision_root: Tensor

    def of(self, index: int) -> Posterior:
        """One of a batch."""
        return Posterior(
            self.log_likelihood[index], self.white[index], self.prior_root[:, index], self.precision_root[index]
        )

    def coefficients(self, noise: Tensor | None = None) -> Tensor:
        """Their mean `[..., K, D]`, or a draw for standard normal `noise` shaped like `white`."""
        white = self.white
        if noise is not None:
            white = white + torch.linalg.solve_triangular(self.precision_root.mT, noise[..., None], upper=True)[..., 0]
        return _natural(self.prior_root, white)


def _natural(root: Tensor, white: Tensor) -> Tensor:
    return torch.einsum("j...kd,...dj->...kd", root, white)


def sample_of(panel: Panel, rows: int) -> tuple[Panel, np.ndarray]:
    """An even spread of the series, and which of their rows to use: those with values, about `rows` in all.

    Long series keep evenly spaced blocks of rows, so that both short and long gaps remain.
    """
    counts = np.add.reduceat(~np.isnan(panel.flat_values).all(1), panel.first_rows, dtype=np.int64)
    used = np.flatnonzero(counts)
    longest = np.quantile(counts[used], 0.9)
    size = min(len(used), max(24, int(rows / longest)))
    part = panel[used[np.unique(np.linspace(0, len(used) - 1, size).astype(int))]]
    keep = ~np.isnan(part.flat_values).all(1)
    counts = np.add.reduceat(keep, part.first_rows, dtype=np.int64)
    stride = np.repeat(np.ceil(counts / max(2 * rows / size, _BLOCK)), counts)
    keep[keep] = (np.repeat(counts, counts) - 1 - positions(counts)) // _BLOCK % stride == 0
    return part, keep


class Marginal:
    """Some rows of a panel, ready for many evaluations."""

    def __init__(self, config: Config, panel: Panel, rows: int) -> None:
        assert config.structure is not None
        part, keep = sample_of(panel, rows)
        self.part, self.kept = part, keep
        starts, valued = series_starts(config, part), part.select_rows(part.pad(keep, False))
        self.config, (self.values, self.flags) = config, read_cells(config, valued)
        elapsed = pad_times(valued.flat_times, valued.lengths) - starts[:, None]
        self.design = config.structure.design(make_timeline(config, part, starts), elapsed, None, self.values)
        usable = [ordinary(own.link, column) for own, column in zip(config.channels, valued.flat_values.T, strict=True)]
        self.observed = torch.from_numpy(valued.pad(np.stack(usable, 1), False))
        self._own = self.read(None)

    def read(self, trial: list[Link] | None, gross: bool = False) -> tuple[Readings, Tensor]:
        """The base's readings and the log Jacobian `[D]`, perhaps under `trial` links, which are standardised anew.

        Only `gross` readings have the outliers, and no logarithmic tails.
        """
        channels = self.config.channels
        units = make_units(self.config, np.arange(len(channels)), self.values)
        if trial is not None:
            moments = [[units.loc[d], units.scale[d]] for d in range(len(channels))]
            for d, link in enumerate(trial):
                if link is not channels[d].link:
                    images = links.extended(link, self.values[..., d][self.observed[..., d]])[0]
                    moments[d] = [images.mean(), images.std()]
            loc, scale = map(torch.stack, zip(*moments, strict=True))
            units = dataclasses.replace(units, loc=loc, scale=scale, links=tuple(trial))
        readings, log_slope = units.read(self.values, ~self.values.isnan() if gross else self.observed, self.flags)
        curvature = self.values.new_tensor([own.log_curvature for own in channels])
        if (curvature > -8).any() and not gross:
            values, slope = warp(readings.values, 0 * curvature, curvature, 1e-3)
            upper = None if readings.upper is None else warped(readings.upper, 0 * curvature, curvature, 1e-3)
            readings, log_slope = readings._replace(values=values, upper=upper), log_slope + slope * readings.exact
        return readings, log_slope.sum((0, 1))

    def work(self, base: StructuralBase) -> int:
        """A measure of the time and the room that one set of parameters takes."""
        return self.values.numel() * (len(base.coefficients) + base.states**2)

    def _forecasts(self, base: StructuralBase, readings: Readings, columns: Tensor | None = None) -> kalman.Forecasts:
        base = base.within(self.design)
        system = base.system(self.design.gap, self.design)
        belief = kalman.initial_belief(base, (*system.offset.shape[:-3], len(self.values), self.values.shape[-1]))
        return kalman.forecasts(system, kalman.Belief(belief.mean, belief.covariance), readings, columns)

    def posterior(self, base: StructuralBase, theta: Tensor, trial: list[Link] | None = None) -> Posterior:
        """Under the parameters `theta` `[..., P, D]`, with every series at scale 1."""
        readings, log_jacobian = self._own if trial is None else self.read(trial)
        varied = base.given(theta, base.coefficients)
        root = varied.coefficient_root()
        columns = varied.combine(root, self.design, varied.levers(self.design))
        white = root.new_zeros(*theta.shape[:-2], theta.shape[-1], len(root))
        # What an interval says depends on the mean, so the filter runs again at better coefficients.
        for again in (True, True, False) if readings.codes is not None else (False,):
            with torch.set_grad_enabled(torch.is_grad_enabled() and not again):
                found = self._forecasts(base.given(theta, _natural(root, white)), readings, columns)
                density, white, precision_root = _newton(found, readings, white)
        log_volume = precision_root.diagonal(0, -2, -1).log().sum(-1)
        return Posterior(density + log_jacobian - white.square().sum(-1) / 2 - log_volume, white, root, precision_root)

    def misses(self, base: StructuralBase, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each value less the shared mean, and its standardised miss one row ahead: `[B, N, D]`, NaN if missing.

        An interval's miss is the mean within it.
        """
        readings, varied = self.read(None, gross=True)[0], base.given(theta, self.posterior(base, theta).coefficients())
        found, offset = self._forecasts(varied, readings), varied.system(self.design.gap, self.design).offset
        misses = _pulls(found, readings)[0] * found.variance.sqrt()
        return (readings.values - offset).masked_fill(~readings.exact, torch.nan), misses.masked_fill(
            ~readings.observed, torch.nan
        )

    def with_own_scales(self, base: StructuralBase, freedom: Tensor) -> Tensor:
        """The log likelihood `[G, D]` at the base's estimate, for `[G, 1, D]` degrees of freedom of the scales."""
        found = self._forecasts(base, self._own[0])
        belief = found.belief._replace(freedom=freedom, squares=freedom - 2)
        return kalman.log_density(found._replace(belief=belief), self._own[0])[0].sum(-2)


def _pulls(found: kalman.Forecasts, readings: Readings) -> tuple[Tensor, Tensor]:
    """The slope of the log density by each forecast, and its curvature."""
    weight = readings.exact / found.variance
    pull = weight * (readings.values - found.mean)
    if readings.codes is None:
        return pull, weight
    centre, shrink = (moment * is_interval(readings.codes) for moment in found.interval(readings).moments())
    return pull + centre * found.variance.rsqrt(), weight + shrink / found.variance


def _newton(found: kalman.Forecasts, readings: Readings, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the coefficients `first`: the log density at the best ones, those, and their precision's root."""
    columns = found.misses.movedim(0, -1).movedim(-2, -4).flatten(-3, -2)  # [..., D, B N, K]
    pull, weight = (rows.movedim(-1, -3).flatten(-2).unsqueeze(-1) for rows in _pulls(found, readings))
    identity = torch.eye(columns.shape[-1], dtype=columns.dtype)
    root, failed = torch.linalg.cholesky_ex(identity + columns.mT @ (columns * weight))
    root = torch.where(failed[..., None, None] > 0, torch.nan, root)
    with torch.no_grad():  # at the best coefficients, the density's gradient by them is zero
        move = torch.cholesky_solve(columns.mT @ pull - first.unsqueeze(-1), root)
    shift = (columns @ move)[..., 0].unflatten(-1, found.mean.shape[-3:-1]).movedim(-3, -1)
    density = kalman.log_density(found._replace(mean=found.mean + shift), readings)[0]
    return density.sum(-2), first + move[..., 0], root
