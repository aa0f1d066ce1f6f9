import numpy as np
import pytest
import torch
from scipy import stats

from pyro_clpf.observation import kalman
from pyro_clpf.observation.bases import KERNELS, BaseProcess
from pyro_clpf.observation.scan import scalar_forecasts
from tests.helpers import assert_gaussian, matern, shaken

TICKS = torch.tensor([0.0, 0.4, 1.3, 0.05, 2.0, 0.7], dtype=torch.float64)[:, None]
VALUES = torch.tensor([0.3, 0.1, -0.8, -0.7, 1.0, 0.4], dtype=torch.float64)[:, None]
SEEN = torch.tensor([False, True, True, False, True, True])[:, None]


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
    assert kalman.log_likelihood(base, TICKS, VALUES, SEEN).sum().item() == pytest.approx(expected, rel=1e-7)
    ticks = TICKS.expand(20_000, -1, -1)
    assert_gaussian(kalman.simulate(base, ticks)[1], np.zeros(6), covariance)
    gain = covariance[:, seen] @ np.linalg.inv(measured)
    assert_gaussian(
        kalman.smooth_draw(base, ticks, VALUES, SEEN)[1], gain @ centred, covariance - gain @ covariance[seen]
    )


def test_smooth_transitions_keep_their_precision_over_short_gaps():
    added = KERNELS["matern52"]().transition(torch.tensor(1e-6, dtype=torch.float64))[1]
    assert added[0, 0].item() == pytest.approx(16 / 3 * 1e-30 / 20, rel=1e-5, abs=0)


@pytest.mark.parametrize("length", [1, 2, 7, 33])
@pytest.mark.parametrize("noise", [False, True])
def test_scan_has_the_values_and_gradients_of_the_plain_filter(length, noise):
    base = shaken(BaseProcess(KERNELS["ou"](), 2, noise, False, False).double(), 0.3)
    ticks, values = (torch.rand(3, length, 2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    seen = torch.rand(3, length, 2) < 0.7
    matrix, added = base.transition(ticks)
    scanned = scalar_forecasts(matrix[0, 0], added[0, 0], base.initial()[0, 0], base.noise_variance(), values, seen)
    results = []
    for moments in (scanned, kalman.sequential_forecasts(base, ticks, values, seen)):
        loss = kalman.log_density(values, seen, *moments).sum()
        results.append(
            (moments, torch.autograd.grad(loss, [ticks, values, *base.parameters()], materialize_grads=True))
        )
    torch.testing.assert_close(*results)
