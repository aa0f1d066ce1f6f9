"""Writes the recorded results into the tables of docs/benchmarks.md.

python -m benchmarks.tables
"""

from __future__ import annotations

import re
from pathlib import Path

from .common import read_results

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
PROCESSES = {"gbm": "GBM", "lsde": "Linear SDE", "car": "CAR(4)", "lorenz": "Lorenz"}
# The paper's Tables 1 and 3: low and high rate for each process in turn.
PAPER = {
    "vrnn": [0.425, -0.650, -0.634, -1.665, 1.832, 2.675, 2.237, 1.753],
    "latent-ode": [1.916, 1.796, 0.900, 0.847, 4.872, 4.765, 9.117, 9.115],
    "ctfp": [2.940, 0.678, -0.471, -1.778, 383.593, 51.950, 0.489, -0.586],
    "latent-ctfp": [1.472, -0.158, -0.468, -1.784, 249.839, 43.007, 1.419, -0.077],
    "latent-sde": [1.243, 1.778, 0.082, 0.217, 3.594, 3.603, 7.740, 8.256],
    "clpf-anode": [0.444, -0.698, -0.831, -1.939, 1.322, -0.077, -2.620, -3.963],
    "clpf-ires": [None] * 8,
    "clpf-global": [0.447, None, -0.821, None, 1.552, None, -3.304, None],
    "clpf-independent": [0.800, None, -0.326, None, 4.970, None, 7.924, None],
    "clpf-wiener": [0.390, None, -0.790, None, 1.041, None, -1.885, None],
}
# Each set's title, and the digits of its errors.
REAL_DATA = {
    "beijing": ("Beijing", 3),
    "hopper": ("Hopper", 3),
    "ptb": ("PTB, 1000 Hz", 4),
    "ptb125": ("PTB, 125 Hz", 4),
}
QUIET, LONGER, LATENT_FREE = "tuned, noise 0.001", "default, longer", "factors, no latent state"
_EVERYWHERE, _PAPERS = ["last value", "gaussian process", "default", "tuned"], ["vrnn", "clpf-anode", "clpf-ires"]
MODELS = {
    "beijing": _EVERYWHERE + _PAPERS,
    "hopper": _EVERYWHERE + _PAPERS,
    "ptb": [*_EVERYWHERE, QUIET],
    "ptb125": _EVERYWHERE,
    "physionet": [*_EVERYWHERE[:3], LONGER, LATENT_FREE, "tuned"],
}
SPEED = [
    ("step", "time", "One `svi.step` over the torchsde baseline", "0.6"),
    ("growth", "longer_time", "A step on 10 times the observations: time", "12"),
    ("growth", "longer_memory", "The same: memory", "12"),
    ("growth", "wider_time", "A step on 10 times the series: time", "12"),
    ("growth", "wider_memory", "The same: memory", "12"),
    ("scoring", "log_likelihood_time", "`log_likelihood` on 10 times the series: time", "12"),
    ("scoring", "log_likelihood_memory", "The same: memory", "flat"),
    ("scoring", "predict_time", "`predict` on 10 times the series: time", "12"),
    ("scoring", "predict_memory", "The same: memory", "flat"),
    ("uneven", "long_series", "A pass of `fit` over 5,000 series, one of them 50 times longer", "2"),
    ("uneven", "long_gap", "The same, with one gap 100,000 times the median", "2"),
    ("filter", "time", "`Filter.update` number 10,000 over number 100", "1.2"),
    ("reading", "time", "`read_csv` on a million rows over `pandas.read_csv`", "5"),
    ("parallel", "speed_up", "Speed-up from two processes, at 512 series a batch", ""),
]


def figure(value: list[float] | None, digits: int = 3) -> str:
    return "" if value is None else f"{value[0]:.{digits}f} ± {value[1]:.{digits}f}"


def table(header: str, rows: list[list]) -> str:
    names = header.split("|")
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in [names, ["---"] * len(names), *rows])


def effort(row: dict) -> str:
    return f"{row['seconds']} s, {row['steps']:,} steps" if "steps" in row else ""


def simulated() -> str:
    results, rows = read_results("simulated"), []
    for p, (key, name) in enumerate(PROCESSES.items()):
        for r, rate in enumerate(("low", "high") if key in results else ()):
            own, paper = results[key][rate], PAPER["clpf-anode"][2 * p + r]
            changes = [figure(own.get(column), 4) for column in ("excess", "smc", "halved")]
            rows.append([name, rate, figure(own["nll"]), paper, *changes, "" if r else effort(results[key])])
    return table("Process|Rate|NLL|Paper|Above the exact NLL|Change with SMC|Change with half the step|Training", rows)


def comparison() -> str:
    results, rows = read_results("comparison"), []
    for p, (key, name) in enumerate(PROCESSES.items()):
        for model in ("exact", *PAPER):
            if own := results.get(f"{key}/{model}"):
                low, high = ("" if v is None else v for v in PAPER.get(model, [None] * 8)[2 * p : 2 * p + 2])
                rows.append(
                    [name, model, figure(own["low"], 2), low, figure(own["high"], 2), high, own.get("steps", "")]
                )
    return table("Process|Model|NLL, low rate|Paper|NLL, high rate|Paper|Steps", rows)


def real_rows(name: str) -> list[tuple[str, dict]]:
    results = read_results("real")
    return [(model, results[f"{name}/{model}"]) for model in MODELS[name] if f"{name}/{model}" in results]


def real() -> str:
    rows = []
    for name, (title, digits) in REAL_DATA.items():
        for model, own in real_rows(name):
            nll, distinct, coverage = (figure(own.get(column)) for column in ("nll", "distinct", "coverage"))
            error, change = figure(own["error"], digits), "" if model == "last value" else figure(own["change"], digits)
            quartiles = ", ".join(f"{value:.{digits}f}" for value in own["quartiles"])
            coverage += f" ({own['noisy'][0]:.3f})" if "noisy" in own else ""
            rows.append([title, model, nll, distinct, error, quartiles, change, coverage, own["series"], effort(own)])
    scores = "NLL|Without repeats|Error|Its quartiles|Less the last value's|90% coverage (with noise)"
    return table(f"Data|Model|{scores}|Test series|Training", rows)


def icu() -> str:
    rows = [
        [model, *(figure(own.get(column)) for column in ("mse", "clipped", "crps", "coverage")), effort(own)]
        for model, own in real_rows("physionet")
    ]
    return table("Model|MSE|With draws clipped|CRPS|90% coverage|Training", rows)


def calibration() -> str:
    names = {
        "nll": "test NLL per value",
        "between": "90% coverage of `predict`, between observations",
        "after": "90% coverage of `predict`, after them",
        "next": "90% coverage of `predict_next`",
    }
    results = read_results("calibration").items()
    rows = [
        [key.upper(), name, figure(own[column])]
        for key, own in results
        for column, name in names.items()
        if column in own
    ]
    return table("Data|Measure|Result", rows)


def speed() -> str:
    results = read_results("speed")
    rows = [[name, f"{results[key][column]:.2f}", aim] for key, column, name, aim in SPEED if key in results]
    return table("Ratio|Measured|Aim, at most", rows)


def filled(text: str) -> str:
    """The page with each table between its markers made anew."""
    for make in (simulated, comparison, real, icu, calibration, speed):
        marker = f"<!-- {make.__name__} -->"
        text = re.sub(f"{marker}.*?<!-- end -->", f"{marker}\n\n{make()}\n<!-- end -->", text, flags=re.DOTALL)
    return text


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
