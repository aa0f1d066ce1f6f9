"""Finds the forms of compartment model that a study supports, one change at a time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import torch

from ...observation.kinetics import BODIES, FOLLOWERS, ROUTES, Kinetics
from ...support.budget import Budget
from .population import Population, Study

_ALIKE, _MOST_RIVALS, _RISES, _LOW = 2.0, 3, 0.3, 0.5


def _changed(kinetics: Kinetics, field: str, place: int, value: object) -> Kinetics:
    own = getattr(kinetics, field)
    return dataclasses.replace(kinetics, **{field: (*own[:place], value, *own[place + 1 :])})  # type: ignore[arg-type]


def _of_the_body(kinetics: Kinetics) -> Iterator[Kinetics]:
    yield from (_changed(kinetics, "routes", r, route) for r in range(len(kinetics.routes)) for route in ROUTES)
    if "level" in kinetics.channels:  # a level that nobody measured cannot show more than one phase
        yield from (dataclasses.replace(kinetics, body=body) for body in BODIES)
        d = kinetics.channels.index("level")
        yield _changed(kinetics, "baselines", d, not kinetics.baselines[d])


def _of_a_follower(kinetics: Kinetics, d: int) -> Iterator[Kinetics]:
    for form, baseline in [*((form, False) for form in FOLLOWERS), ("metabolite", True)]:
        yield _changed(_changed(kinetics, "channels", d, form), "baselines", d, baseline)


class Forms:
    """The fits so far, by their form. They compare by evidence only where they cover the same channels."""

    def __init__(self, study: Study, budget: Budget) -> None:
        self.study, self.budget = study, budget
        self.fits: dict[Kinetics, Population | None] = {}

    def ranked(self, forms: Iterable[Kinetics], like: Population | None) -> list[Population]:
        """Their fits, the best first. Out of time, it stops at the first."""
        found: list[Population] = []
        for form in dict.fromkeys(forms):
            if form not in self.fits and (self.budget.left() or not found):
                self.budget.tick()
                self.fits[form] = None
                with suppress(FloatingPointError, torch.linalg.LinAlgError):
                    self.fits[form] = self.study.fit(form, like)
            found += filter(None, [self.fits.get(form)])
        if not found:
            raise FloatingPointError(
                "No compartment model could be fitted. Look for extreme values, or choose another family."
            )
        return sorted(found, key=lambda own: -own.evidence)

    def _body(self, best: Population) -> list[Population]:
        # A baseline can stand in for a slow phase, so the search also begins without one.
        bare = dataclasses.replace(best.kinetics, baselines=(False,) * len(best.kinetics.baselines))
        while (found := self.ranked([best.kinetics, *_of_the_body(best.kinetics), *_of_the_body(bare)], best))[
            0
        ] is not best:
            best = found[0]
        return found

    def _leader(self, empty: Kinetics) -> list[Population]:
        """The first channel's fits. Of those that rise from next to nothing, the drug's level comes and goes first."""
        levels = []
        for d in range(len(empty.channels)):
            form = _changed(empty, "channels", d, "level")
            forms = [form, _changed(form, "baselines", d, True)]
            levels.append(
                self.ranked(
                    [*forms, *(dataclasses.replace(own, routes=("direct",) * len(own.routes)) for own in forms)], None
                )[0]
            )
        shares = [float(self.study.explained(own)[d]) for d, own in enumerate(levels)]

        def stay(d: int) -> float:
            logs = levels[d].typical()
            return sum(math.exp(-logs[name]) for name in ("rate", "uptake_0") if name in logs)

        from_nothing = [
            d for d, own in enumerate(levels) if own.typical().get(f"baseline_{d}", -math.inf) < math.log(_LOW)
        ]
        if rising := [d for d in from_nothing if shares[d] > max(_RISES, max(shares) / 2)]:
            return self._body(levels[min(rising, key=stay)])
        d = shares.index(max(shares))
        # It may be an effect of a level that nobody measured.
        hidden = dataclasses.replace(empty, routes=("direct",) * len(empty.routes))
        effects = self.ranked((_changed(hidden, "channels", d, form) for form in FOLLOWERS[1:]), None)
        return sorted([*self._body(levels[d]), *self._body(effects[0]), *effects[1:]], key=lambda own: -own.evidence)

    def best(self, empty: Kinetics) -> list[Population]:
        """The best whole form, and then some that fit alike. `empty` has no channel yet."""
        found = self._leader(empty)
        alike = [(found[0].kinetics, own.kinetics) for own in found[1:] if own.evidence > found[0].evidence - _ALIKE]
        for d in [d for d, form in enumerate(found[0].kinetics.channels) if not form]:
            found = self.ranked(_of_a_follower(found[0].kinetics, d), found[0])
            alike += [
                (found[0].kinetics, own.kinetics) for own in found[1:] if own.evidence > found[0].evidence - _ALIKE
            ]
        best = found[0]
        whole = self.ranked([best.kinetics, *(_as_from(best.kinetics, *pair) for pair in alike)], best)
        return [own for own in whole if own.evidence > whole[0].evidence - _ALIKE][: 1 + _MOST_RIVALS]


def _as_from(kinetics: Kinetics, before: Kinetics, after: Kinetics) -> Kinetics:
    """The form with the change that leads from `before` to `after`."""
    for field in ("routes", "channels", "baselines"):
        for place, (old, new) in enumerate(zip(getattr(before, field), getattr(after, field), strict=True)):
            kinetics = kinetics if old == new else _changed(kinetics, field, place, new)
    return kinetics if before.body == after.body else dataclasses.replace(kinetics, body=after.body)
