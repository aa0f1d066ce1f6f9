"""Seeding that leaves the global random state, and other threads, alone.

A seeded block owns a generator, and every draw in the package goes through the functions here.
"""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

GLOBAL_STATE = threading.RLock()
"""Held while Pyro's handlers or torch's global generator are in use, since all threads share those."""

_STREAM: ContextVar[tuple[int, dict[torch.device, torch.Generator]] | None] = ContextVar("stream", default=None)


def derive_seed(*keys: object) -> int:
    """A seed that depends on the keys' text alone, and is the same in every process."""
    digest = hashlib.blake2b("\0".join(map(str, keys)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(device: torch.device) -> torch.Generator | None:
    """The current block's generator on a device, or None for torch's global one."""
    stream = _STREAM.get()
    if stream is None or device.type == "meta":
        return None
    seed, generators = stream
    if device not in generators:
        generators[device] = torch.Generator(device).manual_seed(seed)
    return generators[device]


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or one drawn from the current stream, so that `pyro.set_rng_seed` governs it."""
    if seed is not None:
        return int(seed)
    return int(torch.randint(2**62, (), device="cpu", generator=generator(torch.device("cpu"))))


def single_normal(device: torch.device, shape: Any) -> Tensor:
    """Standard normal draws in float32, which take a fifth of the time of float64, and are as good for noise."""
    return torch.randn(shape, dtype=torch.float32, device=device, generator=generator(device))


def normal_like(like: Tensor, shape: Any = None) -> Tensor:
    """Standard normal draws with the dtype and device of `like`, and by default its shape."""
    return single_normal(like.device, like.shape if shape is None else shape).to(like.dtype)


def uniform_like(like: Tensor) -> Tensor:
    """Draws from `[0, 1)`."""
    return torch.rand(like.shape, dtype=like.dtype, device=like.device, generator=generator(like.device))


def gamma_like(concentration: Tensor) -> Tensor:
    """Gamma draws of rate 1."""
    return torch._standard_gamma(concentration.contiguous(), generator=generator(concentration.device))


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Run a block on its own random stream, or on the surrounding one if `seed` is None."""
    token = _STREAM.set(_STREAM.get() if seed is None else (int(seed), {}))
    try:
        yield
    finally:
        _STREAM.reset(token)


@contextmanager
def globally_seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """For a user's code, which draws from torch's global generator: seed it for a block, and then put it back."""
    gpus = [device] if device.type == "cuda" else []
    with GLOBAL_STATE, torch.random.fork_rng(devices=gpus, enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(derive_seed(int(seed), "global"))
            for gpu in gpus:
                with torch.cuda.device(gpu):
                    torch.cuda.manual_seed(derive_seed(int(seed), "global"))
        yield


class OwnInitialisation(TorchFunctionMode):
    """Makes torch's layers take their first weights from the current stream. A mode holds for one thread."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if func in (nn.init.kaiming_uniform_, nn.init.uniform_, Tensor.uniform_) and not kwargs.get("generator"):
            kwargs["generator"] = generator((args[0] if args else kwargs["tensor"]).device)
        return func(*args, **kwargs)
