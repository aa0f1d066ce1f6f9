"""Runs a user's module on its own weights."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyro.nn import PyroModule
from pyro.nn.module import _Context
from torch import nn

from .randomness import GLOBAL_STATE


class _Idle(_Context):
    """A `PyroModule`'s context that never becomes active."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: Any) -> None:
        pass


@contextmanager
def own_parameters(module: Any) -> Iterator[None]:
    """Keep a `PyroModule` from the parameter store, where it would take any other module's value of the same name.

    The model registers the weights under its own names. A module with a `PyroSample` needs its context, and keeps it.
    """
    parts = [part for part in module.modules() if isinstance(part, PyroModule)] if isinstance(module, nn.Module) else []
    if not parts or any(part._pyro_samples for part in parts):
        yield
        return
    with GLOBAL_STATE:
        contexts, idle = [part._pyro_context for part in parts], _Idle()
        try:
            for part in parts:
                vars(part)["_pyro_context"] = idle
            yield
        finally:
            for part, context in zip(parts, contexts, strict=True):
                vars(part)["_pyro_context"] = context
