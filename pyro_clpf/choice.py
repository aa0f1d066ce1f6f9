"""Fits the families that could suit the data, and keeps the one whose forecasts of held-out data are best."""

from __future__ import annotations

import functools
import math
import time
from contextlib import closing, nullcontext
from typing import Any

import pandas as pd
import torch

from .blueprint.admission import check_cells
from .blueprint.config import Config
from .data.panel import Panel
from .families import FAMILIES, named_by
from .model.clpf import CLPF
from .model.registration import muted
from .prediction.holdout import Forecasts, Score, hold_out
from .start.family import Family, Referee, Start, Unsuited
from .start.findings import Findings
from .support.budget import Budget
from .support.forks import fork_safe
from .support.notices import silenced
from .support.randomness import resolve_seed, seeded

# A later family must lower the CRPS by a clear share, by more than chance gives the best of a few starts on so few
# values, and by some standard errors. One whose networks are still to be trained will gain about `_UNTRAINED`.
_CLEAR, _BY_CHANCE, _STANDARD_ERRORS, _UNTRAINED = 0.02, 1.5, 2.0, 0.15
_NEGLIGIBLE = 0.1  # without this share of the values, a start that is still to be trained is as good


@fork_safe()
def choose(kind: type[CLPF], panel: Panel, seed: int | None, budget: Budget, options: dict[str, Any]) -> CLPF:
    """`CLPF.from_data`. Without a seed, the start depends on the data alone, so that processes agree on it."""
    # Setting the device slows every call of torch.
    host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with closing(budget), torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        with host, seeded(seed or 0), muted():
            contest = _Contest(kind, Findings(panel, options, budget))
            start = contest.winner()
        clpf = contest.built(start, seed)
    with muted():
        clpf.check(panel)
    clpf.open_options = tuple(name for name in vars(start.config.options) if options.get(name) is None)
    clpf.candidates = pd.DataFrame.from_dict(contest.rows, orient="index").rename_axis("family")
    return clpf


class _Contest:
    """The simplest family that could suit holds the place, until a later one is clearly better."""

    def __init__(self, kind: type[CLPF], found: Findings) -> None:
        self.kind, self.found = kind, found
        self.rows: dict[str, dict[str, Any]] = {}
        self._scores: list[tuple[Start, Score]] = []
        self._favoured = functools.cache(lambda family: family.favoured(found))

    def built(self, start: Start, seed: int | None) -> CLPF:
        clpf = self.kind.build(start.config, seed, **self.found.modules)
        with clpf.seeded(seed):
            for member, install in zip(clpf.pool(), (start.install, *start.rivals), strict=True):
                install(member.parts)
        return clpf

    def _note(self, family: Family, note: str, seconds: float = 0.0, **figures: float) -> None:
        row = self.rows.setdefault(family.name, {"crps": math.nan, "standard_error": math.nan, "seconds": 0.0})
        row.update(figures, seconds=row["seconds"] + seconds, note=note)

    def _entrants(self) -> list[Family]:
        if named := named_by(self.found.plain.options):
            return [named]
        entrants: list[Family] = []
        for family in FAMILIES.values():
            reason = family.objection(self.found)
            if not reason and entrants and not family.challenges:
                reason = f"{entrants[0].name} could suit"
            self._note(family, f"left out: {reason}")
            entrants += [] if reason else [family]
        return entrants

    def _configured(self, family: Family) -> Config:
        config = family.configure(self.found)
        with silenced():  # the model that is kept warns
            check_cells(config, self.found.panel, config.options.flow in ("anode", "residual"), family.no_intervals)
        return config

    def winner(self) -> Start:
        """The best family's start from all the data."""
        entrants, found = self._entrants(), self.found
        best, start, note = entrants[0], None, "chosen: no other was tried"
        if len(entrants) > 1 or (best.searches and not found.modules):
            held = hold_out(found.panel, None, resolve_seed(None))
            self.forecasts, self._held_values = Forecasts(held), held.num_values
            if self.forecasts.count and not found.plain.options.context_dim:
                best, start = self._compete(entrants, found.on(held.rest_of(found.panel)))
                note = "chosen"
            else:
                best = next((family for family in entrants if family.mechanistic), best)
                for family in entrants:
                    self._note(family, "left out: there is nothing to forecast")
        began = time.monotonic()
        found.budget.tick(f"Fitting {best.name}")
        if start and start.finish:
            start = start.finish()
        elif not start or best.complete or self._held_values > _NEGLIGIBLE * found.panel.num_values:
            start = best.start(self._configured(best), found)
        self._note(best, note, time.monotonic() - began)
        return start

    def _score(self, start: Start) -> Score:
        if (known := next((score for own, score in self._scores if own is start), None)) is None:
            clpf = self.built(start, 0)
            known = self.forecasts.score(clpf, untrained=not clpf.traits.complete)
            self._scores.append((start, known))
        return known

    def _loss(self, start: Start) -> float:
        return -self._score(start).gain_over(self._scores[0][1])[0]

    def _compete(self, entrants: list[Family], train: Findings) -> tuple[Family, Start | None]:
        best, kept = entrants[0], None
        for family in entrants:
            began, figures = time.monotonic(), {}
            if kept and not self.found.budget.left():
                self._note(family, "left out: max_seconds had passed")
                continue
            if kept and best.mechanistic:
                self._note(family, f"left out: {best.name} knows what doses do")
                continue
            self.found.budget.tick(f"Trying {family.name}")
            try:
                referee = Referee(
                    train, self._loss, self._loss(kept) - self._margin(family, best) if kept else math.inf
                )
                with silenced():
                    start = family.compete(self._configured(family), self.found, referee)
                score = self._score(start)
            except (Unsuited, FloatingPointError) as error:
                if len(entrants) == 1:
                    raise
                self._note(family, f"dropped out: {error}", time.monotonic() - began)
                continue
            first = self._scores[0][1] if len(entrants) > 1 else score
            gain, error_of_gain = score.gain_over(first)
            figures = {"crps": math.exp(-gain), "standard_error": error_of_gain}
            if kept is None or self._beats(family, score, best, self._score(kept)):
                if kept:
                    self._note(best, f"gave way to {family.name}")
                best, kept = family, start
            self._note(family, f"not clearly better than {best.name}", time.monotonic() - began, **figures)
        return best, kept

    def _margin(self, family: Family, holder: Family) -> float:
        if family.mechanistic:
            return -max(_UNTRAINED, _BY_CHANCE / math.sqrt(self._held_values))
        untrained = family.complete and not holder.complete
        chance = 0.0 if self._favoured(family) else _BY_CHANCE / math.sqrt(self._held_values)
        return max(_UNTRAINED if untrained else _CLEAR, chance)

    def _beats(self, family: Family, score: Score, holder: Family, held: Score) -> bool:
        gain, error = score.gain_over(held)
        if family.mechanistic:
            return gain > min(self._margin(family, holder), -_STANDARD_ERRORS * error)
        if family.complete and not holder.complete and score.near_gain_over(held) < 0:
            return False  # training is at its best one row ahead
        return gain > max(self._margin(family, holder), 0.0 if self._favoured(family) else _STANDARD_ERRORS * error)
