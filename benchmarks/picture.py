"""The paper's picture: paths on a grid of step 0.01 from CLPF, from VRNN and from the linear SDE itself.

python -m benchmarks.picture
"""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import pyro_clpf

from . import simulated
from .common import record
from .comparison import VRNN_SECONDS
from .vrnn import VRNN

if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if not Path("output/lsde.safetensors").exists():
        record("simulated", "lsde", lambda: simulated.measure("lsde"), again=True)
    data, times = simulated.splits("lsde")[0], torch.arange(1, 3001, dtype=torch.float64) / 100
    vrnn = VRNN(data, latent_dim=2)
    vrnn.fit(data, VRNN_SECONDS)
    paths = {
        "CLPF": pyro_clpf.sample(pyro_clpf.load("output/lsde.safetensors"), times, num_samples=8, seed=0).values[:, 0],
        "VRNN": vrnn.sample(times, 8),
        "True process": simulated.PROCESSES["lsde"].process.sample(8, times=times, seed=0).values,
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3), sharey=True, layout="constrained")
    for ax, (name, values) in zip(axes, paths.items(), strict=True):
        ax.plot(times, values[..., 0].T, lw=0.5)
        ax.set(title=name, xlabel="time")
    figure.savefig("docs/images/paths.png", dpi=80)
