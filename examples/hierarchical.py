"""A hierarchical model: each site's effect enters CLPF as context, and is recovered from simulated data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI
from torch import nn

from pyro_clpf import CLPF, IWAE, Panel

SITES = 8


class SiteShift(nn.Module):
    """A flow in which the context, the last feature, shifts the values. That gives the effects a unit."""

    def __init__(self):
        super().__init__()
        self.loading = nn.Parameter(torch.tensor(0.1))

    def forward(self, features):
        return dist.transforms.AffineTransform(-features[..., -1:] - self.loading * features[..., :1], 1.0)


class Reversion(nn.Module):
    """A drift that ignores the context, so that the latent state cannot stand in for the effect."""

    def forward(self, state, time, static):
        return -state


def simulate(series, rng):
    effects, site = rng.normal(size=SITES), np.arange(series) % SITES
    times = [np.cumsum(rng.exponential(size=rng.integers(5, 15))) for _ in site]
    values = [
        rng.multivariate_normal(np.full(len(t), effects[s]), np.exp(-np.abs(t - t[:, None])))[:, None]
        for t, s in zip(times, site, strict=True)
    ]
    return Panel(times, values), torch.tensor(site), effects


def main(series=160, steps=400, output="output/hierarchical.png"):
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    panel, site, truth = simulate(series, np.random.default_rng(0))
    options = {"latent_dim": 1, "latent_clock": False, "stationary": True}
    clpf = CLPF.from_data(panel, context_dim=1, flow=SiteShift(), drift=Reversion(), **options)
    clpf.process.start.requires_grad_(False)  # nor may the first state

    def model():
        spread = pyro.param("spread", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("sites", SITES):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
        with pyro.plate("series", len(panel), subsample_size=min(series, 64)) as index:
            batch, context = panel[index], effect[..., site[index], None]
            path = pyro.sample("path", clpf.prior(batch, context))
            pyro.sample("obs", clpf.likelihood(path, batch, context), obs=batch.values)

    def guide():
        loc = pyro.param("loc", torch.zeros(SITES))
        scale = pyro.param("scale", torch.full((SITES,), 0.1), constraint=dist.constraints.positive)
        with pyro.plate("sites", SITES):
            effect = pyro.sample("effect", dist.Normal(loc, scale))
        with pyro.plate("series", len(panel), subsample_size=min(series, 64)) as index:
            pyro.sample("path", clpf.posterior(panel[index], effect[..., site[index], None]))

    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.04, "lrd": 0.1 ** (1 / steps)}), IWAE())
    for _ in range(steps):
        svi.step()

    # A flow works on standardised values, and only differences between sites are identified.
    loc, scale = (clpf.config.channels[0].scale * pyro.param(name).detach().numpy() for name in ("loc", "scale"))
    truth, loc = truth - truth.mean(), loc - loc.mean()
    figure, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
    ax.axline((0, 0), slope=1, color="0.7")
    ax.errorbar(truth, loc, 2 * scale, fmt="o")
    ax.set(xlabel="simulated effect", ylabel="posterior mean ± 2 standard deviations", title="Site effects")
    Path(output).parent.mkdir(exist_ok=True)
    figure.savefig(output)
    return truth, loc


if __name__ == "__main__":
    main()
