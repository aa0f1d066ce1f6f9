"""The tables of docs/benchmarks/speed.md."""

from __future__ import annotations

from .common import read_results, table

SPEED = [
    ("step", "time", "The paper's step through `SVI`, over the torchsde baseline"),
    ("step", "reverting", "The same with `trend=False`"),
    ("step", "jax", "The baseline's own work as a checkpointed JAX scan, over the baseline"),
    ("step", "long", "A default step on one series of 2,000 points, over the baseline"),
    ("step", "threads", "The paper's step on two threads, over one"),
    ("release/step", "seconds", "The paper's step, over version 0.2's"),
    ("release/fitting", "seconds", "`from_data` and `fit` on the small panels, over version 0.2's"),
    ("latent", "time", "A step of the latent filter's likelihood, over an extended Kalman filter's compiled by JAX"),
    ("latent", "threads", "That step on two threads, over one"),
    ("forecast", "time", "A forecast of 10 times for each PBC test patient, over the baseline"),
    ("channels", "discrete", "A step with discrete channels, over one with real ones"),
    ("channels", "inputs", "A step with three inputs, over one without"),
    ("growth", "longer_time", "A step on 10 times the observations: time"),
    ("growth", "longer_memory", "The same: memory"),
    ("growth", "wider_time", "A step on 10 times the series: time"),
    ("growth", "wider_memory", "The same: memory"),
    ("scoring", "log_likelihood_time", "`log_likelihood` on 10 times the series: time"),
    ("scoring", "log_likelihood_memory", "The same: memory"),
    ("scoring", "predict_time", "`predict` on 10 times the series: time"),
    ("scoring", "predict_memory", "The same: memory"),
    ("uneven", "long_series", "A pass of `fit` over 5,000 series, one of them 50 times longer"),
    ("uneven", "long_gap", "The same, with one gap 100,000 times the median"),
    ("filter", "time", "`Filter.update` number 10,000 over number 100"),
    ("reading", "time", "`read_csv` on a million rows over `pandas.read_csv`"),
    ("parallel", "speed_up", "Speed-up from two processes, at 512 series a batch"),
]


def speed() -> str:
    results = read_results("speed")
    found = [(name, results[key][column]) for key, column, name in SPEED if column in results.get(key, ())]
    rows = [[name, f"{own[0] / own[1] if isinstance(own, list) else own:.2f}"] for name, own in found]
    growth = [[*key.split("/"), *(f"{v:.1f}" for v in own)] for key, own in results.get("families", {}).items()]
    header = "Family|Call|10 times the series: time|Memory|10 times the rows: time|Memory"
    return table("Ratio|Measured", rows) + ("\n" + table(header, growth)) * bool(growth)
