"""Finds a cycle that all channels go through together, and fits its waves and its motion over whole turns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.readings import Readings
from ...observation.bases.cycle import HARMONICS, CycleBase, harmonics
from ...observation.bases.process import BaseProcess, OrnsteinUhlenbeck
from ...start.warped_process import fit_gaussian_process

_CLEAR_SHARE, _SHORTEST, _ITERATIONS, _MEMORY = 0.4, 6, 8, 8


class _Gridded(NamedTuple):
    """One series: its times `[N]` in typical gaps, and its centred values `[T, D]` at 0, 1, 2 and so on."""

    times: np.ndarray
    values: np.ndarray


def _gridded(gaps: Tensor, readings: Readings) -> list[_Gridded]:
    series = []
    for own, values, seen in zip(gaps.numpy(), readings.values.numpy(), readings.observed.numpy(), strict=True):
        times = own.cumsum() - own[0]
        grid = np.arange(min(round(times[-1]), 2 * seen.any(1).sum()) + 1)
        columns = [
            np.interp(grid, times[known], column[known]) if known.any() else 0.0 * grid
            for column, known in zip(values.T, seen.T, strict=True)
        ]
        series.append(_Gridded(times, np.stack(columns, 1) - np.mean(columns, 1)))
    return series


def _period(series: list[_Gridded]) -> int | None:
    """The first lag at which the values, having swung the other way, clearly come back."""
    longest = int(0.8 * np.median([len(own.values) for own in series]))
    products, counts = np.zeros(longest + 1), np.zeros(longest + 1)
    for _, values in series:
        power = np.abs(np.fft.rfft(values, len(values) + longest + 1, axis=0)) ** 2
        products += np.fft.irfft(power.sum(1), len(values) + longest + 1)[: longest + 1]
        counts += (len(values) - np.arange(longest + 1)).clip(min=0)
    correlation = products / counts / max(products[0] / counts[0], 1e-30)
    returned = np.where(np.minimum.accumulate(correlation) < 0, correlation, 0.0)
    high = returned[1:-1] > max(_CLEAR_SHARE, 0.8 * returned.max())
    peaks = 1 + np.flatnonzero(high & (returned[1:-1] >= returned[:-2]) & (returned[1:-1] > returned[2:]))
    return int(peaks[0]) if len(peaks) and peaks[0] >= _SHORTEST else None


def _moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Along the first axis. Near the ends the window stays whole."""
    sums, width = np.concatenate([0 * values[:1], values.cumsum(0)]), min(width, len(values))
    starts = (np.arange(len(values)) - width // 2).clip(0, len(values) - width)
    return (sums[starts + width] - sums[starts]) / width


def _features(phase: np.ndarray, period: int) -> list[np.ndarray]:
    """`harmonics`, without those that the rows are too far apart to show."""
    shown = np.tile(3 * np.arange(1, HARMONICS + 1) <= period, 2)
    return [part.numpy() * shown for part in harmonics(torch.from_numpy(phase))]


def _phases_and_waves(series: list[_Gridded], period: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The phases start at those of the fundamental's strongest pattern. Then they and the waves are fitted in turn."""
    steady = [2 * math.pi / period * np.arange(len(own.values)) for own in series]
    slow = [
        _moving_mean(own.values * np.exp(-1j * turn)[:, None], period) for own, turn in zip(series, steady, strict=True)
    ]
    pattern = np.linalg.svd(np.concatenate(slow), full_matrices=False)[2][0].conj()
    leads = [np.unwrap(np.angle(own @ pattern)) for own in slow]
    for iteration in range(_ITERATIONS + 1):
        phases = [turn + lead for turn, lead in zip(steady, leads, strict=True)]
        features, slopes = zip(*(_features(phase, period) for phase in phases), strict=True)
        centred = [own - own.mean(0) for own in features]
        waves = np.linalg.lstsq(np.concatenate(centred), np.concatenate([own.values for own in series]), rcond=None)[0]
        misses = [own.values - part @ waves for own, part in zip(series, centred, strict=True)]
        precision = 1 / (np.concatenate(misses).var(0) + 1e-4)
        for k, (miss, slope) in enumerate(zip(misses, slopes, strict=True) if iteration < _ITERATIONS else ()):
            weight, pull = np.square(slope @ waves) @ precision + 1e-9, (slope @ waves * miss) @ precision
            leads[k] = np.divide(*(_moving_mean(own, period // 4) for own in (weight * leads[k] + pull, weight)))
    return phases, waves


def _motion(phases: list[np.ndarray], period: int) -> list[float]:
    """`CycleBase.motion`, from how far the phase advances in a period.

    Series a few turns long cannot tell whether a gain will go on. All of its variance may: a surplus that is thought
    too small cannot follow a series of another pace. The slip gets half as much besides.
    """
    advances = np.concatenate([phase[period:] - phase[:-period] for phase in phases]) / period
    spread = max(float(advances.std()), 1e-3 * float(advances.mean()))
    return [float(advances.mean()), spread * math.sqrt(period / 2), spread, 1 / (_MEMORY * period)]


@torch.no_grad()
def fit_cycle(gaps: Tensor, readings: Readings) -> CycleBase | None:
    """The base for `readings` `[B, N, D]`, or None if they show no clear cycle."""
    series = _gridded(gaps, readings)
    if (period := _period(series)) is None:
        return None
    whole = [len(own.values) > period for own in series]
    series, gaps = [own for own, kept in zip(series, whole, strict=True) if kept], gaps[whole]
    phases, waves = _phases_and_waves(series, period)
    at_rows = np.stack([np.interp(own.times, np.arange(len(p)), p) for own, p in zip(series, phases, strict=True)])
    gridded = torch.from_numpy(np.stack([own.times <= len(own.values) - 0.5 for own in series]))
    observed = readings.observed[whole] & gridded[..., None]
    rest = Readings(
        (readings.values[whole] - torch.from_numpy(_features(at_rows, period)[0] @ waves)) * observed, observed
    )
    own = BaseProcess(OrnsteinUhlenbeck(), waves.shape[1], True, False, True).double()
    base = CycleBase(waves.shape[1]).double()
    base.load_state_dict(fit_gaussian_process(own, gaps, rest, None).base.state_dict(), strict=False)
    base.waves.copy_(torch.from_numpy(waves))
    base.motion.copy_(base.motion.new_tensor(_motion(phases, period)))
    return base
