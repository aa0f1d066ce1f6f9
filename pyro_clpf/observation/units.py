"""Between the user's values and the model's: channel order, links and standardisation, in float64."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.kinds import Link
from ..data.readings import Flags, Readings
from . import links


@dataclass(frozen=True)
class Units:
    """Converts between the user's values and standardised ones in the model's channel order.

    Attributes:
        loc: Of the linked values, `[D]`, in the model's order.
        scale: Likewise.
        order: The user's column for each of the model's channels.
        inverse_order: The model's channel for each of the user's columns.
        links: In the model's order.
    """

    loc: Tensor
    scale: Tensor
    order: Tensor
    inverse_order: Tensor
    links: tuple[Link, ...]

    def arrange(self, values: Tensor) -> Tensor:
        """The user's values in the model's order, dtype and device."""
        return values.to(self.loc, non_blocking=not self.loc.is_cpu).index_select(-1, self.order)

    def read(self, values: Tensor, observed: Tensor, flags: Flags) -> tuple[Readings, Tensor]:
        """The readings of arranged values, and the log slope of this map at the exact ones."""
        # NaN is replaced before any arithmetic: masking it afterwards would leave NaN gradients.
        lower, upper, codes, log_slope = torch.where(observed, values, 1.0), None, None, -self.scale.log()
        if flags.bounded or any(link.kind != "real" for link in self.links):
            censored = torch.zeros_like(self.loc) if flags.censored is None else flags.censored
            each = [
                links.read(link, lower[..., d], censored[..., d], None if flags.loose is None else flags.loose[..., d])
                for d, link in enumerate(self.links)
            ]
            lower, upper, codes, slope = (
                torch.stack(torch.broadcast_tensors(*part), -1) for part in zip(*each, strict=True)
            )
            log_slope, codes = log_slope + slope, codes * observed
            observed, upper = codes > 0, (upper - self.loc) / self.scale * (codes > 0)
        readings = Readings((lower - self.loc) / self.scale * observed, observed, plain=flags.plain)
        if flags.bounded:
            readings = readings._replace(upper=upper, codes=codes)
        if flags.errors is not None:
            readings = readings._replace(errors=flags.errors * log_slope.exp() * readings.exact)
        return readings, log_slope * readings.exact

    def impossible(self, values: Tensor, flags: Flags) -> Tensor:
        """Which arranged values their kinds rule out."""
        outside = torch.stack([link.rules_out(values[..., d]) for d, link in enumerate(self.links)], -1)
        outside = outside if flags.censored is None else outside & (flags.censored == 0)
        return outside if flags.loose is None else outside & ~flags.loose

    def centres(self, values: Tensor) -> Tensor:
        """Standardised values in the user's units and the model's order, without rounding to counts or levels."""
        values = values.double() * self.scale + self.loc
        return torch.stack([links.unbend(link, values[..., d]) for d, link in enumerate(self.links)], -1)

    def restore(self, values: Tensor, loose: Tensor | None = None) -> Tensor:
        """Standardised values as the user's. `loose` is as in `Flags`."""
        values = values.double() * self.scale + self.loc
        if any(link.kind != "real" for link in self.links):
            each = [
                links.restore(link, values[..., d], None if loose is None else loose[..., d])
                for d, link in enumerate(self.links)
            ]
            values = torch.stack(each, -1)
        return values.index_select(-1, self.inverse_order)
