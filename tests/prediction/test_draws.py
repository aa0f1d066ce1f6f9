from dataclasses import replace

import numpy as np
import pytest
import torch

from pyro_clpf import Draws
from pyro_clpf.data.timeaxis import TimeAxis


def normal_draws():
    """The second series is shorter, and so has padding."""
    values, times = torch.randn(100, 2, 500, 2, dtype=torch.float64), torch.arange(500.0).expand(2, -1)
    values[:, 1, 400:] = torch.nan
    return Draws(values, times, np.array([500, 400]), ["a", "b"], ["x", "y"], TimeAxis(), torch.ones(2, 500))


@pytest.mark.parametrize(("draw", "extreme"), [(0, 1e4), (99, -1e4)])
def test_a_mean_that_one_draw_decides_gets_a_warning(draw, extreme):
    draws = normal_draws()
    draws.values[:, 0, 0] *= 1e-5
    draws.values[1, 0, 0] = 1.0  # far from its fellow draws, but ordinary for the channel
    draws.values[:, 0, 1:] = draws.values[:, 0, 1:].exp()  # skew alone is no cause
    np.testing.assert_allclose(draws.mean(), draws.values.numpy().mean(0), atol=1e-12)
    draws.values[draw, 1, 7, 1] = extreme
    with pytest.warns(UserWarning, match="decide 1 of the means.*'y' in series 'b'") as caught:
        assert draws.mean()[1, 7, 1].item() == pytest.approx(extreme / 100, abs=0.5)
    assert caught[0].filename == __file__
    assert abs(draws.clip(-5, 5).mean()[1, 7, 1]) < 0.5


def test_clip_takes_limits_for_all_channels_or_by_name():
    draws = normal_draws()
    before = draws.values.numpy().copy()
    np.testing.assert_array_equal(draws.clip(0).values, np.maximum(before, 0))
    np.testing.assert_array_equal(draws.clip({"y": -1}, 0.5).values, before.clip([-np.inf, -1], 0.5))
    np.testing.assert_array_equal(draws.values, before)
    for limits, message in [((1, 0), "low <= high"), ((np.nan,), "low <= high"), (({"z": 0},), "no channel 'z'")]:
        with pytest.raises(ValueError, match=message):
            draws.clip(*limits)


def test_pooled_draws_are_a_mixture():
    first, second = normal_draws(), normal_draws()
    first, second = (
        replace(first, ess=4 * first.ess),
        replace(second, values=second.values[:50] + 1, ess=3 * second.ess),
    )
    pooled, weights = first.pool(second), np.r_[np.full(4, 2 / 3 / 4), np.full(3, 1 / 3 / 3)]
    np.testing.assert_allclose(pooled.mean(), (2 * first.mean() + second.mean()) / 3, atol=1e-12)
    np.testing.assert_allclose(pooled.ess, 1 / (weights**2).sum(), rtol=1e-6)
    for change in ({"ids": ["b", "a"]}, {"channels": ["y", "x"]}, {"times": first.times + 1}):
        with pytest.raises(ValueError, match="same query"):
            first.pool(replace(second, **change))


def test_rounding_error_in_a_constant_mean_gets_no_warning():
    constants = torch.rand(1, 1, 1, 50, dtype=torch.float64).repeat(100, 1, 1, 1)
    mean = replace(normal_draws(), values=constants, channels=list(map(str, range(50)))).mean()
    assert 0 < (mean - constants[0]).abs().max() < 1e-14
