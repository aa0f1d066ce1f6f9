"""The export to ArviZ."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.panel import Panel
from ..model.clpf import CLPF
from ..prediction.forecast_plot import optional
from ..prediction.posterior import predict_next, replicate
from ..prediction.prior import sample
from ..support.forks import fork_safe


def _names(channels: list[str]) -> list[str]:
    """Channel names as variable names. A `/` separates groups in xarray, so it becomes the look-alike `∕`."""
    names: list[str] = []
    for channel in channels:
        name = channel.replace("/", "\N{DIVISION SLASH}")
        while name in ("chain", "draw", "sample", "series", *names) or any(
            name.startswith(f"{other}_obs") for other in channels
        ):
            name = f"_{name}"
        names.append(name)
    return names


@fork_safe()
def to_arviz(
    clpf: CLPF,
    panel: Panel,
    *,
    num_samples: int = 200,
    one_step: bool = False,
    context: Any = None,
    seed: int | None = None,
) -> Any:
    """Observed data, predictive draws and log-likelihoods in ArviZ's container.

    Each channel is a variable over its own observed values, along the dimension `<channel>_obs` with the
    coordinates `<channel>_obs_series` and `<channel>_obs_time`. So no variable holds padding or NaN. The group
    `log_likelihood` has `obs` by `series`: each series' density given each posterior latent path. The group
    `constant_data` has the inputs and doses where they are stated, and `<channel>_censored` and `<channel>_errors`.

    Args:
        clpf: The model.
        panel: The series.
        num_samples: The number of draws.
        one_step: Whether `posterior_predictive` holds the draws of `predict_next`. By default it holds
            replicas of each series from its own posterior latent paths, which flatter the model.
        context: `[B, context_dim]`, if the model has one.
        seed: Makes the result repeat.

    Returns:
        An `InferenceData` with ArviZ 0.x, and an `xarray.DataTree` with ArviZ 1.x.
    """
    arviz, xarray = optional("arviz"), optional("xarray")
    with clpf.seeded(seed):
        prior = sample(clpf, panel, num_samples=num_samples, context=context)
        posterior, density = replicate(clpf, panel, num_samples, context)
        if one_step:
            posterior = predict_next(clpf, panel, num_samples=num_samples, context=context)
    times, values = panel.padded()
    ids = pd.Index(panel.ids, tupleize_cols=False).to_numpy()
    everything = list(dict.fromkeys([*panel.channels, *(name for _, name in panel.marks)]))
    names = dict(zip(everything, _names(everything), strict=True))
    sampling = {"chain": [0], "draw": np.arange(num_samples)}

    def coordinates(name: str, series: np.ndarray, row: np.ndarray) -> dict[str, Any]:
        dim, when = f"{name}_obs", panel.axis.decode(times[series, row])
        when = when.tz_convert(None) if panel.axis.kind == "zoned date" else when
        return {dim: np.arange(len(row)), f"{dim}_series": (dim, ids[series]), f"{dim}_time": (dim, when.to_numpy())}

    def constants() -> Any:
        variables = {}
        for (role, name), flat in panel.marks.items():
            column, safe = panel.pad(flat, np.nan), names[name]
            beside_a_value = role in ("censored", "errors")
            series, row = np.nonzero(~pd.isna(values[..., panel.channels.index(name)] if beside_a_value else column))
            stated = np.sign(column[series, row]) if role == "censored" else column[series, row]
            variables[f"{safe}_{role}" if beside_a_value else safe] = xarray.DataArray(
                stated.astype(str) if stated.dtype == object else stated,
                coordinates(safe, series, row),
                [f"{safe}_obs"],
            )
        return xarray.Dataset(variables)

    def dataset(array: np.ndarray | torch.Tensor) -> Any:
        leading, variables = list(sampling) if array.ndim > 3 else [], {}
        array = array[None].cpu().numpy() if isinstance(array, torch.Tensor) else array
        for d, name in enumerate(map(names.__getitem__, panel.channels)):
            series, row = np.nonzero(~np.isnan(values[..., d]))
            if len(row):
                labels = coordinates(name, series, row)
                variables[name] = xarray.DataArray(array[..., series, row, d], labels, [*leading, f"{name}_obs"])
        return xarray.Dataset(variables, sampling if leading else {})

    groups = {
        "observed_data": dataset(values),
        "prior_predictive": dataset(prior.values),
        "posterior_predictive": dataset(posterior.values),
        "log_likelihood": xarray.Dataset(
            {"obs": (["chain", "draw", "series"], density[None].cpu().numpy())}, {**sampling, "series": ids}
        ),
    }
    groups |= {"constant_data": constants()} if panel.marks else {}
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)
