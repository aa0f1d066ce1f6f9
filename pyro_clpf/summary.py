"""What a model chose and fitted, in the user's units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .config import Config
from .latent.schedule import bank_scales
from .observation.autoregressive import AutoregressiveBase
from .observation.cycle import CycleBase
from .observation.decoder import Decoder
from .observation.links import unbend
from .observation.structural import StructuralBase
from .preparation import make_units


@torch.no_grad()
def summarise(config: Config, decoder: Decoder) -> pd.DataFrame:
    """Sizes are those of the base process around a typical value, without the networks' effect."""
    base, options, links = decoder.base, config.options, [channel.link for channel in config.channels]
    units, zero = make_units(config, np.arange(len(links)), base.mean), torch.zeros_like(base.mean).double()
    spread = getattr(decoder.flow, "log_spread", zero).exp()
    sides = [unbend(own.link, own.loc + own.scale * zero.new_tensor([-0.01, 0.01])) for own in config.channels]
    slope = torch.stack(sides).diff()[:, 0] / 0.02 * spread  # of the user's unit by the base's
    table: dict[str, Any] = {
        "kind": [link.name for link in links],
        "declared": [link.declared for link in links],
        "link": [_link_name(link) for link in links],
        "base": "trend" if options.trend else "cycle" if options.cycle else options.base,
        "networks": bool(options.latent_dim) and not decoder.is_idle(),
        "typical": units.restore(zero),
    }
    if isinstance(base, StructuralBase):
        table |= _structural(config, base, slope)
    elif isinstance(base, AutoregressiveBase):
        slowest = base.roots().gather(1, base.roots().real.argmax(1, keepdim=True))[:, 0]
        table["noise"] = base.noise_variance().sqrt() * slope
        table["memory"] = (-config.timing.unit / slowest.real).where(slowest.real < 0, torch.nan)
        table["doubling"] = (np.log(2) * config.timing.unit / slowest.real).where(slowest.real > 0, torch.nan)
        table["period"] = (2 * np.pi * config.timing.unit / slowest.imag.abs()).where(slowest.imag != 0, torch.nan)
    elif hasattr(base, "log_rate"):
        table["noise"] = base.noise_variance().sqrt() * slope
        table["between_series"] = zero if base.log_level is None else base.log_level.exp() * slope
        table["swing"] = (base.log_volatility - base.kernel.order * base.log_rate).exp() * slope
        table["memory"] = config.timing.unit * (-base.log_rate).exp()
    if isinstance(base, CycleBase):
        table["season"] = (base.waves.square().sum(0) / 2).sqrt() * slope
        table["period"] = 2 * np.pi * config.timing.unit / float(base.motion[0])
    frame = pd.DataFrame(
        {name: own.flatten().tolist() if isinstance(own, Tensor) else own for name, own in table.items()}
    )
    for name in (
        {"memory", "span", "half_life", "period", "doubling"} & set(frame) if config.time_kind != "number" else ()
    ):
        frame[name] = pd.to_timedelta(frame[name].clip(upper=9e9).round(3), unit="s")
    return frame.set_axis(pd.Index([channel.name for channel in config.channels], name="channel"))


def _link_name(link: Any) -> str:
    if link.kind in ("positive", "count"):
        return {0.0: "log", 0.5: "square root", 1.0: "identity"}.get(link.power, f"power {link.power:g}")
    return {"real": "identity", "bounded": "logit"}.get(link.kind, "probit")


def _structural(config: Config, base: StructuralBase, slope: Tensor) -> dict[str, Any]:
    logs, structure = base.logs(), base.structure
    size = {name: own.exp().flatten() for name, own in logs.items()}
    memory = structure.span / size["rate"]
    fleeting = memory < config.timing.unit / 2  # the data cannot tell such a swing from noise
    knots = base.coefficients[4 + base.covariates :][: len(structure.knots)]
    table: dict[str, Any] = {
        "curve_on": "age" if structure.origin is None else "time",
        "span": structure.span,
        "change": (base.coefficients[1] * base.ages + (knots[-1] - knots[0] if len(knots) else 0.0)) * slope,
        "noise": (size["noise"].square() + base.floor + size["ou"].square() * fleeting).sqrt() * slope,
        "between_series": size["level"] * slope,
        "between_slopes": size["slope"] * (1 + logs["tie"].flatten().square()).sqrt() * slope,
        "wander": (size["walk"].square() + size["trend"].square() * _trend_share(size["damping"])).sqrt() * slope,
        "swing": size["ou"] * slope * ~fleeting,
        "memory": memory,
    }
    if base.orders:
        waves = base.coefficients[4 + base.covariates + len(knots) :][: len(base.orders)]
        table["season"] = (waves.square().sum(0) / 2 + size["season"].square()).sqrt() * slope
    if base.supplies:
        first = bank_scales(config.timing.unit, config.timing.span)[0]
        table["half_life"] = torch.where(
            slope.new_tensor(structure.additive) > 0, first * size["slow_0"] * np.log(2), torch.nan
        )
    return table


def _trend_share(damping: Tensor) -> Tensor:
    return 2 * (1 + (-damping).expm1() / damping)
