"""`fit`: the training loop, with its schedule, early stopping and recovery."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor
from tqdm import tqdm

from ..clpf import CLPF
from ..data.panel import Panel
from ..inputs import channel_order
from ..randomness import derive_seed, resolve_seed, seeded
from ..sizes import check_counts
from . import checkpoint as checkpoints
from .feed import Feed
from .history import History
from .objective import IWAE
from .optimiser import Optimiser
from .team import Team
from .weighting import SeriesNoise, in_chunks, series_context, weighted_paths

_REPORT_STEPS, _CHECKPOINT_SECONDS, _MAX_FAILURES, _VALIDATION_PARTICLES = 10, 30.0, 20, 12


def fit(
    clpf: CLPF,
    train: Panel | Callable[[int], Panel],
    validation: Panel | None = None,
    *,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    batch_size: int = 64,
    num_particles: int = 3,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    learning_rate: float | None = None,
    patience: int | None = 10,
    context: Any = None,
    validation_context: Any = None,
    seed: int | None = None,
) -> History:
    """Train in place through `clpf.model` and `clpf.guide`, and leave the best weights in the model.

    The learning rate warms up, then falls to zero at whichever budget ends first. Under `torchrun`, the
    processes share each batch.

    Args:
        clpf: The model.
        train: The training data, or a function from the number of a pass to that pass' data.
        validation: Held-out series, which choose the best weights and stop training early.
        max_steps: The budget in steps. Without any budget: 300 passes, but 300 to 4,000 steps.
        max_seconds: The budget in time. A run with it does not repeat exactly, even with a seed.
        batch_size: Series in each step, over all processes.
        num_particles: Particles of the training bound.
        checkpoint: A file to resume from, if it exists, and to write after each validation, every 30
            seconds and at the end.
        progress: Whether to show a progress bar.
        learning_rate: The peak rate. Default: 0.01 for networks of width 32, and less for wider ones.
        patience: Stop after this many validations without a new best, if they also span a third of the run.
        context: `[B, context_dim]` for the training series, if the model has a context.
        validation_context: The same for the validation series.
        seed: Makes the run repeat.
    """
    check_counts(batch_size=batch_size, num_particles=num_particles, patience=1 if patience is None else patience)
    check_counts(0, max_steps=max_steps or 0)
    for name, value in {"max_seconds": max_seconds, "learning_rate": learning_rate}.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} is {value!r}. Pass a positive, finite number.")
    rate = learning_rate or 0.01 * math.sqrt(32 / max(32, clpf.config.options.hidden_dim))
    run = _Run(
        clpf,
        train,
        validation,
        context,
        validation_context,
        batch_size,
        num_particles,
        rate,
        seed,
        checkpoint,
    )
    if max_steps is None and max_seconds is None:
        max_steps = int(np.clip(300 * math.ceil(len(run.feed.panel) / batch_size), 300, 4000))
    bar = tqdm(total=100, disable=not progress or run.team.rank > 0, bar_format="{l_bar}{bar}| {elapsed}{postfix}")
    try:
        with _without_validation():
            run.train(math.inf if max_steps is None else max_steps, max_seconds or math.inf, patience, bar)
    finally:  # also on Ctrl-C
        run.optimiser.install(run.optimiser.best if run.history.validation else run.optimiser.average)
        bar.close()
    if run.history.skipped:
        warnings.warn(f"fit skipped {run.history.skipped} steps with a non-finite loss or gradient.", stacklevel=2)
    return run.history


@contextmanager
def _without_validation() -> Iterator[None]:
    """Pyro's checks read tensors on the host, which makes a device wait. `fit` checks its input beforehand."""
    names = ("validate_poutine", "validate_infer")
    with pyro.settings.context(**dict.fromkeys(names, False)):
        yield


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


class _Run:
    def __init__(
        self,
        clpf: CLPF,
        train: Panel | Callable[[int], Panel],
        validation: Panel | None,
        context: Any,
        validation_context: Any,
        batch_size: int,
        num_particles: int,
        rate: float,
        seed: int | None,
        path: str | os.PathLike | None,
    ) -> None:
        self.began = self.written = time.monotonic()
        source = train if callable(train) else lambda _: train
        first = source(0)
        steps = clpf.check(first)
        self.clpf, self.validation, self.rate, self.path = clpf, validation, rate, path
        self.context, self.validation_context, self.interval = (
            series_context(clpf, context, len(first)),
            None,
            100,
        )
        if validation is not None:
            work = (clpf.check(validation) + 1).sum() / (steps.mean() + 1) / min(batch_size, len(first))
            self.interval = _REPORT_STEPS * max(2, math.ceil(1.5 * work * 3 / num_particles))
            self.validation_context = series_context(clpf, validation_context, len(validation))
        self.elbo = IWAE(num_particles, plates=["series"], max_plate_nesting=1)
        self.team, self.optimiser, self.history = Team(clpf.like.device), Optimiser(clpf), History()
        for tensor in (*self.optimiser.state().values(), *clpf.state_dict().values()):
            self.team.follow(tensor)
        position = {"seed": self.team.follow(resolve_seed(seed)), "epoch": 0, "index": 0}
        if path is not None or self.team.size > 1:
            settings = {
                "batch_size": batch_size,
                "num_particles": num_particles,
                "learning_rate": rate,
                "seed": seed,
            }
            self.identity = checkpoints.identity(
                clpf, [first, validation], [self.context, self.validation_context], settings
            )
            differs = clpf.like.new_tensor(float(self.team.follow(self.identity) != self.identity))
            if self.team.total(differs):
                raise ValueError(
                    "The processes differ in data, model or settings. Give each the same, and seed splits."
                )
        resumed = path is not None and self.team.follow(Path(path).exists())
        if path is not None and resumed:
            self.history, position = checkpoints.resume(path, self.identity, clpf, self.optimiser)
            self.began -= self.history.seconds
        self.feed = Feed(clpf, source, batch_size, **position)
        self.pending: list[tuple[Tensor, Tensor, list[Any], Tensor]] = []
        self.failures = 0
        if not resumed:
            self.save()  # an unwritable path fails now, not after the training

    def train(self, max_steps: float, max_seconds: float, patience: int | None, bar: Any) -> None:
        history, slowest = self.history, 0.0
        while history.stopped != "early":
            step = history.steps + len(self.pending)
            if self.team.size == 1 or not self.pending:  # processes must agree on the time
                history.seconds = self.team.follow(time.monotonic() - self.began + slowest)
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
        joined, panel, like = self.feed.next(), self.feed.panel, self.clpf.like
        share, seed = joined[self.team.rank :: self.team.size], derive_seed(self.feed.seed, "step", step)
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
                    seeded(derive_seed(seed, self.team.rank), like.device),
                    SeriesNoise(batch.ids, seed),
                    torch.enable_grad(),
                ):
                    own = self.elbo.terms(self.clpf.model, self.clpf.guide, batch, context)["series"]
                    gradient = self.optimiser.gradient(robust_loss(self.clpf, batch, own))
            except FloatingPointError:  # an iterative flow failed
                own = like.new_full((len(share),), math.nan)
            bounds[self.team.rank :: self.team.size], values = own.detach(), batch.num_values
        message = self.team.total(torch.cat([gradient, bounds, like.new_full((1,), values)]))
        gradient, bounds, count = message.split([len(gradient), len(joined), 1])
        loss = -bounds.sum() / count[0].clamp(min=1)
        taken = self.optimiser.step(loss, gradient, rate)
        self.pending.append((loss, taken, [panel.ids[i] for i in joined], bounds.isfinite()))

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
        share = np.arange(len(self.validation))[self.team.rank :: self.team.size]
        if len(share):
            context = None if self.validation_context is None else self.validation_context[share]
            for _, part, own in in_chunks(self.clpf, self.validation[share], context, _VALIDATION_PARTICLES):
                count = _VALIDATION_PARTICLES if self.clpf.process.dim else 1
                try:  # the same noise every time, so that validations differ by the weights alone
                    weights = weighted_paths(self.clpf, part, own, count, self.feed.seed)[1]
                    total += robust_loss(self.clpf, part, weights.logsumexp(0) - math.log(count))
                except FloatingPointError:
                    total += math.inf
        score = float(self.team.total(total).nan_to_num(math.inf, math.inf)) / max(self.validation.num_values, 1)
        if score <= min((earlier for _, earlier in history.validation), default=math.inf):
            history.best_step = history.steps
            optimiser.best.copy_(optimiser.average)
        history.validation.append((history.steps, score))
        optimiser.install(optimiser.weights)

    def save(self) -> None:
        self.written = time.monotonic()
        if self.path is not None and self.team.rank == 0:
            position = {"seed": self.feed.seed, "epoch": self.feed.epoch, "index": self.feed.index}
            checkpoints.write(self.path, self.identity, self.clpf, self.optimiser, self.history, position)
