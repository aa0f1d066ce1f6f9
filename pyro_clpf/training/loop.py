"""One training run: its steps, schedule, validations and checkpoints."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..chunking import Load, in_chunks, series_context
from ..clpf import CLPF
from ..data.panel import Panel
from ..preparation import channel_order
from ..randomness import derive_seed, resolve_seed, seeded
from . import checkpoint as checkpoints
from .epochs import Epochs
from .history import History
from .importance import SeriesNoise, weighted_paths
from .objective import IWAE
from .optimiser import Optimiser
from .processes import Processes

_REPORT_STEPS, _CHECKPOINT_SECONDS, _MAX_FAILURES, _VALIDATION_PARTICLES = 10, 30.0, 20, 12


def robust_loss(clpf: CLPF, panel: Panel, log_likelihood: Tensor) -> Tensor:
    """The summed negative log-likelihood, in which an absurdly unlikely series counts logarithmically.

    Up to 10 nats for each standardised value nothing changes. Beyond that, one gross outlier would outweigh
    all other data.
    """
    observed = np.add.reduceat(~np.isnan(panel.flat_values), panel.first_rows, dtype=float)
    log_scale = np.log([channel.scale for channel in clpf.config.channels])
    host = np.stack([observed[:, channel_order(clpf.config, panel)] @ log_scale, 50 + 10 * observed.sum(1)])
    offset, cap = torch.from_numpy(host).to(log_likelihood.device, non_blocking=True)
    loss = -log_likelihood - offset
    return (offset + torch.minimum(loss, cap) + cap * (loss / cap).clamp(min=1).log()).sum()


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The arguments of `fit` that define a run, with their defaults filled in."""

    train: Panel | Callable[[int], Panel]
    batch_size: int
    num_particles: int
    learning_rate: float
    validation: Panel | None = None
    context: Any = None
    validation_context: Any = None
    seed: int | None = None
    checkpoint: str | os.PathLike | None = None


class Outcome(NamedTuple):
    """A step's results, still on the device: its loss, whether it was taken, and which series were finite."""

    loss: Tensor
    taken: Tensor
    ids: list[Any]
    finite: Tensor


class Run:
    """The state of `fit`."""

    def __init__(self, clpf: CLPF, plan: Plan) -> None:
        train, validation, path, seed = plan.train, plan.validation, plan.checkpoint, plan.seed
        batch_size, num_particles, rate = plan.batch_size, plan.num_particles, plan.learning_rate
        self.began = self.written = time.monotonic()
        source = train if callable(train) else lambda _: train
        first = source(0)
        steps = clpf.check(first)
        self.clpf, self.validation, self.rate, self.path = clpf, validation, rate, path
        self.context, self.validation_context, self.interval = (
            series_context(clpf, plan.context, len(first)),
            None,
            100,
        )
        if validation is not None:
            work = (clpf.check(validation) + 1).sum() / (steps.mean() + 1) / min(batch_size, len(first))
            self.interval = _REPORT_STEPS * max(2, math.ceil(1.5 * work * 3 / num_particles))
            self.validation_context = series_context(clpf, plan.validation_context, len(validation))
        self.elbo = IWAE(num_particles, plates=["series"], max_plate_nesting=1)
        self.processes, self.optimiser, self.history = Processes(clpf.like.device), Optimiser(clpf), History()
        for tensor in (*self.optimiser.state().values(), *clpf.state_dict().values()):
            self.processes.follow(tensor)
        position = {"seed": self.processes.follow(resolve_seed(seed)), "epoch": 0, "index": 0}
        if path is not None or self.processes.size > 1:
            settings = {
                "batch_size": batch_size,
                "num_particles": num_particles,
                "learning_rate": rate,
                "seed": seed,
            }
            self.identity = checkpoints.identity(
                clpf, [first, validation], [self.context, self.validation_context], settings
            )
            differs = clpf.like.new_tensor(float(self.processes.follow(self.identity) != self.identity))
            if self.processes.total(differs):
                raise ValueError(
                    "The processes differ in data, model or settings. Give each the same, and seed splits."
                )
        resumed = path is not None and self.processes.follow(Path(path).exists())
        if path is not None and resumed:
            self.history, position = checkpoints.resume(path, self.identity, clpf, self.optimiser)
            self.began -= self.history.seconds
        self.epochs = Epochs(clpf, source, batch_size, **position)
        self.pending: list[Outcome] = []
        self.failures = 0
        if not resumed:
            self.save()  # an unwritable path fails now, not after the training

    def train(self, max_steps: float, max_seconds: float, patience: int | None, bar: Any) -> None:
        history, slowest = self.history, 0.0
        while history.stopped != "early":
            step = history.steps + len(self.pending)
            if self.processes.size == 1 or not self.pending:  # processes must agree on the time
                history.seconds = self.processes.follow(time.monotonic() - self.began + slowest)
            done = max(step / max_steps if max_steps else 1.0, history.seconds / max_seconds)
            if done >= 1:
                break
            warm = min(1.0, max((step + 1) / 50, 10 * done))
            self.step(step, self.rate * warm * (1 + math.cos(math.pi * done)) / 2)
            if (step + 1) % _REPORT_STEPS:
                continue
            self.report(bar, done)
            if (step + 1) % self.interval == 0:
                before = time.monotonic()
                self.validate()
                slowest = time.monotonic() - before  # the last validation has to fit into the budget too
                waited = sum(at > history.best_step for at, _ in history.validation)
                if patience and waited >= patience and history.best_step < 2 * history.steps / 3:
                    history.stopped = "early"
                self.save()
            elif time.monotonic() - self.written > _CHECKPOINT_SECONDS:
                self.save()
        self.report(bar, 1.0)
        if not history.validation or history.validation[-1][0] < history.steps:
            self.validate()
        if history.stopped != "early":
            history.stopped = "max_steps" if history.steps >= max_steps else "max_seconds"
        history.seconds = time.monotonic() - self.began
        self.save()

    def step(self, step: int, rate: float) -> None:
        joined, panel, like = self.epochs.next(), self.epochs.panel, self.clpf.like
        share, seed = joined[self.processes.rank :: self.processes.size], derive_seed(self.epochs.seed, "step", step)
        gradient, bounds, values = torch.zeros_like(self.optimiser.weights), like.new_zeros(len(joined)), 0
        if len(share):
            batch, context = (
                panel[share],
                None
                if self.context is None
                else self.context[torch.from_numpy(share.copy()).to(like.device, non_blocking=True)].detach(),
            )
            try:
                with (
                    seeded(derive_seed(seed, self.processes.rank), like.device),
                    SeriesNoise(batch.ids, seed),
                    torch.enable_grad(),
                ):
                    own = self.elbo.terms(self.clpf.model, self.clpf.guide, batch, context)["series"]
                    gradient = self.optimiser.gradient(robust_loss(self.clpf, batch, own))
            except FloatingPointError:  # an iterative flow failed
                own = like.new_full((len(share),), math.nan)
            bounds[self.processes.rank :: self.processes.size], values = own.detach(), batch.num_values
        message = self.processes.total(torch.cat([gradient, bounds, like.new_full((1,), values)]))
        gradient, bounds, count = message.split([len(gradient), len(joined), 1])
        loss = -bounds.sum() / count[0].clamp(min=1)
        taken = self.optimiser.step(loss, gradient, rate)
        self.pending.append(Outcome(loss, taken, [panel.ids[i] for i in joined], bounds.isfinite()))

    def report(self, bar: Any, done: float) -> None:
        """Read the results of the last few steps. This is the one place where the loop waits for the device."""
        history = self.history
        for loss, taken, ids, finite in self.pending:
            history.loss.append(float(loss))
            history.skipped += not taken
            self.failures = 0 if taken else self.failures + 1
            if self.failures >= _MAX_FAILURES or (not taken and history.skipped > _MAX_FAILURES + history.steps / 2):
                names = [name for name, ok in zip(ids, finite.tolist(), strict=True) if not ok] or ids
                raise FloatingPointError(
                    f"fit stopped after {history.skipped} steps with a non-finite loss or gradient, last in series "
                    f"{names[:10]}. The model keeps its best weights. Look for extreme values there, and try "
                    "float64 (clpf.double()), a smaller max_step or a lower learning_rate."
                )
        self.pending.clear()
        shown = {"step": history.steps, "loss": f"{np.median(history.loss[-_REPORT_STEPS:] or [0]):.3f}"}
        if history.validation:
            shown["validation"] = f"{history.validation[-1][1]:.3f}"
        bar.set_postfix(shown, refresh=False)
        bar.update(int(100 * done) - bar.n)

    @torch.no_grad()
    def validate(self) -> None:
        history, optimiser = self.history, self.optimiser
        if self.validation is None:
            history.best_step = history.steps
            return
        optimiser.install(optimiser.average)
        total = self.clpf.like.new_zeros((), dtype=torch.float64)
        share = np.arange(len(self.validation))[self.processes.rank :: self.processes.size]
        if len(share):
            context = None if self.validation_context is None else self.validation_context[share]
            panel, load = self.validation[share], Load(_VALIDATION_PARTICLES)
            for _, part, own in in_chunks(self.clpf, panel, self.clpf.check(panel), context, load):
                count = _VALIDATION_PARTICLES if self.clpf.process.dim else 1
                try:  # the same noise every time, so that validations differ by the weights alone
                    weights = weighted_paths(self.clpf, part, own, count, self.epochs.seed).log_weight
                    total += robust_loss(self.clpf, part, weights.logsumexp(0) - math.log(count))
                except FloatingPointError:
                    total += math.inf
        score = float(self.processes.total(total).nan_to_num(math.inf, math.inf)) / max(self.validation.num_values, 1)
        if score <= min((earlier for _, earlier in history.validation), default=math.inf):
            history.best_step = history.steps
            optimiser.best.copy_(optimiser.average)
        history.validation.append((history.steps, score))
        optimiser.install(optimiser.weights)

    def save(self) -> None:
        self.written = time.monotonic()
        if self.path is not None and self.processes.rank == 0:
            position = {"seed": self.epochs.seed, "epoch": self.epochs.epoch, "index": self.epochs.index}
            checkpoints.write(self.path, self.identity, self.clpf, self.optimiser, self.history, position)
