"""The small networks that every part is built from."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

STATE_BOUND = 12.0
"""Networks see the latent state clamped to this size, so no drift can make a path grow exponentially."""

_CHUNK_VALUES = 196_608


def join(*parts: Tensor) -> Tensor:
    """Concatenate along the last axis, broadcasting the others."""
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    # In memory the features come first, which is faster to write and is the layout that `MLP` works in.
    return torch.cat([part.expand(*shape, -1).movedim(-1, 0) for part in parts]).movedim(0, -1)


def constant(values: Any, like: Tensor) -> Tensor:
    """Host numbers in the dtype and on the device of `like`. Unlike `new_tensor`, it makes no GPU wait."""
    return torch.as_tensor(values, dtype=like.dtype, device="cpu").to(like.device, non_blocking=True)


def feature_major(values: Tensor) -> Tensor:
    """The same values with the last axis first in memory. Arithmetic over a short innermost axis is slow."""
    return values.movedim(-1, 0).contiguous().movedim(0, -1)


def bounded(state: Tensor) -> Tensor:
    """The latent state as networks see it."""
    return F.hardtanh(state, -STATE_BOUND, STATE_BOUND)


def soft_clamp(value: Tensor, bound: float) -> Tensor:
    """A smooth map onto `(-bound, bound)` that is the identity near zero."""
    return value * torch.rsqrt(1 + (value / bound).square())


class MLP(nn.Module):
    """A SiLU network, optionally with a linear shortcut, whose output starts `gain` times smaller."""

    def __init__(
        self, inputs: int, hidden: Sequence[int], outputs: int, *, gain: float = 1.0, shortcut: bool = False
    ) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in itertools.pairwise([inputs, *hidden]))
        self.output = nn.Linear(hidden[-1], outputs)
        self.shortcut = nn.Linear(inputs, outputs, bias=False) if shortcut else None
        self._chunk_rows = max(1024, _CHUNK_VALUES // max(hidden) // 16 * 16) + 16  # a power of two aliases in cache
        with torch.no_grad():
            for layer in self.layers:
                layer.weight.mul_(2.0)  # torch's default shrinks the signal at every SiLU layer
            self.output.weight.mul_(gain)
            self.output.bias.zero_()
            if self.shortcut is not None:
                self.shortcut.weight.mul_(gain)

    @property
    def layers(self) -> list[nn.Linear]:
        """The hidden layers."""
        return list(self.hidden)  # type: ignore[arg-type]

    def forward(self, inputs: Tensor) -> Tensor:
        # Products with few features run several times faster on `[features, rows]` than on its transpose.
        columns = inputs.movedim(-1, 0).reshape(inputs.shape[-1], -1).contiguous()
        if columns.device.type == "cpu" and columns.shape[1] > 2 * self._chunk_rows:
            # The activations of one chunk stay in the CPU's cache.
            outputs = torch.cat([self._columns(chunk) for chunk in columns.split(self._chunk_rows, 1)], 1)
        else:
            outputs = self._columns(columns)
        if self.shortcut is not None:
            outputs = torch.addmm(outputs, self.shortcut.weight, columns)
        return outputs.unflatten(1, inputs.shape[:-1] or (1,)).movedim(0, -1).view(*inputs.shape[:-1], len(outputs))

    def _columns(self, columns: Tensor) -> Tensor:
        for layer in self.layers:
            columns = F.silu(torch.addmm(layer.bias[:, None], layer.weight, columns))
        return torch.addmm(self.output.bias[:, None], self.output.weight, columns)
