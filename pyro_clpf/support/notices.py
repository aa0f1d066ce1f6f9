"""Warnings that point at the user's line."""

from __future__ import annotations

import sys
import traceback
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first caller outside this package, Pyro and torch."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    inner = ("pyro_clpf.", "pyro.", "torch.", "contextlib")
    level = next((k for k, name in enumerate(modules, 1) if not name.startswith(inner)), 1)
    warnings.warn(message, category, stacklevel=level)
