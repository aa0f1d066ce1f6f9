import numpy as np
import pytest
import torch
import torchsde
from torch.distributions import Normal

from pyro_clpf import Panel, kernels
from tests.helpers import needs_kernels, ragged, small, with_gradients

VARIANTS = [{}, {"posterior_drift": "correction"}, {"diffusion": "neural"}, {"posterior": "global"}]


def first_ratio(clpf, posterior, path):
    prior = Normal(*clpf.process.initial(posterior.batch.static))
    return (prior.log_prob(path[..., 0, :]) - Normal(posterior.loc, posterior.scale).log_prob(path[..., 0, :])).sum(-1)


@pytest.mark.parametrize("options", VARIANTS)
def test_log_ratio_is_the_girsanov_weight(options):
    panel = ragged()
    clpf = small(panel, 0.1, **options)
    posterior, batch = clpf.posterior(panel), clpf.prepare(panel)
    noise = torch.randn(posterior.shape((3,)), dtype=torch.float64)
    path = posterior.from_noise(noise)
    states, setting, h = path[..., :-1, :], batch.setting(batch.node_time[:, :-1]), batch.steps[..., None]
    drift = posterior.unroll(path[..., 0, :], path=path)[1]
    u = (drift - clpf.process.drift(states, setting)) / clpf.process.diffusion(states, setting)
    weight = -(u.square() * h / 2 + u * h.sqrt() * noise[..., 1:, :]).sum((-2, -1))
    ratio = clpf.prior(panel).log_prob(path) - posterior.log_prob(path)
    torch.testing.assert_close(ratio, weight + first_ratio(clpf, posterior, path))
    assert weight.abs().min() > 1e-3


@torch.no_grad()
def test_path_and_weight_agree_with_torchsde_on_one_brownian_path():
    times = np.array([0.0, 1.0, 1.5, 2.75])
    panel = Panel([times], [[[1.0], [2.0], [0.5], [1.5]]])
    clpf = small(panel, 0.1, latent_dim=1, max_step=0.25)
    posterior, batch, encoder = clpf.posterior(panel), clpf.prepare(panel), clpf.encoder
    h, inputs = float(batch.steps[0, 0]), encoder.step_inputs(batch)
    brownian = torchsde.BrownianInterval(0.0, 12 * h, (1, 1), dtype=torch.float64, entropy=0)
    noise = torch.stack([torch.zeros(1, 1), *(brownian(k * h, (k + 1) * h) / h**0.5 for k in range(11))], 1)
    path = posterior.from_noise(noise)

    class Augmented:
        """The posterior SDE of one segment, with the log weight as a second state."""

        noise_type, sde_type, phi = "general", "ito", posterior.phi

        def f_and_g(self, t, y):
            k, z = min(round(float(t) / h), 10), y[:, :1]
            drift = encoder.drift(clpf.process, z, batch.node_time[:, k], inputs[:, k], self.phi)
            diffusion = clpf.process.diffusion(z, None).expand(1, 1)
            u = (drift - clpf.process.drift(z, batch.node_time[:, k])) / diffusion
            return torch.cat([drift, -u.square() / 2], 1), torch.stack([diffusion, -u], 1)

    sde, y = Augmented(), torch.cat([path[:, 0], torch.zeros(1, 1)], 1)
    for first, last in [(0, 4), (4, 6), (6, 11)]:
        sde.phi = encoder.advance(sde.phi, y[:, :1], inputs[:, first])
        ends = torch.tensor([first * h, last * h], dtype=torch.float64)
        y = torchsde.sdeint(sde, y, ends, brownian, method="euler", dt=h)[-1]
        torch.testing.assert_close(y[:, :1], path[:, last])
    ratio = clpf.prior(panel).log_prob(path) - posterior.log_prob(path)
    torch.testing.assert_close(y[:, 1], ratio - first_ratio(clpf, posterior, path))


@pytest.mark.parametrize("options", VARIANTS)
@torch.no_grad()
def test_mean_weight_is_one(options):
    panel = ragged(3, longest=4)
    clpf = small(panel, 0.02, **options)
    posterior = clpf.posterior(panel)
    path = posterior.rsample((20_000,))
    weight = (clpf.prior(panel).log_prob(path) - posterior.log_prob(path)).exp()
    error = weight.std(0) / 20_000**0.5
    assert ((weight.mean(0) - 1).abs() < 4 * error).all() and (error < 0.03).all()


@pytest.mark.parametrize(("side", "anchored"), [("prior", False), ("posterior", False), ("posterior", True)])
def test_log_prob_is_the_density_of_the_draw(side, anchored):
    panel = ragged(2)
    distribution = getattr(small(panel, 0.1, diffusion="neural", anchored=anchored), side)(panel)
    noise = torch.randn(distribution.shape(), dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(distribution.from_noise, noise).reshape(noise.numel(), -1)
    expected = Normal(0.0, 1.0).log_prob(noise).sum() - jacobian.slogdet()[1]
    torch.testing.assert_close(distribution.log_prob(distribution.from_noise(noise).clone()).sum(), expected)


@pytest.mark.parametrize("options", [*VARIANTS, {"anchored": True}])
@pytest.mark.parametrize("noise_has_a_gradient", [False, True])
def test_the_own_draw_has_the_gradient_of_any_other_path(options, noise_has_a_gradient):
    clpf = small(panel := ragged(), 0.1, **options)
    noise = torch.randn(3, *clpf.prior(panel).shape(), dtype=torch.float64, requires_grad=noise_has_a_gradient)

    def scored(taken):
        posterior = clpf.posterior(panel)
        density = posterior.log_prob(taken(posterior.from_noise(noise)))
        return with_gradients([density], [*clpf.parameters(), *[noise] * noise_has_a_gradient])

    torch.testing.assert_close(scored(lambda path: path), scored(torch.clone))


def test_log_prob_of_an_earlier_or_edited_draw():
    panel = ragged()
    clpf = small(panel, 0.1)
    posterior = clpf.posterior(panel)
    with torch.no_grad():
        earlier, later = posterior.rsample(), posterior.rsample()
        later += 0.1
        for path in (earlier, later):
            torch.testing.assert_close(posterior.log_prob(path), clpf.posterior(panel).log_prob(path))
    with pytest.raises(ValueError, match="panel that the path was drawn for"):
        posterior.log_prob(earlier[:, 1:])


@pytest.mark.parametrize("drift", ["separate", "correction"])
@pytest.mark.parametrize(("channels", "context_dim"), [(2, 0), (9, 2)])
@needs_kernels
def test_compiled_draw_has_the_values_and_gradients_of_the_plain_one(drift, channels, context_dim, kernel_calls):
    panel = ragged(channels=channels, covariates={"age": [1, 2, 3, 4, 5]})
    clpf = small(panel, 0.2, posterior_drift=drift, context_dim=context_dim, start=0, periods=3.0)
    context = torch.randn(3, 5, 2, dtype=torch.float64, requires_grad=True) if context_dim else None
    noise = torch.randn(clpf.prior(panel, context).expand((3, 5)).shape(), dtype=torch.float64)
    noise[0, :, 2] *= 40  # beyond the bound at which networks stop seeing the state
    inputs = [*clpf.encoder.parameters(), *clpf.process.parameters(), *([context] if context_dim else [])]

    def run():
        posterior = clpf.posterior(panel, context)
        path = posterior.from_noise(noise)
        loss = (posterior.log_prob(path) - clpf.prior(panel, context).log_prob(path)).sum() + path.sin().sum()
        return path, torch.autograd.grad(loss, inputs)

    compiled = run()
    assert "guide_backward" in kernel_calls
    with kernels.disabled():
        torch.testing.assert_close(compiled, run(), rtol=1e-8, atol=1e-8)
