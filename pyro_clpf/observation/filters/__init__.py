"""Kalman filters of the base processes. `kalman` is the interface, with which the joint ones register."""

from . import cycle, factors, kalman

__all__ = ["cycle", "factors", "kalman"]
