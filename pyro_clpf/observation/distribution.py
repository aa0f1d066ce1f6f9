"""The distribution of the observations given a latent path."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution, TransformedDistribution, constraints
from torch import Tensor
from torch.distributions import Transform

from ..data.readings import Flags, Readings
from ..latent.batch import Batch
from .bases.process import BaseProcess
from .decoder import Decoder
from .filters import kalman
from .flows.flow import Flow
from .units import Units


class _RealOrMissing(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().flatten(-2).any(-1)


class BaseSeries(TorchDistribution):
    """Measurements of the base process after `ticks` `[..., B, N, clocks]`. The event is `[N, D]`.

    Its draws have the error bars of `errors()`, in the base's units.
    """

    arg_constraints: dict[str, Any] = {}
    support = _RealOrMissing()
    has_rsample = True

    def __init__(self, base: BaseProcess, ticks: Tensor, batch: Batch, errors: Callable[[], Tensor | None]) -> None:
        self.base, self.ticks, self.batch, self.errors = base, ticks, batch, errors
        super().__init__(ticks.shape[:-2], torch.Size((ticks.shape[-2], len(base.mean))), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> BaseSeries:
        return BaseSeries(self.base, self.ticks.expand(*batch_shape, -1, -1), self.batch, self.errors)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        ticks = self.ticks.expand(*sample_shape, *self.ticks.shape)
        like = self.batch.readings._replace(errors=self.errors())
        return kalman.replica(self.base, ticks, like, self.batch.design).to(self.base.mean.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        observed = ~value.isnan() & self.batch.present.unsqueeze(-1)
        readings = Readings(
            torch.where(observed, value, 0.0), observed, errors=self.errors(), plain=self.batch.flags.plain
        )
        return kalman.log_likelihood(self.base, self.ticks, readings, self.batch.design).to(self.base.mean.dtype)


class FlowTransform(Transform):
    """From the base to the user's units, row by row: the flow given `features`, then the scaling and the links.

    It is a bijection away from counts, levels and bounds.
    """

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, flow: Flow, features: Tensor, units: Units, loose: Tensor | None) -> None:
        super().__init__()
        self.flow, self.features, self.units, self.loose = flow, features, units, loose

    def _call(self, x: Tensor) -> Tensor:
        return self.units.restore(self.flow.from_base(x, self.features), self.loose)

    def _to_base(self, y: Tensor) -> tuple[Tensor, Tensor]:
        values = self.units.arrange(y)
        readings, first = self.units.read(values, ~values.isnan(), Flags(loose=self.loose))
        images, second = self.flow.to_base(readings.values, self.features)
        return torch.where(values.isnan(), torch.nan, images), first + second

    def _inverse(self, y: Tensor) -> Tensor:
        return self._to_base(y)[0]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -self._to_base(y)[1].sum(-1)


class ObservedSeries(TransformedDistribution):
    """The base process bent by the flow, with batch shape `[..., B]` and event `[N, D]`.

    `log_prob` marginalises NaN values and ignores a series' padding rows. It is a density in measured values, and
    a probability in counts, levels, bounds and censored values. Draws are float64 in the user's units and fill
    every cell; they are never censored.
    """

    support = _RealOrMissing()

    def __init__(
        self, decoder: Decoder, ticks: Tensor, features: Tensor, units: Units, batch: Batch, own: Tensor
    ) -> None:
        self.decoder, self.batch, self._own = decoder, batch, own

        def errors() -> Tensor | None:
            return None if batch.readings.errors is None else decoder.to_base(batch.readings, features)[0].errors

        transform = FlowTransform(decoder.flow, features, units, batch.flags.loose)
        super().__init__(BaseSeries(decoder.base, ticks, batch, errors), [transform], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        new = copy.copy(self)
        new.base_dist = self.base_dist.expand(batch_shape)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def _read(self, value: Tensor, units: Units) -> tuple[Readings, Tensor]:
        """Values other than the panel's own, which were checked and read on the host."""
        values, flags = units.arrange(value), self.batch.flags
        observed = ~values.isnan() & self.batch.present.unsqueeze(-1)
        if self.decoder.flow.mixes and (observed.any(-1) != observed.all(-1)).any():
            raise ValueError("This flow mixes channels and cannot skip a missing one. Use flow='channelwise'.")
        bounded = flags.bounded or any(link.kind != "real" for link in units.links)
        readings, log_slope = units.read(values, observed, flags._replace(bounded=bounded))
        return readings, log_slope.masked_fill(units.impossible(values, flags) & observed, -torch.inf)

    def log_prob(self, value: Tensor) -> Tensor:
        base: Any = self.base_dist
        transform: Any = self.transforms[0]
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"The values have shape {tuple(value.shape)}, but this panel needs them to end in "
                f"{tuple(self.event_shape)}. Pass obs=panel.values of the same panel."
            )
        own = value is self._own and not value.requires_grad
        readings, first = (self.batch.readings, self.batch.log_slope) if own else self._read(value, transform.units)
        readings, second = self.decoder.to_base(readings, transform.features)
        density = kalman.log_likelihood(base.base, base.ticks, readings, self.batch.design)
        return (density + first.sum((-2, -1)) + second.sum((-2, -1))).to(transform.features.dtype)
