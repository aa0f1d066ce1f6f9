"""The structural base: what a statistician would fit to one channel of a panel.

    shared curve + effects of covariates, inputs and doses
    + the series' level, slope, random walk, damped trend, OU process and seasons + noise

The first line is linear in `coefficients`, and the second is a linear SDE. The shared curve is itself a draw of a
random walk, a damped trend and an OU process. Where the training data end, its shocks join the series' own.
Both run on a clock `log(1 + c t)` that may slow with age. Values have unit variance, and the training span is 1.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...data.scaling import ChannelScale
from ...latent.batch import Design
from ...latent.networks import constant
from ...latent.schedule import Filters
from .. import links
from . import trend_doses
from .process import KNOWN_SCALE, BaseProcess, System
from .sharing import Common
from .shocks import Shocks
from .transitions import TrendMoves, stacked
from .trend_layout import Structure

OWN = ("level", "slope", "tie", "walk", "trend", "ou", "noise", "rate", "damping")
CURVE = ("slowing", "shared_walk", "shared_trend", "shared_ou", "shared_damping", "follow", "follow_tie")
SEASONS = ("season", "season_walk", "smoothness", "shared_season")
# The others give the coefficients their meaning, so gradient steps leave them alone.
_TRAINED = {*OWN, "variety", "season", "season_walk", "follow", "follow_tie"} - {"rate"}
ABSENT = -20.0
"""The logarithm of a part that is left out. Without slopes of their own, series share none either."""
_LOWEST_FREEDOM = 3.0
_LINE = 3.0  # the prior scale of the shared slope: steady growth covers √12 standard deviations over its span


class Levers(NamedTuple):
    """What the mean is made of at some rows, besides the design's columns. Each is `[..., B, N, D]`.

    Attributes:
        fixed: The part that has no coefficient.
        slope: What slopes multiply.
        faster: What following multiplies, where doses add up.
        clock: The shared curve's, with a first entry for the row before.
        fading: What the curve's last slope and OU value multiply, if a row lies beyond the training data.
    """

    fixed: Tensor | float
    slope: Tensor
    faster: Tensor | None
    clock: Tensor
    fading: tuple[Tensor, Tensor] | None


def _reaches_beyond(design: Design) -> bool:
    """Whether a row may lie past the training data. Only a CPU is asked, since a GPU would have to wait."""
    return not design.when.is_cpu or bool(design.when.max() > 1 + 1e-9)


class StructuralBase(BaseProcess):
    """See the module. Parameters are logarithms, except the ties, and have normal priors.

    Attributes:
        names: Of the rows of `theta`.
        theta: The parameters, `[P, D]`.
        prior: Their centres and spreads, `[2, P, D]`.
        coefficients: The posterior mean of the intercept, the slope, the curve's slope and OU value at its end,
            the effects of covariates on the slope, and those of the design's columns, `[K, D]`.
        pattern: The coefficients of the curve that each series follows more or less strongly.
        theta_draws: Posterior draws less the estimate, `[members, P, D]`.
        coefficient_draws: Likewise.
        floor: The variance of rounding, `[D]`.
        goes_on: Whether the shared curve's slope is a state. It is zero until the training data end.
    """

    prior: Tensor
    coefficients: Tensor
    pattern: Tensor
    theta_draws: Tensor
    coefficient_draws: Tensor
    floor: Tensor

    def __init__(
        self,
        structure: Structure,
        channels: tuple[ChannelScale, ...],
        covariates: int,
        filters: Filters | None,
        supplies: int,
        ages: bool,
    ) -> None:
        nn.Module.__init__(self)
        self.structure, self.channels, self.members, self.ages = structure, channels, structure.members, ages
        self.curved, self.covariates, self.supplies = (
            bool(structure.knots),
            covariates,
            supplies * any(structure.additive),
        )
        self.supplied = np.zeros(0, bool) if filters is None else filters.supplied
        self.orders = [k for count in structure.harmonics for k in range(1, count + 1) for _ in "cs"]
        firsts = 2 * np.cumsum([0, *structure.harmonics])[:-1]
        self.own_waves = [
            int(first) + k
            for first, count in zip(firsts, structure.own_harmonics, strict=True)
            for k in range(2 * count)
        ]
        self.names = [*OWN, *CURVE * self.curved, *SEASONS * bool(self.orders), *["variety"] * (structure.series > 2)]
        self.names += ["effects", "slope_effects"] * bool(covariates) + ["response"] * bool(len(self.supplied))
        self.names += ["baseline"] * bool(supplies) + [f"{n}_{k}" for k in range(supplies) for n in trend_doses.NAMES]
        self.names += ["unknown"] * structure.unknown_inputs
        self.states, self.clocks = 4 + 2 * self.curved + len(self.own_waves), len(channels)
        size = 4 + 2 * covariates + len(structure.knots) + len(self.orders) + len(self.supplied)
        self.mean = nn.Parameter(torch.zeros(self.clocks))
        self.theta = nn.Parameter(torch.zeros(len(self.names), self.clocks))
        shapes = {"prior": (2, len(self.names)), "coefficients": (size,), "pattern": (size,), "floor": ()}
        shapes |= {"theta_draws": (self.members, len(self.names)), "coefficient_draws": (self.members, size)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(*shape, self.clocks))
        self.goes_on = self.curved
        self._given: tuple[Tensor, Tensor] | None = None
        self._common: Common | None = None

    def given(self, theta: Tensor, coefficients: Tensor) -> StructuralBase:
        """The process under other parameters `[..., P, D]` and coefficients `[..., K, D]`, whose axes lead."""
        other = copy.copy(self)
        other._given = theta, coefficients
        return other

    def varied(self, members: Tensor) -> StructuralBase:
        members = members % self.members
        theta, coefficients = self.theta.double(), self.coefficients.double()
        return self.given(theta + self.theta_draws[members], coefficients + self.coefficient_draws[members])

    def within(self, design: Any) -> StructuralBase:
        if not self.goes_on or _reaches_beyond(design):
            return self
        other = copy.copy(self)
        other.goes_on, other.states = False, self.states - 1
        return other

    def together(self, times: np.ndarray, starts: np.ndarray, draws: int) -> StructuralBase:
        if len(times) == 1 or not (self.curved or any(self.structure.common)):
            return self
        other, streams = copy.copy(self), 4 + 5 * self.curved + len(self.own_waves)
        other._common = Common.draw(self.structure.when(times - starts[:, None], starts), streams, draws, self.floor)
        return other

    def _theta(self) -> Tensor:
        return self.theta.double() if self._given is None else self._given[0]

    def logs(self) -> dict[str, Tensor]:
        """The parameters by name, each `[..., 1, 1, D]`."""
        rows = zip(self.names, self._theta()[..., None, None, :, :].unbind(-2), strict=True)
        return {name: row.detach() if self._given is None and name not in _TRAINED else row for name, row in rows}

    def log_prior(self) -> Tensor:
        """Of the parameters that training moves, up to a constant."""
        trained = constant([[name in _TRAINED] for name in self.names], self.theta)
        return -(((self.theta - self.prior[0]) / self.prior[1]).square() * trained).sum() / 2

    def _additive(self, like: Tensor) -> Tensor:
        return constant(self.structure.additive, like) > 0

    def _clock(self, logs: dict[str, Tensor], time: Tensor) -> Tensor:
        """It keeps 0 and 1 in place. Before 0 it runs at the mean speed."""
        if not self.curved:
            return time
        slowing = logs["slowing"].exp()
        return (slowing * time.clamp(min=0)).log1p() / slowing.log1p() + time.clamp(max=0)

    def _dosed(self, logs: dict[str, Tensor], design: Design) -> tuple[Tensor, Tensor, Tensor]:
        """The standardised response to doses, and its sensitivities to the two log time scales."""
        moves = ((0.0, 0.0), (0.1, 0.0), (0.0, 0.1))
        sizes = torch.stack([trend_doses.response(design.bank, logs, self.supplies, *move) for move in moves])
        each = [
            (links.bend(own.link, sizes[..., d] * own.link.unit)[0] - own.loc) / own.scale
            if adds
            else sizes[..., d] * 0
            for d, (own, adds) in enumerate(zip(self.channels, self.structure.additive, strict=True))
        ]
        centre, slower, faster = torch.stack(each, -1)
        return centre, 10 * (slower - centre), 10 * (faster - centre)

    def _clock_through(self, logs: dict[str, Tensor], time: Tensor, step: Tensor) -> Tensor:
        """At the row before the first, and at each row."""
        return self._clock(logs, torch.cat([time[:, :1] - step[:, :1], time], 1))

    def levers(self, design: Design, logs: dict[str, Tensor] | None = None) -> Levers:
        """Where doses add up, series differ in their two time scales, to first order, instead of in their slopes."""
        logs, fading = logs or self.logs(), None
        clock = self._clock_through(logs, design.when, design.step)
        lever = clock[..., 1:, :] if self.ages else 0 * clock[..., 1:, :]
        if self.goes_on and _reaches_beyond(design):
            beyond, damping = (clock[..., 1:, :] - 1).clamp(min=0), logs["shared_damping"].exp()
            fading = (-damping * beyond).expm1() / -damping, (-logs["rate"].exp() * beyond).expm1()
        if not self.supplies:
            return Levers(0.0, lever, None, clock, fading)
        centre, slower, faster = self._dosed(logs, design)
        return Levers(centre, torch.where(self._additive(centre), slower, lever), faster, clock, fading)

    def combine(self, coefficients: Tensor, design: Design, levers: Levers) -> Tensor:
        """The mean `[..., B, N, D]` that is linear in `coefficients` `[..., K, D]`."""
        few, sloped, many = coefficients.split([4, self.covariates, design.columns.shape[-1]], -2)
        intercept, slope, last_slope, last_ou = few[..., None, None, :, :].unbind(-2)
        if self.covariates:
            first = len(self.structure.knots) + len(self.orders)
            slope = slope + torch.einsum(
                "bnk,...kd->...bnd", design.columns[..., first : first + self.covariates], sloped
            )
        total = torch.addcmul(intercept + torch.einsum("bnk,...kd->...bnd", design.columns, many), slope, levers.slope)
        if levers.fading:
            total = total.addcmul(last_slope, levers.fading[0]).addcmul(last_ou, levers.fading[1])
        return total

    def system(self, ticks: Tensor, design: Any = None) -> System:
        logs, gap = self.logs(), design.gap
        variance, levers = functools.cache(lambda name: (2 * logs[name]).exp()), self.levers(design, logs)
        same = gap.is_cpu and torch.equal(design.age, design.when)
        plain = (levers.clock if same else self._clock_through(logs, design.age, design.step)).diff(dim=-2).abs()
        time = plain * torch.addcmul((gap == 0).double(), torch.where(gap > 0, 1 / gap, 0.0), ticks)
        parameters = [logs["rate"].exp(), logs["damping"].exp(), *map(variance, ("walk", "trend", "ou"))]
        loading, beyond, shared = [levers.slope], time.new_zeros(()), ~self._additive(time)
        if self.goes_on:
            # No training value tells how the latent clock would bear on the curve's future, so it does not.
            if levers.fading:
                beyond = levers.clock.clamp(min=1).diff(dim=-2).abs()
            parameters.append(logs["shared_damping"].exp())
            parameters += [variance(f"shared_{name}") * shared for name in ("walk", "trend", "ou")]
        if self.curved:
            followed = self.combine(self.pattern.double(), design, levers)
            loading.append(followed if levers.faster is None else torch.where(shared, followed, levers.faster))
        parameters += [torch.zeros_like(parameters[0])] * (1 + self.curved)
        if self.own_waves:
            loading += [design.columns[..., len(self.structure.knots) + k, None] for k in self.own_waves]
            parameters += self._harmonics(logs, "season_walk", self.own_waves).square().unbind()
        coefficients = self.coefficients.double() if self._given is None else self._given[1]
        offset = self.mean + levers.fixed + self.combine(coefficients, design, levers)
        moves, noise = TrendMoves(time, beyond, torch.stack(parameters)), variance("noise") + self.floor
        noise = noise + variance("unknown") * design.unknown if self.structure.unknown_inputs else noise
        system = System(moves, stacked([loading], time.new_zeros(()))[0], noise, offset, len(self.own_waves))
        if self.structure.shocks:
            system = system._replace(shocks=Shocks(*constant(self.structure.shocks, time).view(-1, self.clocks)))
        if self._common is not None:
            share = constant(self.structure.common, time) if any(self.structure.common) else None
            system = system._replace(common=self._common.at(design.when, design.step, share))
        return system

    def _harmonics(self, logs: dict[str, Tensor], name: str, waves: Sequence[int]) -> Tensor:
        """The scale of this `name` for each of the `waves`, on a first axis. Higher harmonics are smaller."""
        orders = constant([math.log(self.orders[k]) for k in waves], logs[name]).view(-1, *[1] * logs[name].dim())
        return (logs[name] - orders * logs["smoothness"].exp()).exp()

    def initial(self) -> Tensor:
        logs = self.logs()
        scale = functools.cache(lambda name: logs[name].exp())
        own: list[Any] = [
            scale("level"),
            scale("ou"),
            scale("trend") * scale("damping").sqrt(),
            *[0.0] * self.goes_on,
        ]
        tied = [scale("level"), *[0.0] * (len(own) - 1), logs["tie"] * scale("slope")]
        own = [0.0, *own[1:], scale("slope")]
        if self.curved:
            own.append(scale("follow"))
            tied.append(logs["follow_tie"] * scale("follow"))
        own += self._harmonics(logs, "season", self.own_waves).unbind() if self.own_waves else []
        independent, shared = stacked([own, tied + [0.0] * len(self.own_waves)], scale("level")).squeeze(-2)
        identity = torch.eye(self.states, dtype=shared.dtype, device=shared.device).view(
            self.states, -1, *[1] * (shared.dim() - 1)
        )
        return shared * shared[:, None] + identity * independent.square()

    def freedom(self) -> Tensor | None:
        if "variety" not in self.names:
            return None
        # The log of the series' scales has a standard deviation of about `variety`.
        freedom = _LOWEST_FREEDOM + (-2 * self._theta()[..., None, self.names.index("variety"), :]).exp() / 2
        return torch.where(constant([own.plain for own in self.channels], freedom) > 0, KNOWN_SCALE, freedom)

    def coefficient_root(self) -> Tensor:
        """A square root `[K, ..., K, D]` of the coefficients' prior covariance: its first axis sums to the latter."""
        logs = dict(zip(self.names, self._theta().unbind(-2), strict=True))
        one, count = torch.ones_like(logs["level"]), len(self.structure.knots)
        shared, within = ~self._additive(one), (self.prior[0, self.names.index("slope")] + 1.5).double().exp()
        scales = [2 * one, _LINE * within * shared * (logs["slope"] > ABSENT + 1), 0 * one, 0 * one]
        scales += [logs["slope_effects"].exp() for _ in range(self.covariates)] + [0 * one] * count
        scales += self._harmonics(logs, "shared_season", range(len(self.orders))).unbind() if self.orders else []
        scales += [logs["effects"].exp() for _ in range(self.covariates)]
        scales += [logs["response"].exp() * (shared | (not supplied)) for supplied in self.supplied]
        root = torch.diag_embed(torch.stack(scales, -1))  # [..., D, K, K]
        if self.curved:
            places = [*range(4 + self.covariates, 4 + self.covariates + count), 2, 3]
            pick = torch.eye(root.shape[-1], dtype=one.dtype, device=one.device)[places]
            root = root + pick.T @ self._curve_root(logs) @ pick * shared[:, None, None]
        return root.movedim(-1, 0).mT

    def _curve_root(self, logs: dict[str, Tensor]) -> Tensor:
        """Of the shared curve at its knots, and of its slope and its OU value at the last: `[..., D, k + 2, k + 2]`."""
        logs = {name: logs[name][..., None, None] for name in ("rate", *CURVE[:5])}
        walk, trend, ou = ((2 * logs[f"shared_{name}"]).exp() for name in ("walk", "trend", "ou"))
        rate, damping = logs["rate"].exp(), logs["shared_damping"].exp()
        a = self._clock(logs, constant(self.structure.knots, rate)[:, None])
        least, apart = torch.minimum(a, a.mT), (a - a.mT).abs()
        integral = 2 * damping * least + (-damping * a).expm1() + (-damping * a.mT).expm1() - (-damping * apart).expm1()
        values = walk * least + ou * (-rate * apart).exp() + trend * integral / damping
        last = torch.cat([trend * ((damping * (a - 1)).exp() - (-damping).exp()), ou * (rate * (a - 1)).exp()], -1)
        corner = torch.diag_embed(torch.cat([trend * damping, ou], -1)[..., 0, :])
        covariance = torch.cat([torch.cat([values, last], -1), torch.cat([last.mT, corner], -1)], -2)
        jitter = 1e-9 * (covariance.diagonal(0, -2, -1) + values[..., -1, -1:])
        return torch.linalg.cholesky_ex(covariance + torch.diag_embed(jitter))[0]

    def reversal(self) -> Tensor:
        return self.mean.new_tensor([1.0, 1.0, -1.0, *[-1.0] * self.curved] + [1.0] * (self.states - 3 - self.curved))
