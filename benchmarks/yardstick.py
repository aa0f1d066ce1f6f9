"""A Gaussian process for each channel (level + OU + noise): CLPF without a latent state or a flow."""

from __future__ import annotations

from torch import Tensor, nn
from torch.distributions import AffineTransform, Transform

from pyro_clpf import CLPF, Panel


class Identity(nn.Module):
    def forward(self, features: Tensor) -> Transform:
        return AffineTransform(0.0, 1.0)


def gaussian_process(panel: Panel) -> CLPF:
    nothing = {"latent_dim": 0, "drift": "none", "diffusion": "none", "latent_clock": False}
    return CLPF.from_data(panel, flow=Identity(), level=True, stationary=True, **nothing)
