"""A predictive check that only a model with the right dynamics passes: do replicas swing as the data do?"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pyro_clpf
from pyro_clpf import CLPF, Panel

EDGES = np.arange(0, 30.1, 1.5)


def records(count, seed):
    """Each begins at any point of the cycle. If all began at one, a curve in time could mimic the motion."""
    panel = pyro_clpf.datasets.PredatorPrey(span=80.0).sample(count, seed=seed)
    times = panel.times.numpy() - np.random.default_rng(seed).uniform(10, 30, (count, 1))
    kept = (times >= 0) & (times < 50) & (np.arange(times.shape[1]) < panel.lengths[:, None])
    rows = [(own[k], values[k]) for own, values, k in zip(times, panel.values.numpy(), kept, strict=True)]
    return Panel(*zip(*rows, strict=True), channels=panel.channels)


def autocorrelation(times, values):
    """Of irregular series `[..., B, N]`: the mean product of two values in a series, by how far apart they are."""
    centred = values - np.nanmean(values, -1, keepdims=True)
    centred, seen = np.nan_to_num(centred / np.nanstd(centred, (-2, -1), keepdims=True)), ~np.isnan(values)
    bins = np.digitize(times[:, :, None] - times[:, None], EDGES, right=True) - 1
    series, first, second = np.nonzero((bins >= 0) & (bins < len(EDGES) - 1))
    by_lag = np.eye(len(EDGES) - 1)[bins[series, first, second]]
    total, count = ((own[..., series, first] * own[..., series, second]) @ by_lag for own in (centred, seen))
    return total / count


def main(series=40, output="output/check_the_dynamics.png"):
    train, test = records(series, seed=0), records(20, seed=1)
    times, prey = test.times.numpy(), np.log(test.values[..., 0].numpy())
    observed, lags, shares = autocorrelation(times, prey), (EDGES[1:] + EDGES[:-1]) / 2, {}

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    for ax, family in zip(axes, ("trend", "dynamics"), strict=True):
        clpf = CLPF.from_data(train, family=family, seed=0)
        # New series from the model, at the test series' times and with their gaps. They have seen no test value.
        replicas = np.log(pyro_clpf.sample(clpf, test, num_samples=200, seed=0).values[..., 0].numpy())
        low, high = np.quantile(autocorrelation(times, replicas + 0 * prey), [0.025, 0.975], axis=0)
        shares[family] = float(np.mean((low <= observed) & (observed <= high)))
        ax.fill_between(lags, low, high, alpha=0.4, lw=0, label="95% of replicas")
        ax.plot(lags, observed, "k.-", label="held-out data")
        ax.set(title=f"{family}: inside at {shares[family]:.0%} of the lags", xlabel="lag")
    axes[0].set_ylabel("autocorrelation of log prey")
    axes[0].legend(frameon=False)
    Path(output).parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=80)
    return shares


if __name__ == "__main__":
    print(main())
