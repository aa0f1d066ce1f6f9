"""The autoregressive base against scipy and the exact likelihood of CAR, and when the defaults choose it."""

import numpy as np
import pytest
import torch
from scipy import integrate, linalg

import pyro_clpf
from pyro_clpf import CLPF, Panel, datasets
from pyro_clpf.observation.bases.equation import AutoregressiveBase
from tests.helpers import regular, toy

SWINGING = datasets.CAR(coefficients=(-4.0, -2.4, -5.2, -1.2), noise=0.5)


def two_channels():
    base = AutoregressiveBase(2).double().requires_grad_(False)
    base.coefficients.copy_(torch.tensor([SWINGING.coefficients, datasets.CAR().coefficients], dtype=torch.float64).T)
    base.log_volatility.zero_()
    return base


def test_transitions_are_those_of_the_equation():
    base, ticks = two_channels(), torch.tensor([[0.0, 0.3], [0.7, 9.0], [25.0, 1.0]], dtype=torch.float64)
    matrices, added = base.transition(ticks)
    for (row, channel), gap in np.ndenumerate(ticks.numpy()):
        drift = np.vstack([np.eye(4)[1:], base.coefficients[:, channel]])

        def shock(time, drift=drift):
            response = linalg.expm(drift * time)[:, -1]
            return np.outer(response, response)

        np.testing.assert_allclose(matrices[..., row, channel], linalg.expm(drift * gap), atol=1e-10)
        np.testing.assert_allclose(added[..., row, channel], integrate.quad_vec(shock, 0, gap)[0], 1e-7, 1e-10)


def test_a_short_gap_keeps_its_precision_and_a_huge_one_stays_finite():
    matrices, added = two_channels().transition(torch.tensor([[1e-6], [1e9]], dtype=torch.float64).expand(-1, 2))
    np.testing.assert_allclose(added[0, 0, 0], 1e-42 / 252, rtol=1e-5)
    assert matrices.isfinite().all() and added.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(("process", "above"), [(SWINGING, 0.05), (datasets.CAR(), 0.5)], ids=["swinging", "growing"])
def test_the_defaults_find_the_equation_and_come_near_the_exact_likelihood(process, above, tmp_path):
    train, test = process.sample(200, seed=0), process.sample(100, seed=1)
    clpf = CLPF.from_data(train, trend=False, start=0, seed=0)
    assert pyro_clpf.fit(clpf, train, progress=False, seed=0).steps == 50
    pyro_clpf.save(clpf, tmp_path / "model")
    clpf = pyro_clpf.load(tmp_path / "model")
    summary, roots = clpf.summary().iloc[0], np.roots([1, *-np.array(process.coefficients)[::-1]])
    slowest = roots[roots.real.argmax()]
    assert summary.base == "autoregressive" and not summary.networks
    if slowest.real > 0:
        assert summary.doubling == pytest.approx(np.log(2) / slowest.real, rel=0.01) and np.isnan(summary.memory)
    else:
        assert summary.period == pytest.approx(2 * np.pi / abs(slowest.imag), rel=0.05) and np.isnan(summary.doubling)
    excess = (process.log_likelihood(test) - pyro_clpf.log_likelihood(clpf, test)).sum() / test.num_values
    assert -0.01 < excess < above
    coverage = pyro_clpf.coverage(pyro_clpf.predict_next(clpf, test, num_samples=400, seed=0), test)
    assert 0.9 - 4 * np.sqrt(0.09 / test.num_values) < coverage < 0.95  # the noise's floor widens the shortest gaps


@pytest.mark.slow
def test_smooth_data_that_obey_no_equation_keep_a_stationary_base():
    rng = np.random.default_rng(0)
    rises = 1 / (1 + np.exp(-(np.arange(40) - rng.uniform(10, 30, (60, 1))) / 3)) + rng.normal(0, 0.01, (60, 40))
    assert CLPF.from_data(regular(rises), trend=False).config.options.base.startswith("matern")


def test_a_latent_state_trains_beside_it_when_asked_for():
    clean = SWINGING.sample(20, seed=0)
    panel = Panel(clean.times, clean.values + 0.1 * torch.randn_like(clean.values))
    clpf = CLPF.from_data(panel, base="autoregressive", latent_dim=2, seed=0)
    history = pyro_clpf.fit(clpf, panel, max_steps=5, progress=False, seed=0)
    assert clpf.process.dim == 2 and history.skipped == 0
    assert pyro_clpf.predict(clpf, panel[:2], [-1.0, 3.0, 20.0], seed=0).values.isfinite().all()


@pytest.mark.parametrize(
    "options", [{"stationary": True}, {"level": True}, {"flow": "anode"}, {"trend": True}], ids=str
)
def test_options_that_it_cannot_honour_are_refused(options):
    with pytest.raises(ValueError, match="Leave .* out"):
        CLPF.from_data(toy(), base="autoregressive", **options)


def test_counts_are_refused():
    with pytest.raises(ValueError, match="'x' is discrete. Leave base out"):
        CLPF.from_data(regular(np.random.default_rng(0).poisson(2.0, (10, 20)) * 1.0), base="autoregressive")
