"""Shows a model's weights to Pyro's optimisers, so that each instance trains its own."""

from __future__ import annotations

import uuid
import weakref

import pyro
import torch
from pyro.poutine.runtime import am_i_wrapped, effectful
from torch import nn


@effectful(type="param")
def _local_param(_name: str, value: nn.Parameter, **_: object) -> nn.Parameter:
    return value


def _forget(prefix: str) -> None:
    store = pyro.get_param_store()
    for name in [name for name in store.keys() if name.startswith(prefix)]:
        del store[name]


class Registration:
    """A name in the parameter store that no other model has. A copy gets a new one.

    Under a shared name, Pyro would hand a second model the first one's weights and train those.
    """

    def __init__(self) -> None:
        self.prefix = f"clpf_{uuid.uuid4().hex[:8]}"
        weakref.finalize(self, _RETIRED.append, self.prefix)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Registration, ()

    def register(self, part: str, module: nn.Module) -> None:
        """Emit a `param` site for each trainable weight, if a Pyro handler is listening."""
        if not am_i_wrapped():
            return
        while _RETIRED:
            _forget(_RETIRED.pop())
        store, local = pyro.get_param_store(), pyro.settings.get("module_local_params")
        for own_name, weight in module.named_parameters():
            name = f"{self.prefix}.{part}.{own_name}"
            if not weight.requires_grad:
                continue
            if local:
                weight.unconstrained = weakref.ref(weight)  # type: ignore[attr-defined]
                _local_param(name, weight, name=name)
                continue
            if name in store and store._params[name] is not weight:  # the store was restored from a copy
                with torch.no_grad():
                    weight.copy_(store[name])
                del store[name]
            pyro.param(name, weight)


# Collected models, whose weights leave the store at the next safe moment.
_RETIRED: list[str] = []
