"""The draws of the structural base's parameters that forecasts use. They span plainer models too.

Few data cannot tell whether a part is real, so each plainer model gets a share that follows its evidence but never
reaches zero. Nor can any data tell how the shared curve goes on after their end, so the draws differ in that too.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...observation.bases.trend import ABSENT, StructuralBase
from ...start.search import explore, minimise
from ...support.randomness import normal_like
from .marginal import Marginal
from .priors import theta_at

ONE_SCALE = -6.0
"""The variety of series that all have the same scale."""
# The centres and spreads by which the plainer models' priors differ: a mixed model; or no drift, and a lasting one.
_BESIDE_A_CURVE = ({"follow": (ABSENT, 0.01), "trend": (ABSENT, 0.01), "variety": (ONE_SCALE, 0.01)},)
_WITHOUT_A_CURVE = ({"slope": (ABSENT, 0.01)}, {"damping": (-2.0, 0.5)})
_EVALUATIONS, _SAMPLING_WORK = 40, 4e5
_TEMPERATURE, _LEAST_ODDS = 5.0, 0.3
_LASTING, _UNDAMPED, _ROUGHEST = 0.8, -2.0, 1.1


def _evenly(count: int, root: int) -> Tensor:
    """Numbers of which any first few spread evenly over `[0, 1)`, unrelated to those of another prime `root`."""
    return (0.5 + torch.arange(count, dtype=torch.float64) * root**0.5) % 1


def _priors(base: StructuralBase) -> Tensor:
    """Of the full model and the plainer ones, `[2, V, P, D]`."""
    changes = _BESIDE_A_CURVE if base.curved else _WITHOUT_A_CURVE
    priors = base.prior.unsqueeze(1).repeat(1, 1 + len(changes), 1, 1)
    for k, change in enumerate(changes, 1):
        for name in change.keys() & base.names:
            priors[:, k, base.names.index(name)] = priors.new_tensor(change[name])[:, None]
    return priors


def parameters(base: StructuralBase, marginal: Marginal, point: Tensor) -> tuple[Tensor, Tensor]:
    """From near the mode at `point`: the full model's estimate `[P, D]`, and half of `members` draws."""
    priors, count = _priors(base), base.members // 2
    models = priors.shape[1]

    def apart(at: Tensor) -> Tensor:
        return at.unflatten(-1, (models, -1)).movedim(-2, -3)

    def loss(at: Tensor) -> Tensor:  # each model's channels are further problems
        fit = marginal.posterior(base, theta_at(priors, apart(at))).log_likelihood
        return at.square().sum(-2) / 2 - fit.flatten(-2)

    first = (point * (priors == base.prior[:, None]).all(0)).movedim(0, 1).flatten(1)
    mode, losses = minimise(loss, first, _EVALUATIONS)
    # Where the data are too many to sample, they also leave little doubt.
    at_once = int(_SAMPLING_WORK / marginal.work(base) / models)
    points = explore(loss, mode, count, at_once) if at_once > 1 else mode.expand(count, -1, -1)
    losses = losses.view(models, -1)
    odds = ((losses.amin(0) - losses) / _TEMPERATURE).exp().clamp(min=_LEAST_ODDS) * losses.isfinite()
    model = (_evenly(count, 5)[:, None, None] > odds.cumsum(0) / odds.sum(0)).sum(1).clamp(max=models - 1)
    thetas = theta_at(priors, apart(points)).take_along_dim(model[:, None, None], 1)[:, 0]
    return theta_at(base.prior, apart(mode)[0]), thetas


def install(base: StructuralBase, marginal: Marginal, thetas: Tensor) -> None:
    """Give a base that has its estimate the members: opposite pairs, whose mean has no Monte Carlo error."""
    distinct, index = thetas.unique(dim=0, return_inverse=True)
    parts = distinct.split(max(1, int(_SAMPLING_WORK / marginal.work(base))))
    posteriors = [marginal.posterior(base, part) for part in parts]
    places = [(own, k) for own in posteriors for k in range(len(own.white))]
    for pair, place in enumerate(index.tolist()):
        own, k = places[place]
        own, noise = own.of(k), normal_like(own.white[k])
        base.coefficient_draws[2 * pair : 2 * pair + 2] = torch.stack(
            [own.coefficients(side) for side in (noise, -noise)]
        )
    base.coefficient_draws -= base.coefficients
    base.theta_draws.copy_(_with_futures(base, thetas).repeat_interleave(2, 0) - base.theta)


def _with_futures(base: StructuralBase, thetas: Tensor) -> Tensor:
    """In most draws the curve's last slope lasts, and its shocks are up to three times those so far."""
    if not base.curved:
        return thetas
    thetas = thetas.clone()
    rows = dict(zip(base.names, thetas.unbind(1), strict=True))
    lessened = (rows["shared_damping"] - _UNDAMPED).clamp(min=0) * (_evenly(len(thetas), 2) < _LASTING)[:, None]
    rows["shared_damping"] -= lessened
    rows["shared_trend"] += lessened  # which keeps the slope's shocks as they are
    for name in ("shared_walk", "shared_trend", "shared_ou"):
        rows[name] += _ROUGHEST * _evenly(len(thetas), 3)[:, None]
    return thetas
