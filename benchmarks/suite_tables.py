"""The tables of the suites that run the defaults on many data sets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from . import regimens, systems
from .common import read_results, table
from .panels import PANELS
from .recordings import PHYSIOME
from .recordings import RECORDINGS as RECORDED
from .series import SERIES

# The best MSE among the ten models in the repository of Klötergens et al. (2025).
PUBLISHED = dict(zip(PHYSIOME, (0.098, 0.383, 0.031, 0.105, 0.082, 0.106), strict=True))


def _counted(families: Iterable[str]) -> str:
    return ", ".join(f"{name} {count}" for name, count in Counter(families).most_common())


def _geometric(values: Iterable[float]) -> float:
    return float(np.exp(np.log(list(values)).mean()))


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
        _counted(column["family"]),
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
    suites["New series, from 4 series"] = panels, [key for key in panels if "/four/" in key]
    for title, main in (("Single series", True), ("Further single series", False)):
        suites[title] = series, [key for key in series if (key.split("/")[0] in SERIES) == main]
    rows = [
        _suite(title, {k: own[k] for k in keys})
        for title, (own, keys) in suites.items()
        if keys and set(keys) <= set(own)
    ]
    return table(
        "Task|Ratio (worst)|Coverage (lowest)|The yardstick's|Largest draw|Families|Networks kept|CPU seconds", rows
    )


def simulated_systems() -> str:
    results, rows = read_results("systems"), []

    def summed_up(title: str, names: Iterable[str]) -> list:
        many, few, one = (
            [results[k] for name in names if (k := f"{name}/{size}/default") in results] for size in (40, 6, 1)
        )
        means = (
            f"{np.mean([own[column] for own in many]):.{digits}f}"
            for column, digits in (("coverage", 2), ("seconds", 0))
        )
        others = (f"{_geometric(own['ratio'] for own in runs):.2f}" if runs else "" for runs in (few, one))
        return [title, "", f"{_geometric(own['ratio'] for own in many):.2f}", *means, *others]

    for group, title in ((systems.SYSTEMS, "**All eight**"), (systems.OTHERS, "**These four**")):
        for name in group:
            own, runs = results[f"{name}/40/default"], (results.get(f"{name}/{size}/default") for size in (6, 1))
            fewer = (f"{run['ratio']:.2f} ({run['family']})" if run else "" for run in runs)
            rows.append(
                [name, own["family"], f"{own['ratio']:.2f}", f"{own['coverage']:.2f}", f"{own['seconds']:.0f}", *fewer]
            )
        rows.append(summed_up(title, group))
    return table("System|Family|Ratio|Coverage|CPU seconds|From 6 series|From one long series", rows)


def _seeds(name: str) -> list[dict]:
    return [own for key, own in read_results("recordings").items() if key.split("/")[::2] == [name, "default"]]


def recordings() -> str:
    rows = []
    for name in RECORDED:
        runs, digits = _seeds(name), 3 if name in PHYSIOME else 2
        scores = ", ".join(f"{own['score']:.{digits}f}" for own in runs)
        means = (f"{np.mean([own[column] for own in runs]):.{n}f}" for column, n in (("coverage", 2), ("seconds", 0)))
        title = f"{name}, simulated by us" if name in PHYSIOME else name
        rows.append(
            [title, ", ".join(dict.fromkeys(own["family"] for own in runs)), scores, PUBLISHED.get(name, ""), *means]
        )
    return table("Data|Family|Score, by seed|The best published|Coverage|CPU seconds", rows)


def against_the_base() -> str:
    simulated, recorded, rows = read_results("systems"), read_results("recordings"), []
    for name in systems.SYSTEMS | systems.OTHERS:
        own, base = (simulated[f"{name}/40/{kind}"] for kind in ("default", "base"))
        rows.append([name, "CRPS", own["family"], f"{own['ratio'] / base['ratio']:.2f}"])
    for name in RECORDED:
        own, base = (recorded[f"{name}/0/{kind}"] for kind in ("default", "base"))
        title, score = (
            (f"{name}, simulated by us", "MSE") if name in PHYSIOME else (name, "RMSE" if name == "tanks" else "CRPS")
        )
        rows.append([title, score, own["family"], f"{own['score'] / base['score']:.2f}"])
    return table("Data|Score|The default's family|Its error over the base's", rows)


def plans() -> str:
    results = read_results("regimens")
    rows = [
        [name, own["family"], own["form"], f"{own['ratio']:.2f}", f"{own['coverage']:.2f}", f"{own['seconds']:.0f}"]
        for name in regimens.TRIALS | regimens.OTHERS
        for own in [results[name]]
    ]
    return table("Trial|Family|The form found|Ratio|Coverage|CPU seconds", rows)


TABLES = small, simulated_systems, recordings, against_the_base, plans
