"""The distribution of the observations given a latent path."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution, TransformedDistribution, constraints
from torch import Tensor
from torch.distributions import Transform

from . import kalman
from .bases import BaseProcess
from .flows.flow import Flow


class _RealOrMissing(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().flatten(-2).any(-1)


@dataclass(frozen=True)
class Units:
    """Converts between the user's values and standardised ones in the model's channel order, in float64.

    Attributes:
        loc: `[D]`, in the model's order.
        scale: `[D]`, in the model's order.
        order: The user's column for each of the model's channels.
        inverse_order: The model's channel for each of the user's columns.
    """

    loc: Tensor
    scale: Tensor
    order: Tensor
    inverse_order: Tensor

    def standardise(self, values: Tensor) -> Tensor:
        return (
            values.to(self.loc, non_blocking=not self.loc.is_cpu).index_select(-1, self.order) - self.loc
        ) / self.scale

    def restore(self, values: Tensor) -> Tensor:
        return (values.double() * self.scale + self.loc).index_select(-1, self.inverse_order)


class BaseSeries(TorchDistribution):
    """Measurements of the base process after `ticks` `[..., B, N, clocks]`. The event is `[N, D]`."""

    arg_constraints: dict[str, Any] = {}
    support = _RealOrMissing()
    has_rsample = True

    def __init__(self, base: BaseProcess, ticks: Tensor, present: Tensor) -> None:
        self.base, self.ticks, self.present = base, ticks, present
        super().__init__(ticks.shape[:-2], torch.Size((ticks.shape[-2], len(base.mean))), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> BaseSeries:
        return BaseSeries(self.base, self.ticks.expand(*batch_shape, -1, -1), self.present)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        ticks = self.ticks.expand(*sample_shape, *self.ticks.shape)
        return kalman.measure(self.base, kalman.simulate(self.base, ticks)[1])

    def log_prob(self, value: Tensor) -> Tensor:
        observed = ~value.isnan() & self.present.unsqueeze(-1)
        return kalman.log_likelihood(self.base, self.ticks, torch.where(observed, value, 0.0), observed).sum((-2, -1))


class FlowTransform(Transform):
    """From the base to the user's units, row by row: the flow given `features`, then the scaling."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, flow: Flow, features: Tensor, units: Units) -> None:
        super().__init__()
        self.flow, self.features, self.units = flow, features, units

    def _call(self, x: Tensor) -> Tensor:
        return self.units.restore(self.flow.from_base(x, self.features))

    def _inverse(self, y: Tensor) -> Tensor:
        return self.flow.to_base(self.units.standardise(y), self.features)[0]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_slope = self.flow.to_base(self.units.standardise(y), self.features)[1]
        return (self.units.scale.log() - log_slope).sum(-1)


class ObservedSeries(TransformedDistribution):
    """The base process bent by the flow, with batch shape `[..., B]` and event `[N, D]`.

    `log_prob` marginalises NaN values and ignores a series' padding rows. Draws are float64 in the user's
    units and fill every cell.
    """

    support = _RealOrMissing()

    def __init__(self, base: BaseSeries, transform: FlowTransform, panel_values: Tensor | None = None) -> None:
        self._checked = panel_values
        super().__init__(base, [transform], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        new = copy.copy(self)
        new.base_dist = self.base_dist.expand(batch_shape)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        base: Any = self.base_dist
        transform: Any = self.transforms[0]
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"The values have shape {tuple(value.shape)}, but this panel needs them to end in "
                f"{tuple(self.event_shape)}. Pass obs=panel.values of the same panel."
            )
        values = transform.units.standardise(value)
        observed = ~values.isnan() & base.present.unsqueeze(-1)
        # The panel's own values were checked on the host; checking others makes a device wait.
        if transform.flow.mixes and value is not self._checked and (observed.any(-1) != observed.all(-1)).any():
            raise ValueError("This flow mixes channels and cannot skip a missing one. Use flow='channelwise'.")
        # NaN is replaced before any arithmetic: masking it afterwards would leave NaN gradients.
        values, log_slope = transform.flow.to_base(torch.where(observed, values, 0.0), transform.features)
        log_slope = log_slope - transform.units.scale.log().to(log_slope.dtype)
        return (kalman.log_likelihood(base.base, base.ticks, values, observed) + log_slope * observed).sum((-2, -1))
