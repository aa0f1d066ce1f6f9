"""Everything that defines a model besides its weights, and the defaults taken from data."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .data.calendar import read_period
from .data.cells import as_list
from .data.covariates import Covariate
from .data.inputs import Input
from .data.kinds import Link
from .data.panel import Panel
from .data.scaling import ChannelScale, typical_gap
from .latent.grid import Timing
from .latent.schedule import Filters, make_filters
from .observation.structure import Structure
from .sizes import check_counts

CUSTOM = "custom"
"""Stands for a user's module in `Options.flow` and `Options.drift`."""

_CHOICES = {
    "flow": ("channelwise", "anode", "residual", "independent", CUSTOM),
    "base": ("ou", "wiener", "matern32", "matern52", "matern72", "autoregressive"),
    "posterior": ("piecewise", "global"),
    "posterior_drift": ("correction", "separate", "bridge"),
    "diffusion": ("additive", "neural", "none"),
    "drift": ("neural", "none", CUSTOM),
}
_UNSETTLED = ("wiener", "autoregressive")
TIME_OPTIONS = ("max_step", "max_gap", "periods", "start", "ages")
SIZES = ("hidden_dim", "encoder_dim", "context_dim")
"""With these and the `TIME_OPTIONS`, the model's structure is still open."""


@dataclass(frozen=True)
class Options:
    """The architecture. `CLPF.from_data` takes each field as a keyword, and chooses the rest from the data.

    Attributes:
        latent_dim: The size of the latent state. The default grows with the channels.
        hidden_dim: The width of the prior drift, and of the default flow's network.
        encoder_dim: The size of the GRU.
        posterior_dim: The width of the posterior drift. Default: `hidden_dim`.
        context_dim: The size of the `context` that a larger model passes in.
        flow: `"channelwise"`, `"anode"`, `"residual"`, `"independent"`, or the user's module.
        flow_layers: The tilts of the channelwise flow (1), or the blocks of the paper's flows (5).
        flow_hidden: The widths of the flow's networks.
        flow_tolerance: The tolerance of the ANODE solver and of the residual flow's inverse.
        base: `"ou"`, `"wiener"`, `"matern32"`, `"matern52"`, `"matern72"`, or `"autoregressive"`: a linear differential
            equation of the fourth order, which can swing or grow. Default: without `trend`, the smoothest one that
            clearly fits better than the one before.
        trend: Whether the base is structural: a shared curve, and each series' level, slope, trend and seasons,
            with uncertain parameters. Otherwise it reverts to a constant. Default: true, unless another option
            sets the base's or the model's structure, or the panel is large, of real values and without growth.
        level: Whether the base has an offset for each series and channel: `True` for a constant one, or
            `"drifting"`. Default: with several channels, whichever best fits the starting Gaussian process.
        factors: How many OU processes the channels of the base share. With any, each channel also loads on
            the others' states. All are integrated out exactly.
        cycle: Whether all channels go through one cycle together, whose phase and pace differ between series and
            are tracked. Default: for a large panel of whole rows in which four or more channels clearly do, unless
            `periods` or another option sets the model's structure.
        anchored: Whether the first latent dimensions follow the channels, so that the drift learns how the
            measured values move each other. Default: for a large panel of whole rows in which they clearly
            do, unless another option sets the model's structure.
        stationary: Whether the base starts in its stationary law, rather than with a learned variance.
            Default: with fewer than 30 series.
        latent_clock: Whether the base runs on a clock whose rate depends on the latent state.
        measurement_noise: Whether white noise is added to the base.
        posterior: `"piecewise"` or `"global"`.
        posterior_drift: `"separate"` for the paper's own network, or `"correction"` to the prior drift, which
            is the default with the user's drift. `"bridge"` can also narrow each step; `anchored` needs it.
        drift: `"neural"`, `"none"`, or the user's module.
        diffusion: `"additive"`, `"neural"`, or `"none"` for a latent ODE. Default: neural if `anchored`.
        midpoint: Whether the prior takes its drift at the middle of each step, which suits fast, nearly
            deterministic dynamics. `fit` then varies the step, so that the result holds on finer grids too.
        warm_start: Whether the base and the flow's warp start at a Gaussian process fitted to the data.
            If `anchored`: whether the drift and diffusion start at a regression of each row on the one before.
    """

    latent_dim: int
    hidden_dim: int
    encoder_dim: int
    posterior_dim: int
    flow_layers: int
    flow_hidden: tuple[int, ...]
    stationary: bool
    latent_clock: bool
    measurement_noise: bool
    level: bool | str = False
    context_dim: int = 0
    flow: str = "channelwise"
    flow_tolerance: float = 1e-5
    base: str = "ou"
    posterior: str = "piecewise"
    posterior_drift: str = "separate"
    drift: str = "neural"
    diffusion: str = "additive"
    midpoint: bool = False
    warm_start: bool = True
    anchored: bool = False
    factors: int = 0
    trend: bool = False
    cycle: bool = False

    @property
    def fitted_base(self) -> bool:
        """Whether the base is a whole model already, which the networks only refine."""
        return self.trend or self.whole_dynamics

    @property
    def whole_dynamics(self) -> bool:
        """Whether the base holds the dynamics many steps ahead, which training one step ahead could only spoil."""
        return self.cycle or self.base == "autoregressive"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                offered = [choice for choice in choices if choice != CUSTOM]
                raise ValueError(f"{name} is {getattr(self, name)!r}. Choose among {offered}.")
        check_counts(0, latent_dim=self.latent_dim, context_dim=self.context_dim, flow_layers=self.flow_layers)
        check_counts(0, factors=self.factors)
        check_counts(hidden_dim=self.hidden_dim, encoder_dim=self.encoder_dim, posterior_dim=self.posterior_dim)
        check_counts(flow_hidden=min(self.flow_hidden, default=0))
        if not self.flow_tolerance > 0:
            raise ValueError(f"flow_tolerance is {self.flow_tolerance!r}. Pass a positive number.")
        if self.flow == "independent" and (self.latent_clock or self.measurement_noise or self.level):
            raise ValueError(
                "flow='independent' has no base process, so no latent_clock, measurement_noise or level. "
                "Leave those options out, or choose another flow."
            )
        if self.base in _UNSETTLED and self.stationary:
            raise ValueError(f"base={self.base!r} has no stationary law. Leave stationary out.")
        if self.latent_dim == 0 and (self.drift, self.diffusion) != ("none", "none"):
            raise ValueError("latent_dim=0 leaves nothing to move. Pass drift='none' and diffusion='none'.")
        if isinstance(self.level, str) and self.level != "drifting":
            raise ValueError(f"level is {self.level!r}. Choose among False, True and 'drifting'.")
        if self.factors and (self.base != "ou" or not self.measurement_noise):
            raise ValueError("factors need base='ou' with measurement_noise. Pass those, or factors=0.")
        if self.trend and self.cycle:
            raise ValueError("trend and cycle are two different bases. Leave one out.")
        plain = self.flow == "channelwise" and self.measurement_noise and self.warm_start
        plain = plain and not (self.anchored or self.factors or self.level)
        if (self.trend or self.cycle) and not (plain and self.base == "ou"):
            name = "trend" if self.trend else "cycle"
            raise ValueError(
                f"{name} has its own fitted base, and the default flow. Leave flow, base, level, factors, anchored, "
                f"measurement_noise and warm_start out, or pass {name}=False."
            )
        if self.base == "autoregressive" and not plain:
            raise ValueError(
                "base='autoregressive' is fitted by from_data, under the default flow. Leave flow, level, anchored, "
                "measurement_noise and warm_start out, or choose another base."
            )
        if self.anchored and (self.flow, self.posterior_drift) != ("channelwise", "bridge"):
            raise ValueError("anchored has its own flow and guide. Leave flow and posterior_drift out.")
        if self.posterior_drift == "bridge" and (self.posterior != "piecewise" or self.diffusion == "none"):
            raise ValueError(
                "The bridge, which anchored also uses, needs posterior='piecewise' and a diffusion. "
                "Leave posterior and diffusion out."
            )


@dataclass(frozen=True)
class Config:
    """A model without its weights."""

    options: Options
    timing: Timing
    time_kind: str
    channels: tuple[ChannelScale, ...]
    covariates: tuple[Covariate, ...]
    inputs: tuple[Input, ...] = ()
    structure: Structure | None = None

    def __post_init__(self) -> None:
        if self.options.anchored and self.options.latent_dim < len(self.channels):
            raise ValueError(
                f"anchored needs a latent dimension for each of the {len(self.channels)} channels, but "
                f"latent_dim is {self.options.latent_dim}. Raise it, or leave it out."
            )

    @property
    def static_dim(self) -> int:
        """The size of the coded covariates and the context together."""
        return sum(covariate.width for covariate in self.covariates) + self.options.context_dim

    @property
    def filters(self) -> Filters | None:
        """Of the inputs and doses, if there are any."""
        return (
            make_filters(self.inputs, self.timing.unit, self.timing.span, self.options.trend) if self.inputs else None
        )

    @property
    def setting_dim(self) -> int:
        """How much of a setting the networks see."""
        return self.timing.num_features + (0 if self.filters is None else self.filters.count("seen")) + self.static_dim

    @classmethod
    def from_data(cls, panel: Panel, **given: Any) -> Config:
        """Units from the panel, and a default for each option that is not given or is None."""
        known = [field.name for field in dataclasses.fields(Options)] + [*TIME_OPTIONS, "kinds"]
        if unknown := set(given) - set(known):
            raise TypeError(f"Unknown option {sorted(unknown)[0]!r}. Choose among {known}.")
        if panel.num_values == 0:
            raise ValueError("The panel is empty: every value is missing. Pass data with observed values.")
        given = {name: value for name, value in given.items() if value is not None}
        for name in ("anchored", "ages", "trend", "cycle"):
            if given.get(name, False) not in (False, True):
                raise ValueError(f"{name} is {given[name]!r}. Pass True or False.")
        given.pop("kinds", None)  # `start` settles those
        timing = _timing(panel, **{name: given.pop(name) for name in TIME_OPTIONS if name in given})
        channels = tuple(map(ChannelScale.from_values, panel.channels, panel.flat_values.T))
        covariates = tuple(Covariate.from_column(*item) for item in panel.covariate_columns.items())
        inputs = tuple(Input.from_panel(*key, panel) for key in panel.marks if key[0] in ("inputs", "doses"))
        return cls(_options(panel, given), timing, panel.axis.kind, channels, covariates, inputs)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Config:
        """The inverse of `dataclasses.asdict` and JSON."""

        def build(kind: Any, fields: dict[str, Any]) -> Any:
            return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()})

        return cls(
            build(Options, stored["options"]),
            build(Timing, stored["timing"]),
            stored["time_kind"],
            tuple(build(ChannelScale, {**own, "link": build(Link, own.get("link", {}))}) for own in stored["channels"]),
            tuple(build(Covariate, covariate) for covariate in stored["covariates"]),
            tuple(build(Input, own) for own in stored.get("inputs", ())),
            stored.get("structure") and build(Structure, stored["structure"]),
        )


def is_large(panel: Panel) -> bool:
    """Whether there are the channels and the data for the wider default networks."""
    return len(panel.channels) > 1 and panel.num_values > 30_000


def _options(panel: Panel, given: dict[str, Any]) -> Options:
    channels, flow = len(panel.channels), given.get("flow", "channelwise")
    wide = is_large(panel)
    hidden = given.get("hidden_dim", 64 if wide else 32)
    widths = {"anode": (8, 32, 32, 8), "residual": (16, 32, 32, 16), "independent": (16, 64, 64, 16)}
    defaults = {
        "latent_dim": min(2 * channels, 16) if wide else min(channels + 1, 6),
        "hidden_dim": hidden,
        "posterior_dim": hidden,
        "posterior_drift": "correction" if given.get("drift") == CUSTOM else "separate",
        "encoder_dim": 16 if channels == 1 else 48 if wide else 32,
        "flow_layers": 5 if flow in ("anode", "residual") else 1,
        "flow_hidden": widths.get(flow, (hidden, hidden)),
        "stationary": len(panel) < 30 and given.get("base") not in _UNSETTLED,
        "latent_clock": flow != "independent",
        "measurement_noise": flow != "independent",
    }
    if given.get("anchored"):  # the prior does nearly all the work
        defaults |= {
            "latent_dim": channels + 2,
            "hidden_dim": 128 if wide and channels > 4 else hidden,
            "posterior_dim": 32,
            "posterior_drift": "bridge",
            "encoder_dim": 16,
            "flow_hidden": (32, 32),
            "diffusion": "neural",
        }
    own_dynamics = given.get("cycle") or given.get("base") == "autoregressive"
    if own_dynamics and given.keys() <= {"base", "cycle", "trend", *SIZES}:  # see `Options.whole_dynamics`
        defaults |= {"latent_dim": 0, "drift": "none", "diffusion": "none", "latent_clock": False}
    chosen = {**defaults, **{name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()}}
    return Options(**{**chosen, "flow_hidden": tuple(np.array(chosen["flow_hidden"]).tolist())})


def _timing(
    panel: Panel, max_step: Any = None, max_gap: Any = None, periods: Any = (), start: Any = None, ages: bool = True
) -> Timing:
    axis, unit = panel.axis, typical_gap(panel)
    if start is not None:
        start = float(axis.encode([start])[0])
        if not np.isfinite(start):
            raise ValueError(f"start is {start}. Pass a finite time, or leave it out.")
    first, last = panel.flat_times[panel.first_rows], panel.flat_times[panel.first_rows + panel.lengths - 1]
    # The margin keeps a regular grid with some jitter at one step a gap.
    step = 1.2 * unit if max_step is None else axis.span(max_step, "max_step")
    cycles = [read_period(axis, period) for period in as_list(periods)]
    return Timing(
        unit=unit,
        span=max(float(np.quantile(last - (first if start is None else start), 0.9)), unit),
        origin=float(first.min()) if start is None else start,
        max_step=step,
        max_gap=max(32 * unit, step) if max_gap is None else axis.span(max_gap, "max_gap"),
        periods=tuple(length for length, _ in cycles),
        start=start,
        ages=bool(ages),
        months=tuple(months for _, months in cycles) if any(months for _, months in cycles) else (),
        zone=axis.zone if cycles else None,
    )
