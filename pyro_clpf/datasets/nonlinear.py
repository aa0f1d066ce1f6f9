"""Nonlinear systems that are measured with noise, and with gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .sampling import Process


class _System(Process):
    """Two states, solved by Heun's scheme in steps of at most `step`. Its likelihood is unknown."""

    diffusion: tuple[float, float]
    noise: float
    missing: float
    step: float

    def drift(self, state: np.ndarray) -> np.ndarray:
        """The true drift of `state` `[2, ...]`."""
        raise NotImplementedError

    def _measured(self, state: np.ndarray, noise: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def simulate(self, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        state, rows = rng.uniform(-1, 1, (2, len(times))), []
        for gap in np.diff(times, prepend=0.0).T:
            count = max(1, int(np.ceil(gap.max() / self.step)))
            for _ in range(count):
                shock = np.array(self.diffusion)[:, None] * np.sqrt(gap / count) * rng.standard_normal(state.shape)
                drift = self.drift(state)
                state = state + (drift + self.drift(state + drift * gap / count + shock)) * gap / count / 2 + shock
            rows.append(self._measured(state, self.noise * rng.standard_normal(state.shape)).T)
        values = np.stack(rows, 1)
        return np.where(rng.random(values.shape) < self.missing, np.nan, values)


@dataclass(frozen=True)
class PredatorPrey(_System):
    """Rosenzweig and MacArthur's model, whose populations settle on a cycle. The states are their logarithms."""

    diffusion: tuple[float, float] = (0.05, 0.05)
    noise: float = 0.15
    missing: float = 0.3
    span: float = 50.0
    rate: float = 1.2
    step: float = 0.2
    channels = ("prey", "predators")

    def drift(self, state: np.ndarray) -> np.ndarray:
        prey, predators = np.exp(state)
        return np.stack([1 - prey / 4 - predators / (1 + prey), prey / (1 + prey) - 0.5])

    def _measured(self, state: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.exp(state + noise)


@dataclass(frozen=True)
class Neuron(_System):
    """FitzHugh and Nagumo's model. Its voltage is measured, and its recovery is hidden."""

    diffusion: tuple[float, float] = (0.1, 0.03)
    noise: float = 0.2
    missing: float = 0.0
    span: float = 30.0
    rate: float = 2.0
    step: float = 0.05
    channels = ("voltage",)

    def drift(self, state: np.ndarray) -> np.ndarray:
        voltage, recovery = state
        return np.stack([3 * (voltage - voltage**3 / 3 + recovery), -(voltage - 0.2 + 0.2 * recovery) / 3])

    def _measured(self, state: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return (state + noise)[:1]
