"""From PhysioNet 2012's raw files to a forecast for one stay: `python examples/icu_forecast.py set-a`."""

import sys
from pathlib import Path

import pandas as pd

import pyro_clpf
from pyro_clpf import CLPF, Panel

VITALS = ["HR", "SysABP", "DiasABP", "Temp", "Glucose"]


def main(folder, stays=600, max_steps=200, output="output/icu_forecast.png"):
    files = sorted(Path(folder).glob("*.txt"))[:stays]
    if not files:
        raise SystemExit(f"{folder} has no stay files. Get them from physionet.org/content/challenge-2012.")
    rows = pd.concat({file.stem: pd.read_csv(file) for file in files}, names=["stay", None])
    rows.loc[(rows.Parameter == "Temp") & (rows.Value < 25), "Value"] = -1  # typing errors, such as 3.6 °C
    # Times such as 47:30 become durations. A zero is a disconnected sensor, and -1 is unknown.
    names = {"id": "stay", "time": "Time", "channel": "Parameter", "values": "Value"}
    panel = Panel.from_frame(rows, **names, channels=VITALS, na_values=[-1, 0], duplicates="mean")
    train, validation, test = panel.split(0.8, 0.1, 0.1, seed=0)

    clpf = CLPF.from_data(train, seed=0)
    pyro_clpf.fit(clpf, train, validation, max_steps=max_steps, batch_size=32, seed=0)

    stay, cutoff = test[(~test.values.isnan()).sum((1, 2)).argmax()], 36 * 3600
    times = pd.timedelta_range("0h", "48h", freq="20min")
    draws = pyro_clpf.predict(clpf, stay.select_rows(stay.times <= cutoff), times, num_samples=500, seed=0)
    Path(output).parent.mkdir(exist_ok=True)
    draws.plot(held_out=stay.select_rows(stay.times > cutoff), num_paths=1).savefig(output)
    return draws


if __name__ == "__main__":
    main(sys.argv[1])
