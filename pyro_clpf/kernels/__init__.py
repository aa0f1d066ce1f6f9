"""Compiled loops on raw buffers. Each has a plain version in torch, which is the reference."""

from .library import available, disabled, serves, serves_without_gradient

__all__ = ["available", "disabled", "serves", "serves_without_gradient"]
