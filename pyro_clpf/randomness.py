"""Seeding that leaves the global random state alone."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def derive_seed(*keys: object) -> int:
    """A seed that depends on the keys' text alone, and is the same in every process."""
    digest = hashlib.blake2b("\0".join(map(str, keys)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or one drawn from torch's global stream, so that `pyro.set_rng_seed` governs it."""
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else int(seed)


@contextmanager
def seeded(seed: int | None, device: torch.device | None = None) -> Iterator[None]:
    """Run a block on its own random stream, or on the global one if `seed` is None."""
    if seed is None:
        yield
        return
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(int(seed))
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(int(seed))
        yield
