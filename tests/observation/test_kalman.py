import numpy as np
import pytest
import torch
from scipy import stats

from pyro_clpf.data.readings import Readings
from pyro_clpf.observation.bases.process import KERNELS, BaseProcess
from pyro_clpf.observation.filters import kalman
from tests.helpers import assert_gaussian, matern, shaken

TICKS = torch.tensor([0.0, 0.4, 1.3, 0.05, 2.0, 0.7], dtype=torch.float64)[:, None]
VALUES = torch.tensor([0.3, 0.1, -0.8, -0.7, 1.0, 0.4], dtype=torch.float64)[:, None]
SEEN = torch.tensor([False, True, True, False, True, True])[:, None]
READINGS = Readings(VALUES * SEEN, SEEN)


def dense(name, noise, level):
    """A base process, and the covariance of its noise-free values from the kernel's formula."""
    base = shaken(BaseProcess(KERNELS[name](), 1, noise, level, name != "wiener").double(), 0.3).requires_grad_(False)
    clock = np.cumsum(TICKS[:, 0].numpy()) * base.log_rate.exp().item()
    variance = (2 * (base.log_volatility - base.kernel.order * base.log_rate)).exp().item()
    if name == "wiener":
        covariance = 2 * variance * np.minimum.outer(clock, clock) + (2 * base.log_initial).exp().item()
    else:
        covariance = variance * matern(np.subtract.outer(clock, clock), base.kernel.states)
    if level == "drifting":
        base.log_level_rate.add_(3.5)
        clock = np.cumsum(TICKS[:, 0].numpy()) * base.log_level_rate.exp().item()
        return base, covariance + (2 * base.log_level).exp().item() * matern(np.subtract.outer(clock, clock), 1)
    return base, covariance + ((2 * base.log_level).exp().item() if level else 0)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("noise", "level"), [(False, False), (True, False), (True, True), (True, "drifting")])
def test_filter_sampler_and_smoother_match_the_dense_gaussian_process(name, noise, level):
    base, covariance = dense(name, noise, level)
    seen, centred = SEEN[:, 0].numpy(), (VALUES - base.mean)[SEEN].numpy()
    measured = (covariance + base.noise_variance().item() * np.eye(6))[np.ix_(seen, seen)]
    expected = stats.multivariate_normal(cov=measured).logpdf(centred)
    assert kalman.log_likelihood(base, TICKS, READINGS).item() == pytest.approx(expected, rel=1e-7)
    ticks = TICKS.expand(20_000, -1, -1)
    assert_gaussian(kalman.simulate(base, ticks).values - base.mean, np.zeros(6), covariance)
    gain = covariance[:, seen] @ np.linalg.inv(measured)
    assert_gaussian(
        kalman.smooth_draw(base, ticks, READINGS).values - base.mean,
        gain @ centred,
        covariance - gain @ covariance[seen],
    )


def test_smooth_transitions_keep_their_precision_over_short_gaps():
    added = KERNELS["matern52"]().transition(torch.tensor(1e-6, dtype=torch.float64))[1]
    assert added[0, 0].item() == pytest.approx(16 / 3 * 1e-30 / 20, rel=1e-5, abs=0)
