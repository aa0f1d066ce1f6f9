"""Fits one form of compartment model to a study: a nonlinear mixed model, linearised around each subject's mode.

Parameters are log-normal over subjects, with a full covariance and effects of the covariates.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...blueprint.admission import series_starts
from ...blueprint.config import Config
from ...blueprint.preparation import make_timeline, make_units, read_cells
from ...data.arrays import pad_times
from ...data.kinds import Link
from ...data.panel import Panel
from ...latent.chain import Gaussian, cholesky, times
from ...observation.dosed import on_links
from ...observation.filters.subjects import Cells, Curve, Tangent
from ...observation.kinetics import Course, Kinetics
from ...support.randomness import normal_like

_ITERATIONS, _SETTLED, _STARTS, _LONGEST_MOVE = 40, 0.03, 96, 0.7
_TYPICAL_SPREAD, _EFFECT_SPREAD, _USUAL_VARIETY = 2.0, 0.2, 0.2  # priors, on logarithms
_SHIFTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 10.0)
_PARAMETER_COST = 1.0  # nats, for its variance and for the simpler form's plausibility


class Population(NamedTuple):
    """A fitted form.

    Attributes:
        links: With the shifts that fit best.
        effects: As in `DosedDecoder`.
        variety: The covariance of the parameters' logarithms over subjects.
        doubt: That of their typical values' estimates.
        noise: Each channel's variance.
        evidence: Laplace's approximation to the log probability of the data under this form.
    """

    kinetics: Kinetics
    links: tuple[Link, ...]
    effects: Tensor
    variety: Tensor
    doubt: Tensor
    noise: Tensor
    evidence: float

    def typical(self) -> dict[str, float]:
        """The typical subject's parameters, as logarithms."""
        return dict(zip(self.kinetics.names, self.effects[0].tolist(), strict=True))


class Study:
    """The series that have values, ready for many fits. `config` has any form's `kinetics`."""

    def __init__(self, config: Config, panel: Panel) -> None:
        assert config.kinetics is not None
        panel = panel[np.add.reduceat(~np.isnan(panel.flat_values).all(1), panel.first_rows) > 0]
        starts, valued = (
            series_starts(config, panel),
            panel.select_rows(panel.pad(~np.isnan(panel.flat_values).all(1), False)),
        )
        self.config, self.timeline, (self.values, self.flags) = (
            config,
            make_timeline(config, panel, starts),
            read_cells(config, valued),
        )
        self.elapsed = pad_times(valued.flat_times, valued.lengths) - starts[:, None]
        static = torch.nn.functional.pad(torch.from_numpy(self.timeline.covariates), (0, config.options.context_dim))
        self.static, self.predictors = static, config.kinetics.predictors(static)
        self.units = make_units(config, np.arange(len(config.channels)), self.values)

    def cells(self, kinetics: Kinetics, links: tuple[Link, ...], noise: Tensor) -> tuple[Cells, Tensor]:
        """Those of the form's channels, and the links' log slope `[D]`."""
        observed = ~self.values.isnan() & torch.tensor(list(map(bool, kinetics.channels)))
        readings, log_slope = dataclasses.replace(self.units, links=links).read(self.values, observed, self.flags)
        return Cells(readings, noise), log_slope.sum((0, 1))

    def explained(self, population: Population) -> Tensor:
        """The share of each channel's variance within series that is not left as noise."""
        readings = self.cells(population.kinetics, population.links, population.noise)[0].readings
        values = readings.values.masked_fill(~readings.observed, torch.nan)
        freedom = (readings.observed.sum(1) - 1).clamp(min=0).sum(0)
        within = (values - values.nanmean(1, keepdim=True)).square().nansum((0, 1)) / freedom
        overall = (values - values.nanmean((0, 1))).square().nanmean((0, 1))  # for subjects with one sample
        return (1 - population.noise / within.where(freedom > 2, overall)).nan_to_num(0.0)

    def _guess(self, name: str) -> float:
        """The centre of a typical value's prior, from the study's time scales."""
        span, kind = self.config.timing.span / self.config.timing.unit, name.partition("_")[0]
        slow, fast = 3 / span, max(3.0, 15 / span)
        guesses = {
            "rate": slow,
            "out": 3 * slow,
            "back": 3 * slow,
            "turnover": 2 * slow,
            "uptake": fast,
            "lag": 0.2 / fast,
        }
        return math.log({**guesses, "limit": 3.0, "baseline": 0.5}.get(kind, 1.0))

    def fit(self, kinetics: Kinetics, like: Population | None = None, fit_links: bool = True) -> Population:
        """From what it shares with a population that is `like` it: also the links, unless it `fit_links`."""
        assert self.timeline.events is not None
        course = Course(kinetics, self.timeline.events, self.elapsed, self.config.timing.unit, self.values)
        links, count = self.units.links if like is None or fit_links else like.links, len(kinetics.names)

        def curve(logs: Tensor) -> Tensor:
            return on_links(course.solve(logs), links)

        centre = self.values.new_zeros(self.predictors.shape[1], count)
        centre[0] = centre.new_tensor([self._guess(name) for name in kinetics.names])
        cells, log_slope = self.cells(kinetics, links, self.values.new_ones(len(links)))
        counts, effects = cells.readings.observed.sum((0, 1)), centre.clone()
        effects[0], noise = self._first(curve, cells, centre[0], kinetics.names, {} if like is None else like.typical())
        point, variety = self.predictors @ effects, 0.3**2 * torch.eye(count, dtype=centre.dtype)
        evidence, calm = -math.inf, 0
        for iteration in range(_ITERATIONS):
            if fit_links and iteration in (5, 12):
                links, noise = self._shifted(kinetics, links, course.solve(point), noise)
                cells, log_slope = self.cells(kinetics, links, noise)
            cells = cells._replace(noise=noise)
            tangent = cells.tangent(curve, point)
            for _ in range(2):
                effects, doubt, log_prior = self._effects(tangent, variety, effects, centre)
                means, inverse = self.predictors @ effects, variety.inverse()
                spreads = (inverse + tangent.precision).inverse()
                goals = times(spreads, tangent.shift + means @ inverse)
                variety = _variety(goals - means, spreads)
            prior = Gaussian(means, cholesky(variety))
            point = cells.towards(curve, point, goals, prior)
            volumes = -(variety.inverse() + tangent.precision).logdet() / 2 + count * math.log(2 * math.pi) / 2
            fit = cells.log_density(curve(point)).sum() + log_slope.sum() + (prior.log_density(point) + volumes).sum()
            before, evidence = evidence, float(fit + log_prior) - _PARAMETER_COST * count
            if (calm := (calm + 1) * (abs(evidence - before) < _SETTLED)) >= 2 and iteration > 12:
                break
            blur = (tangent.slope @ spreads.unsqueeze(1) * tangent.slope).sum(-1).clamp(
                max=noise
            ) * cells.readings.observed
            noise = (
                (((tangent.squares * noise + blur).sum((0, 1)) + 1e-6) / counts)
                .where(counts > 0, 1.0)
                .clamp(min=noise / 4)
            )
        if not math.isfinite(evidence):
            raise FloatingPointError(
                "No compartment model could be fitted. Look for extreme values, or choose another family."
            )
        return Population(kinetics, links, effects, variety, doubt[:count, :count], noise, evidence)

    def _first(
        self, curve: Curve, cells: Cells, centre: Tensor, names: list[str], known: dict[str, float]
    ) -> tuple[Tensor, Tensor]:
        """Of many random parameters, those that suit all subjects best at once, and the variance that they leave."""
        given, counts = (
            torch.tensor([name in known for name in names]),
            cells.readings.observed.sum((0, 1)).clamp(min=1),
        )
        best = centre.new_tensor([known.get(name, own) for name, own in zip(names, centre.tolist(), strict=True)])
        for width in (1.5, 0.8, 0.4):
            trials = best + normal_like(best, (_STARTS, len(best))) * width * torch.where(given, 0.15, 1.0)
            trials[0] = best
            misses = (
                curve(trials.unsqueeze(1).expand(-1, len(self.values), -1)) - cells.readings.values
            ) * cells.readings.observed
            noise = misses.square().sum((1, 2)) / counts + 1e-4
            # Uptake and elimination could swap roles. The usual case is that uptake is the faster.
            swapped = sum(
                trials[:, k] < trials[:, names.index("rate")]
                for k, name in enumerate(names)
                if name.startswith("uptake")
            )
            chosen = ((noise.log() * counts).sum(1).nan_to_num(math.inf) + swapped * counts.sum()).argmin()
            best = trials[chosen]
        return best, noise[chosen]

    def _effects(
        self, tangent: Tangent, variety: Tensor, effects: Tensor, centre: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A bounded step of generalised least squares, its covariance, and the prior's share of the evidence."""
        kept, x = (
            (torch.eye(len(variety), dtype=variety.dtype) + tangent.precision @ variety).inverse(),
            self.predictors,
        )
        prior = torch.full_like(centre, _EFFECT_SPREAD**-2)
        prior[0] = _TYPICAL_SPREAD**-2
        information = torch.einsum("bi,bj,bpq->ipjq", x, x, kept @ tangent.precision).reshape(prior.numel(), -1)
        doubt = (information + prior.flatten().diag()).inverse()
        move = (doubt @ (x.T @ times(kept, tangent.shift) + prior * centre).flatten()).view_as(effects) - effects
        effects = effects + move / (move.abs().max() / _LONGEST_MOVE).clamp(min=1)
        return effects, doubt, (doubt.logdet() + (prior.log() - prior * (effects - centre).square()).sum()) / 2

    def _shifted(
        self, kinetics: Kinetics, links: tuple[Link, ...], response: Tensor, noise: Tensor
    ) -> tuple[tuple[Link, ...], Tensor]:
        """The links that suit the misses best, and the variance under them. No shift is finer than the rounding."""
        trials = []
        for shift in _SHIFTS:
            own = tuple(
                dataclasses.replace(link, shift=max(shift, channel.resolution / link.unit)) if form else link
                for link, channel, form in zip(links, self.config.channels, kinetics.channels, strict=True)
            )
            (cells, log_slope), values = self.cells(kinetics, own, noise), on_links(response, own)
            exact = cells.readings.exact
            variance = ((cells.readings.values - values).square() * exact).sum((0, 1)) / exact.sum((0, 1)).clamp(
                min=1
            ) + 1e-8
            trials.append((own, variance, cells._replace(noise=variance).log_density(values).sum((0, 1)) + log_slope))
        best = list(enumerate(torch.stack([own[2] for own in trials]).argmax(0).tolist()))
        return tuple(trials[k][0][d] for d, k in best), 1.3 * torch.stack([trials[k][1][d] for d, k in best])


def _variety(apart: Tensor, spreads: Tensor) -> Tensor:
    """The step of EM, with one more subject of the usual variety. Correlations shrink where subjects are few."""
    (count, size), identity = apart.shape, torch.eye(apart.shape[1], dtype=apart.dtype)
    total = (apart.T @ apart + spreads.sum(0) + _USUAL_VARIETY**2 * identity) / (count + 1)
    return total * (identity + (1 - identity) * count / (count + size))
