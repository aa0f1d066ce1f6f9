"""Writes the recorded results into the tables of docs/benchmarks.md.

python -m benchmarks.tables
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from .common import read_results
from .panels import PANELS
from .series import SERIES

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
PROCESSES = {"gbm": "GBM", "lsde": "Linear SDE", "car": "CAR(4)", "lorenz": "Lorenz"}
# CLPF-ANODE in the paper's Table 1, at the low and the high rate.
PAPER = {"gbm": (0.444, -0.698), "lsde": (-0.831, -1.939), "car": (1.322, -0.077), "lorenz": (-2.620, -3.963)}
# The paper's Tables 1 and 3 at the low rate, in the order of `PROCESSES`.
COMPARED = {
    "exact": ("", "", "", ""),
    "clpf-anode": tuple(PAPER[name][0] for name in PROCESSES),
    "clpf-ires": ("", "", "", ""),
    "clpf-global": (0.447, -0.821, 1.552, -3.304),
    "clpf-wiener": (0.390, -0.790, 1.041, -1.885),
    "clpf-independent": (0.800, -0.326, 4.970, 7.924),
    "latent-sde": (1.243, 0.082, 3.594, 7.740),
    "latent-ode": (1.916, 0.900, 4.872, 9.117),
    "latent-ctfp": (1.472, -0.468, 249.839, 1.419),
    "ctfp": (2.940, -0.471, 383.593, 0.489),
    "vrnn": (0.425, -0.634, 1.832, 2.237),
}
# Each set's title, and the digits of its errors.
REAL_DATA = {
    "beijing": ("Beijing", 3),
    "hopper": ("Hopper", 3),
    "ptb": ("PTB, 1000 Hz", 4),
    "ptb125": ("PTB, 125 Hz", 4),
}
_EVERYWHERE = ["last value", "gaussian process", "default"]
MODELS = {
    "beijing": [*_EVERYWHERE, "vrnn"],
    "hopper": [*_EVERYWHERE, "vrnn"],
    "ptb": _EVERYWHERE,
    "ptb125": _EVERYWHERE,
    "physionet": [*_EVERYWHERE, "factors", "pooled"],
}
SPEED = [
    ("step", "time", "The paper's step through `SVI`, over the torchsde baseline"),
    ("step", "reverting", "The same with `trend=False`"),
    ("step", "jax", "The baseline's own work as a checkpointed JAX scan, over the baseline"),
    ("step", "long", "A default step on one series of 2,000 points, over the baseline"),
    ("step", "threads", "The paper's step on two threads, over one"),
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
CALLS = {
    "log_likelihood": "`log_likelihood` on the PBC test split",
    "forecast": "`predict` there, 10 times ahead",
    "interpolation": "`predict` there, 20 times among the observations",
    "fit": "`from_data` and `fit`, the mean over the small panels",
}


def figure(value: list[float] | None, digits: int = 3) -> str:
    return "" if value is None else f"{value[0]:.{digits}f} ± {value[1]:.{digits}f}"


def table(header: str, rows: list[list]) -> str:
    names = header.split("|")
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in [names, ["---"] * len(names), *rows])


def effort(row: dict) -> str:
    return f"{row['seconds']} s, {row['steps']:,} steps" if "steps" in row else ""


def simulated() -> str:
    results, rows = read_results("simulated"), []
    for key, name in PROCESSES.items():
        for r, rate in enumerate(("low", "high") if key in results else ()):
            own, paper = results[key][rate], PAPER[key][r]
            changes = [figure(own.get(column), 4) for column in ("excess", "smc", "halved")]
            rows.append([name, rate, figure(own["nll"]), paper, *changes, "" if r else effort(results[key])])
    return table("Process|Rate|NLL|Paper|Above the exact NLL|Change with SMC|Change with half the step|Training", rows)


def comparison(name: str = "comparison") -> str:
    results, rows = read_results(name), []
    for index, (key, process) in enumerate(PROCESSES.items()):
        for model, published in COMPARED.items():
            if own := results.get(f"{key}/{model}"):
                late, fixed = f"{own['late']:.3f}" if "late" in own else "", figure(own.get("fixed"), 4)
                nlls = figure(own["low"]), published[index], figure(own["high"])
                rows.append([process, model, *nlls, late, fixed, effort(own)])
    return table("Process|Model|NLL|Paper|At the high rate|Late gain|Change with fixed steps|Training", rows)


def longer() -> str:
    return comparison("longer")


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


def _suite(title: str, rows: dict[str, dict]) -> list:
    """Keys begin with the data set's name. A set's ratio is the geometric mean of its rows'."""
    names = {key.split("/")[0] for key in rows}
    each = [[own for key, own in rows.items() if key.split("/")[0] == name] for name in names]
    logs = np.array([np.log([own["ratio"] for own in group]).mean() for group in each])
    coverages = np.array([np.mean([own["coverage"] for own in group]) for group in each])
    column = {name: np.array([own[name] for own in rows.values()]) for name in next(iter(rows.values()))}
    return [
        title,
        f"{np.exp(logs.mean()):.2f} ({np.exp(logs.max()):.2f})",
        f"{coverages.mean():.2f} ({coverages.min():.2f})",
        f"{column['its_coverage'].mean():.2f}",
        f"{column['largest'].max():.0f}",
        f"{column['networks'].sum()} of {len(rows)}",
        f"{column['seconds'].mean():.1f}",
    ]


def small() -> str:
    panels, series, suites = read_results("panels"), read_results("series"), {}
    for task, title in (("new", "New series"), ("future", "The future")):
        for fold in range(3):
            suites[f"{title}, fold {fold}"] = panels, [f"{name}/{task}/{fold}" for name in PANELS]
        suites[f"{title}, further panels"] = (
            panels,
            [k for k in panels if f"/{task}/" in k and k.split("/")[0] not in PANELS],
        )
    for title, main in (("Single series", True), ("Further single series", False)):
        suites[title] = series, [key for key in series if (key.split("/")[0] in SERIES) == main]
    rows = [
        _suite(title, {k: own[k] for k in keys})
        for title, (own, keys) in suites.items()
        if keys and set(keys) <= set(own)
    ]
    return table("Task|Ratio (worst)|Coverage (lowest)|The yardstick's|Largest draw|Networks kept|CPU seconds", rows)


def censored() -> str:
    names = {
        "ours": "Defaults",
        "true": "The true model",
        "substituted": "Defaults, given half the limit in their place",
        "half": "Half the limit itself",
    }
    results = read_results("kinds").get("censored", {})
    return table("Model|CRPS|90% coverage", [[names[key], *(f"{v:.3f}" for v in own)] for key, own in results.items()])


def discrete() -> str:
    columns = ("log_score", "its_log_score", "crps", "its_crps", "coverage", "matched")
    rows = [
        [name, own["kind"], own["series"], *(f"{own[column]:.3f}" for column in columns)]
        for name, own in read_results("kinds").items()
        if name != "censored"
    ]
    return table(
        "Data|Kind|Series|Log score|The yardstick's|CRPS|The yardstick's|90% coverage|Change with matched moments", rows
    )


def inputs() -> str:
    tasks = {
        "oral": ("Oral doses", "the median's error"),
        "phenobarbital": ("Phenobarbital", "CRPS"),
        "pollution": ("PM2.5", "CRPS"),
    }
    results = read_results("inputs")
    rows = [["Linear system", "ours", "NLL above the exact one", figure(results["linear"]["excess"]), ""]]
    for key, (title, score) in tasks.items():
        rows += [[title, case, score, f"{own[0]:.3f}", f"{own[1]:.2f}"] for case, own in results[key].items()]
    return table("Data|Case|Score|Result|90% coverage", rows)


def splits() -> str:
    results, rows = read_results("icu"), []
    for model in sorted({key.split("/")[0] for key in results}):
        runs = [own for key, own in results.items() if key.split("/")[0] == model]
        each = np.array([[own[column][0] for column in ("last", "mse", "crps", "coverage")] for own in runs])
        rows.append([model, len(each), *(figure([column.mean(), column.std(ddof=1)]) for column in each.T)])
    return table("Model|Splits|The last value's MSE|MSE|CRPS|90% coverage", rows)


def mocap() -> str:
    columns = ("mse", "mean_mse", "crps", "coverage", "largest")
    rows = [
        [*key.split("/"), *(f"{own[c]:.2f}" for c in columns), effort(own)]
        for key, own in read_results("mocap").items()
    ]
    return table("Setup|Model|MSE of draws|MSE of their mean|CRPS|90% coverage|Largest draw|Training", rows)


def speed() -> str:
    results = read_results("speed")
    return table(
        "Ratio|Measured",
        [[name, f"{results[key][column]:.2f}"] for key, column, name in SPEED if column in results.get(key, ())],
    )


def calls() -> str:
    results = read_results("speed")
    seconds = results.get("release/scoring", {}) | results.get("release/fitting", {})
    rows = [[CALLS[key], f"{now:.2f}", f"{then:.2f}", f"{now / then:.2f}"] for key, (now, then) in seconds.items()]
    return table("Call|Seconds|In version 0.1|Ratio", rows)


def filled(text: str) -> str:
    """The page with each table between its markers made anew."""
    large = simulated, comparison, longer, real, icu, splits, mocap
    for make in (small, censored, discrete, inputs, calibration, *large, speed, calls):
        marker = f"<!-- {make.__name__} -->"
        text = re.sub(f"{marker}.*?<!-- end -->", f"{marker}\n\n{make()}\n<!-- end -->", text, flags=re.DOTALL)
    return text


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
