"""Shows a model's weights to Pyro's optimisers, so that each instance trains its own."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import pyro
import torch
from pyro.poutine.runtime import _PYRO_STACK, am_i_wrapped, effectful
from pyro.poutine.trace_messenger import TraceMessenger
from torch import nn
from torch.distributions import constraints

from ..support.randomness import GLOBAL_STATE


@effectful(type="param")
def _param(_name: str, value: nn.Parameter, **_: object) -> nn.Parameter:
    return value


@contextmanager
def muted() -> Iterator[None]:
    """Emit no `param` site in this thread. Pyro's handlers are global, and may be another thread's."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def series_plate(size: int) -> pyro.plate:
    """The plate `"series"`. An `AutoGuideList` has already put that site into the trace, which takes it only once."""
    taken = any(isinstance(handler, TraceMessenger) and "series" in handler.trace for handler in _PYRO_STACK)
    with pyro.poutine.block() if taken else nullcontext():
        return pyro.plate("series", size, dim=-1)


def _forget_retired() -> None:
    store = pyro.get_param_store()
    while _RETIRED:
        prefix = _RETIRED.pop()
        for name in [name for name in store.keys() if name.startswith(f"{prefix}.")]:
            _remove(store, name)
        _IN_USE.discard(prefix)


def _remove(store: Any, name: str) -> None:
    """Unlike `del`, this allows for a weight that two models share."""
    weight = store._params.pop(name)
    store._constraints.pop(name, None)
    if store._param_to_name.get(weight) == name:
        del store._param_to_name[weight]


class Registration:
    """A name in the parameter store that no other living model has. A copy gets a new one.

    Under a shared name, Pyro would hand a second model the first one's weights and train those. Models are
    numbered as they are first trained, and a loaded one takes its old name if that is free. So an optimiser's
    saved state finds its weights again in a new process.
    """

    def __init__(self, wished: str | None = None) -> None:
        self.wished, self.prefix = wished, ""
        self._registered: weakref.WeakValueDictionary[str, nn.Parameter] = weakref.WeakValueDictionary()
        self._known: set[str] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Registration, ()

    def _free_name(self) -> str:
        if self.wished and self.wished not in _IN_USE:
            return self.wished
        return next(name for k in itertools.count() if (name := f"clpf_{k}") not in _EVER_USED)

    def _claim(self) -> None:
        self.prefix = self._free_name()
        _IN_USE.add(self.prefix)
        _EVER_USED.add(self.prefix)
        weakref.finalize(self, _RETIRED.append, self.prefix)

    def register(self, part: str, module: nn.Module) -> None:
        """Emit a `param` site for each trainable weight, if a Pyro handler is listening."""
        if _MUTED.get() or not am_i_wrapped():
            return
        _forget_retired()
        if not self.prefix:
            self._claim()
        local = pyro.settings.get("module_local_params")
        for own_name, weight in module.named_parameters():
            if weight.requires_grad:
                name = f"{self.prefix}.{part}.{own_name}"
                weight.unconstrained = weakref.ref(weight)  # type: ignore[attr-defined]
                if not local:
                    self._store(name, weight)
                _param(name, weight, constraint=constraints.real, event_dim=None, name=name)

    def catch_up(self, parts: Mapping[str, nn.Module]) -> None:
        """Take the weights of a store that was loaded, as the next Pyro call would."""
        held = pyro.get_param_store()._params
        if _MUTED.get() or not held:
            return
        with GLOBAL_STATE:
            _forget_retired()
            prefix = self.prefix or self._free_name()
            for part, module in parts.items():
                for own_name, weight in module.named_parameters():
                    name = f"{prefix}.{part}.{own_name}"
                    if weight.requires_grad and held.get(name, weight) is not weight:
                        if not self.prefix:
                            self._claim()
                        self._store(name, weight)

    def _store(self, name: str, weight: nn.Parameter) -> None:
        """Put the weight itself into the store, which would copy one that is not contiguous."""
        store = pyro.get_param_store()
        held = store._params.get(name)
        if held is not None and held is not weight:
            replaced = name in self._known and self._registered.get(name) is not weight
            if not replaced and held.shape == weight.shape:  # the store was restored from a copy
                with torch.no_grad():
                    weight.copy_(held)
            _remove(store, name)
        weight.unconstrained = weakref.ref(weight)  # type: ignore[attr-defined]
        store._params[name], store._constraints[name], store._param_to_name[weight] = weight, constraints.real, name
        self._registered[name] = weight
        self._known.add(name)


_MUTED = ContextVar("muted", default=False)
_EVER_USED, _IN_USE = set[str](), set[str]()
# Collected models, whose weights leave the store at the next safe moment.
_RETIRED: list[str] = []
