"""Follow one series online, and flag an observation that the model finds very unlikely."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pyro_clpf
from pyro_clpf import CLPF, Filter, datasets


def main(series=300, max_steps=150, output="output/online_anomaly.png"):
    process = datasets.LinearSDE(span=20.0)
    train = process.sample(series, seed=0)
    clpf = CLPF.from_data(train, periods=2 * np.pi, start=0, seed=0)
    pyro_clpf.fit(clpf, train, max_steps=max_steps, seed=0)

    stream = process.sample(1, seed=1).to_frame()
    stream.loc[25, "x"] += 1.5  # a faulty reading

    online, bands, flagged = Filter(clpf, seed=0), [], []
    for row, time, value in stream[["time", "x"]].itertuples():
        ahead = online.predict([time], num_samples=2000)
        low, high = ahead.quantile([0.001, 0.999]).flatten().tolist()
        bands.append((low, high))
        if not low <= value <= high:
            flagged.append(row)
            value = np.nan  # keeps the fault out of later forecasts
        online.update(time, [value])

    figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
    ax.vlines(stream.time, *np.transpose(bands), alpha=0.4, lw=3, label="99.8% one step ahead")
    ax.plot(stream.time, stream.x, "k.", label="observed")
    ax.plot(stream.time[flagged], stream.x[flagged], "ro", mfc="none", ms=12, label="flagged")
    ax.set(xlabel="time", ylabel="x")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    Path(output).parent.mkdir(exist_ok=True)
    figure.savefig(output)
    return flagged


if __name__ == "__main__":
    main()
