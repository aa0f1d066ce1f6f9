import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import TransformedDistribution

from pyro_clpf import Panel
from tests.helpers import ragged, small


@pytest.fixture(params=[{}, {"base": "matern32", "level": True}, {"measurement_noise": False}])
def likelihood(request):
    clpf, panel = small(ragged(channels=1), 0.1, **request.param), Panel([[0.0, 3.0]], [[[3.0], [4.0]]])
    with torch.no_grad():
        yield clpf.likelihood(clpf.prior(panel).sample(), panel)


def test_density_integrates_to_one_and_draws_and_marginals_follow_it(likelihood):
    grid = torch.linspace(-6, 6, 601, dtype=torch.float64)
    axis, widths = 3 + grid.sinh(), grid.cosh() * 0.02
    density = likelihood.log_prob(torch.cartesian_prod(axis, axis).reshape(-1, 1, 2, 1)).exp().reshape(601, 601)
    mass = density * torch.outer(widths, widths)
    assert mass.sum().item() == pytest.approx(1, abs=1e-3)

    second_alone = torch.stack([axis * torch.nan, axis], 1).reshape(-1, 1, 2, 1)
    torch.testing.assert_close(likelihood.log_prob(second_alone)[:, 0].exp(), widths @ density, atol=1e-4, rtol=0)

    draws = likelihood.sample((20_000,))[:, 0, :, 0]
    for k in (0, 1):
        marginal = mass.sum(1 - k)
        assert stats.kstest(draws[:, k], lambda x, m=marginal: np.interp(x, axis, m.cumsum(0) - m / 2)).pvalue > 1e-3
    product = ((axis[:, None] - 3).tanh() * (axis - 3).tanh() * mass).sum()
    sampled = (draws - 3).tanh().prod(1)
    assert abs(sampled.mean() - product) < 4 * sampled.std() / 20_000**0.5


def test_it_is_a_transformed_distribution(likelihood):
    value = likelihood.sample((3,))
    torch.testing.assert_close(TransformedDistribution.log_prob(likelihood, value), likelihood.log_prob(value))


def test_a_missing_channel_is_marginalised():
    panel = ragged(missing=0.0)
    clpf = small(panel, 0.1)
    likelihood = clpf.likelihood(clpf.prior(panel).sample(), panel)
    alone = [panel.values.index_fill(-1, torch.tensor(d), torch.nan) for d in (0, 1)]
    torch.testing.assert_close(sum(map(likelihood.log_prob, alone)), likelihood.log_prob(panel.values))


def test_the_clock_integrates_its_rate():
    panel = ragged(1)
    clpf = small(panel, 0.3, max_step=0.3)
    batch, path = clpf.prepare(panel), clpf.prior(panel).sample()
    expected = torch.zeros(panel.lengths[0], 2, dtype=torch.float64)
    for k, row in enumerate(batch.segment[0]):
        expected[row] += clpf.decoder.speed(path[0, k + 1], batch.node_time[0, k : k + 2].mean(0)) * batch.spans[0, k]
    torch.testing.assert_close(clpf.likelihood(path, panel).base_dist.ticks[0], expected)
