"""Units and scales taken from the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .kinds import Link
from .panel import Panel


@dataclass(frozen=True)
class ChannelScale:
    """How one channel is standardised. These are Python floats, so a cast of the model cannot round them.

    Attributes:
        name: The channel.
        loc: The median of its linked values.
        scale: Their standard deviation without gross outliers, or their size if they are constant.
        resolution: The step to which its values are rounded, or 0.
        skew: The skew of the fixed warp through which the encoder sees it.
        log_curvature: That warp's curvature.
        spread: The standard deviation of the warped values.
        increment: The size of their change over a typical gap.
        link: Its kind and link.
        extremes: Its lowest and highest training value, without gross outliers. Empty if that is not known.
        has_errors: Whether it had error bars in training. Its flow is then affine, which carries them exactly.
        has_limits: Whether it had censored values in training.
    """

    name: str
    loc: float
    scale: float
    resolution: float
    skew: float = 0.0
    log_curvature: float = -3.0
    spread: float = 1.0
    increment: float = 1.0
    link: Link = Link()
    extremes: tuple[float, ...] = ()
    has_errors: bool = False
    has_limits: bool = False

    @property
    def plain(self) -> bool:
        """Whether it has intervals or error bars, so that no series has a scale of its own."""
        return self.link.discrete or any(self.link.masses) or self.has_errors or self.has_limits

    @classmethod
    def from_values(cls, name: str, values: np.ndarray) -> ChannelScale:
        known = values[~np.isnan(values)]
        if len(known) == 0:
            return cls(name, 0.0, 1.0, 0.0)
        loc, bulk = float(np.median(known)), known[inliers(known)]
        scale = float((bulk - loc).std()) if np.ptp(bulk) else abs(loc) or 1.0
        return cls(name, loc, scale, _resolution(known, scale), extremes=(float(bulk.min()), float(bulk.max())))


def inliers(values: np.ndarray) -> np.ndarray:
    """Which values lie within ten times the width of the central 90% from it. NaN does not."""
    known = values[~np.isnan(values)]
    if len(known) > 3:
        low, high = np.quantile(known, 0.05, method="higher"), np.quantile(known, 0.95, method="lower")
        if high > low:
            return (values >= low - 10.123 * (high - low)) & (values <= high + 10.123 * (high - low))
    return ~np.isnan(values)


def _resolution(values: np.ndarray, scale: float) -> float:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) > 0.9 * len(values):
        return 0.0
    common = levels[counts >= max(2, 0.05 * counts.max())]
    if len(common) < 2:  # one repeated value, as in a constant channel or a stuck sensor
        return 0.01 * scale
    # Averages of rounded values fill the grid thinly, while two far spikes are no grid at all.
    step = min(np.diff(common).min(), (10 if counts.max() >= 20 else 1) * np.median(np.diff(levels)))
    return float(min(step, 4 * scale))


def typical_gap(panel: Panel) -> float:
    """The mean gap between observations, with the longest twentieth cut down to the rest."""
    gaps = np.delete(np.diff(panel.flat_times), panel.first_rows[1:] - 1)
    if len(gaps) == 0:
        return float(np.ptp(panel.flat_times)) or 1.0
    return float(np.minimum(gaps, np.quantile(gaps, 0.95, method="lower")).mean())
