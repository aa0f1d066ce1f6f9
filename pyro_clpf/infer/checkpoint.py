"""Checkpoints of `fit`. Random draws derive from the seed and the step, so no generator state is stored."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from typing import Any

import torch

from ..clpf import CLPF
from ..data.panel import Panel
from ..storage import read_file, write_file
from .history import History
from .optimiser import Optimiser


def identity(clpf: CLPF, panels: list[Panel | None], contexts: list[Any], settings: dict[str, Any]) -> dict[str, Any]:
    """What must be the same for a checkpoint to continue a run."""
    digest = hashlib.sha256()
    for panel in filter(None, panels):
        digest.update(
            repr((panel.ids, panel.channels, [c.tolist() for c in panel.covariate_columns.values()])).encode()
        )
        for array in (panel.flat_times, panel.flat_values.clip(-1e308, 1e308) + 0.0, panel.lengths):
            digest.update(array.tobytes())
    digest.update(repr([None if context is None else context.tolist() for context in contexts]).encode())
    timing = clpf.config.timing
    model = {
        **dataclasses.asdict(clpf.config.options),
        "timing": [timing.max_step, timing.max_gap, timing.periods, timing.start],
        "weights": [[name, list(w.shape), str(w.dtype), w.requires_grad] for name, w in clpf.named_parameters()],
    }
    return json.loads(json.dumps({"data set": digest.hexdigest(), "model": model, **settings}))


def write(
    path: str | os.PathLike,
    run: dict[str, Any],
    clpf: CLPF,
    optimiser: Optimiser,
    history: History,
    position: dict,
) -> None:
    """Store everything that the next step depends on."""
    record = dataclasses.asdict(dataclasses.replace(history, loss=[]))
    tensors = {**optimiser.state(), "loss": torch.tensor(history.loss, dtype=torch.float64, device="cpu")}
    tensors |= {f"model.{name}": tensor for name, tensor in clpf.state_dict().items()}
    description = {
        "run": run,
        "config": dataclasses.asdict(clpf.config),
        "history": record,
        "position": position,
    }
    write_file(path, "checkpoint", description, tensors)


def resume(path: str | os.PathLike, run: dict[str, Any], clpf: CLPF, optimiser: Optimiser) -> tuple[History, dict]:
    """Restore the model and the optimiser, and return the history and the position in the data."""
    description, tensors = read_file(path, "checkpoint")
    for name, value in run.items():
        if description["run"][name] != value:
            raise ValueError(
                f"The checkpoint {path} belongs to another {name}. Use the same {name} as before, or "
                "another checkpoint path to start afresh."
            )
    # The scales were fitted numerically, and may differ in the last digits on another machine.
    clpf.config = type(clpf.config).from_dict(description["config"])
    clpf.load_state_dict({name.removeprefix("model."): t for name, t in tensors.items() if name.startswith("model.")})
    for name, tensor in optimiser.state().items():
        tensor.copy_(tensors[name])
    record = description["history"]
    record.update(loss=tensors["loss"].tolist(), validation=[tuple(pair) for pair in record["validation"]])
    return History(**record), description["position"]
