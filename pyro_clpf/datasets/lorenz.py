"""The stochastic Lorenz curve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .sampling import Process


@dataclass(frozen=True)
class Lorenz(Process):
    """The Lorenz system from a standard normal start, with one Wiener process for all three coordinates.

    It is solved by Heun's scheme, in steps of at most `step`. Its likelihood is unknown.
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    noise: tuple[float, float, float] = (0.1, 0.28, 0.3)
    span: float = 2.0
    rate: float = 20.0
    step: float = 2e-4
    channels = ("x", "y", "z")

    def _drift(self, state: np.ndarray) -> np.ndarray:
        x, y, z = state
        return np.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    def simulate(self, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        size, length = times.shape
        state, now, row = rng.standard_normal((3, size)), np.zeros(size), np.zeros(size, int)
        values, series = np.empty((size, length, 3)), np.arange(size)
        while (row < length).any():
            goal = times[series, np.minimum(row, length - 1)]
            arrives, step = goal - now <= self.step, np.minimum(goal - now, self.step)
            shock = np.array(self.noise)[:, None] * (np.sqrt(step) * rng.standard_normal(size))
            drift = self._drift(state)
            state = state + (drift + self._drift(state + drift * step + shock)) * step / 2 + shock
            now, due = np.where(arrives, goal, now + step), arrives & (row < length)
            values[due, row[due]] = state.T[due]
            row = row + due
        return values
