import numpy as np
import pytest
import torch
import torchsde
from scipy import integrate, linalg, stats

from pyro_clpf import datasets
from tests.helpers import assert_gaussian

TIMES = np.array([0.5, 2.0, 3.5, 6.0])


def linear_sde_law():
    def moments(t, y):
        return [0.5 * np.sin(t) * y[0] + 0.2 * np.cos(t), np.sin(t) * y[1] + (0.2 / (1 + np.exp(-t))) ** 2]

    mean, variance = integrate.solve_ivp(moments, (0, 6), [0, 0], t_eval=TIMES, rtol=1e-11, atol=1e-13).y
    upper = np.triu(variance[:, None] * np.exp(0.5 * np.subtract.outer(np.cos(TIMES), np.cos(TIMES))))
    return mean, upper + np.triu(upper, 1).T


def car_law():
    matrix, noise = np.vstack([np.eye(4)[1:], [0.002, 0.005, -0.003, -0.002]]), np.diag([0, 0, 0, 0.3**2])

    def covariance(s, t):
        block = linalg.expm(np.block([[-matrix, noise], [np.zeros((4, 4)), matrix.T]]) * s)  # Van Loan's method
        flow = block[4:, 4:].T
        return (linalg.expm(matrix * (t - s)) @ (flow @ flow.T + flow @ block[:4, 4:]))[0, 0]

    return np.zeros(4), np.array([[covariance(*sorted((s, t))) for s in TIMES] for t in TIMES])


@pytest.mark.parametrize(
    ("process", "law"),
    [
        (datasets.GBM(), lambda: (0.08 * TIMES, 0.04 * np.minimum.outer(TIMES, TIMES))),
        (datasets.LinearSDE(), linear_sde_law),
        (datasets.CAR(noise=0.3), car_law),
    ],
)
def test_draws_and_exact_likelihood_match_the_dense_law(process, law):
    panel, (mean, covariance) = process.sample(4000, times=TIMES, seed=0), law()
    values, jacobian = panel.values[..., 0].numpy(), 0
    if isinstance(process, datasets.GBM):
        values, jacobian = np.log(values), np.log(values).sum(1)
    assert_gaussian(values, mean, covariance)
    expected = stats.multivariate_normal(mean, covariance).logpdf(values) - jacobian
    np.testing.assert_allclose(process.log_likelihood(panel), expected, atol=1e-6)


@pytest.mark.parametrize("process", [datasets.GBM(), datasets.LinearSDE(), datasets.CAR()])
def test_padding_leaves_the_exact_likelihood_alone(process):
    panel = process.sample(3, seed=0)
    torch.testing.assert_close(
        process.log_likelihood(panel), torch.cat([process.log_likelihood(panel[b]) for b in range(3)])
    )


def test_lorenz_matches_torchsde():
    class System:
        noise_type, sde_type = "scalar", "stratonovich"

        def f(self, t, state):
            x, y, z = state.T
            return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 1)

        def g(self, t, state):
            return torch.tensor([1.0, 2.8, 3.0]).expand_as(state)[..., None]

    expected = torchsde.sdeint(System(), torch.randn(3000, 3), [0.0, 0.4], dt=2e-3, method="heun")[-1]
    ours = datasets.Lorenz(noise=(1.0, 2.8, 3.0), step=2e-3).sample(3000, times=[0.4], seed=0).flat_values
    assert all(stats.ks_2samp(ours[:, d], expected[:, d]).pvalue > 1e-3 for d in range(3))


def test_poisson_resampling():
    panel = datasets.poisson_resample(np.broadcast_to(np.arange(168.0)[:, None], (300, 168, 1)), seed=0)
    np.testing.assert_array_equal(panel.flat_values[:, 0], np.floor((panel.flat_times - 0.2) / 30 * 168))
    assert abs(panel.lengths.mean() - 60) < 4 * (60 / 300) ** 0.5
