"""Fit a simulated record of a count, a score and a lab value with a detection limit, and forecast three patients."""

from pathlib import Path

import numpy as np
import pandas as pd

import pyro_clpf
from pyro_clpf import CLPF, Panel


def simulate(patients, rng):
    week = np.sort(rng.uniform(0, 24, (patients, 12))).round(2)
    illness = (rng.normal(1, 0.6, (patients, 1)) - rng.normal(0.07, 0.03, (patients, 1)) * week).ravel()
    crp = np.exp(1.5 * illness + rng.normal(0, 0.3, illness.shape))
    pain = illness + rng.normal(0, 0.4, illness.shape)
    columns = {
        "patient": np.repeat(np.arange(patients), 12),
        "week": week.ravel(),
        "seizures": rng.poisson(2 * np.exp(illness)),
        "pain": pd.cut(pain, [-np.inf, 0, 1, np.inf], labels=["none", "mild", "severe"]),
        "CRP": np.where(crp < 1, "<1", crp.round(2).astype(str)),
    }
    return pd.DataFrame(columns).drop_duplicates(["patient", "week"])


def main(patients=40, max_steps=None, output="output/mixed_record.png"):
    record = simulate(patients, np.random.default_rng(0))
    panel = Panel.from_frame(record, id="patient", time="week", values=["seizures", "pain", "CRP"])
    train, test = panel[3:], panel[:3]

    clpf = CLPF.from_data(train, seed=0)
    pyro_clpf.fit(clpf, train, max_steps=max_steps, seed=0)
    print(clpf.summary().T)

    past, future = test.select_rows(test.times < 14), test.select_rows(test.times >= 14)
    draws = pyro_clpf.predict(clpf, past, np.linspace(0, 24, 49), num_samples=1000, seed=0)
    Path(output).parent.mkdir(exist_ok=True)
    draws.plot(held_out=future, num_paths=0).savefig(output, dpi=80)
    return clpf.kinds


if __name__ == "__main__":
    main()
