import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, RenyiELBO, Trace_ELBO

from pyro_clpf import IWAE, log_likelihood
from tests.helpers import ragged, small, weights


def renyi(particles=3, **options):
    return RenyiELBO(num_particles=particles, vectorize_particles=True, max_plate_nesting=1, **options)


@pytest.mark.parametrize("elbo", [renyi(), RenyiELBO(num_particles=2), Trace_ELBO(), IWAE()])
def test_svi_trains_the_model(elbo):
    panel = ragged(8)
    clpf = small(panel).float()
    before = log_likelihood(clpf, panel, seed=0).sum()
    svi = SVI(clpf.model, clpf.guide, pyro.optim.ClippedAdam({"lr": 0.02}), elbo)
    for _ in range(25):
        svi.step(panel)
    assert log_likelihood(clpf, panel, seed=0).sum() > before + 10


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_iwae_equals_renyi_in_value_and_gradient(alpha):
    panel, results = ragged(covariates={"sex": list("fmfmf")}), []
    for elbo in (renyi(alpha=alpha), IWAE(3, alpha)):
        clpf = small(panel, 0.1, start=0, level=True, stationary=False)
        pyro.set_rng_seed(1)
        results.append((elbo.loss_and_grads(clpf.model, clpf.guide, panel), [w.grad for w in clpf.parameters()]))
    torch.testing.assert_close(*results)
    assert all(gradient.isfinite().all() and gradient.any() for gradient in results[0][1])


DATA = torch.full((400,), 1.5)
EXACT = -dist.Normal(0.0, 2**0.5).log_prob(DATA).sum().item()


def toy(observe, size=None, shared=False):
    shift = pyro.sample("shift", dist.Normal(0.0, 1e-3 if observe else 2e-3)) if shared else 0.0
    with pyro.plate("series", len(DATA), subsample_size=size) as index:
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        if observe:
            pyro.sample("x", dist.Normal(z + shift, 1.0), obs=DATA[index])


@pytest.mark.parametrize(("size", "scale"), [(40, 1.0), (None, 10.0)])
def test_iwae_stays_a_bound_where_renyi_does_not(size, scale):
    model, guide = (poutine.scale(lambda o=observe: toy(o, size), scale=scale) for observe in (True, False))
    elbo = IWAE(20)
    losses = torch.tensor([elbo.loss(model, guide) for _ in range(200)]) / scale
    assert EXACT + 4 * losses.std() / 200**0.5 < losses.mean() < 1.02 * EXACT
    assert renyi(20).loss(model, guide) / scale < 0.8 * EXACT


def test_a_global_site_gets_one_draw_and_the_bound_stays_per_series():
    model, guide = (lambda o=observe: toy(o, shared=True) for observe in (True, False))
    elbo = IWAE(200)
    terms = [elbo.terms(model, guide) for _ in range(100)]
    assert -torch.stack([term["series"].sum() for term in terms]).mean() == pytest.approx(EXACT, rel=3e-3)
    shared = -torch.stack([term[None] for term in terms])
    assert abs(shared.mean() - (1.5 - math.log(2))) < 4 * shared.std() / 10
    assert renyi(200).loss(model, guide) > 1.2 * EXACT


def test_an_outside_site_that_depends_on_the_particles_is_refused():
    def guide():
        with pyro.plate("series", 3):
            return pyro.sample("z", dist.Normal(0.0, 1.0))

    def model():
        pyro.sample("total", dist.Normal(guide().sum(-1, keepdim=True), 1.0), obs=torch.zeros(()))

    with pyro.validation_enabled(False), pytest.raises(ValueError, match="'total' lies outside"):  # else Pyro objects
        IWAE(plates=["series"]).loss(model, guide)


def test_elbo_module_in_a_torch_loop():
    panel = ragged()
    clpf = small(panel)
    module = IWAE()(clpf.model, clpf.guide)
    optimiser, before = torch.optim.Adam(module.parameters(), 0.02), log_likelihood(clpf, panel, seed=0).sum()
    assert torch.equal(weights(module), weights(clpf))
    for _ in range(20):
        optimiser.zero_grad()
        module(panel).backward()
        optimiser.step()
    assert log_likelihood(clpf, panel, seed=0).sum() > before + 5
