"""Latent paths and the base process at query times, without changing either at other times.

The solver grid never depends on the queries: past the last observation it runs on in whole steps, and a time
inside a step is filled with a Brownian bridge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..clpf import CLPF
from ..latent.batch import Batch, take
from ..networks import join
from ..observation import kalman


@dataclass(frozen=True)
class Track:
    """Equally weighted latent paths.

    Attributes:
        nodes: `[S, B, L + 1, M]`.
        elapsed: The nodes' times since the start, `[B, L + 1]`, on the host. Padding repeats a time.
        steps: The length of each step for the latent SDE, `[B, L]`.
        starts: `[B]`, on the host.
        static: Covariates and context, `[B, *]`.
    """

    nodes: Tensor
    elapsed: np.ndarray
    steps: Tensor
    starts: np.ndarray
    static: Tensor

    @classmethod
    def on_grid(cls, nodes: Tensor, batch: Batch) -> Track:
        """Paths on a batch's grid, whose padding is made to repeat the last state."""
        index = torch.minimum(torch.arange(nodes.shape[-2], device=nodes.device), batch.index[:, -1:])
        return cls(take(nodes, index), batch.grid.elapsed, batch.steps, batch.grid.starts, batch.static)

    @classmethod
    def at(cls, state: Tensor, elapsed: np.ndarray, starts: np.ndarray, static: Tensor) -> Track:
        """Paths of one node: the states `[S, B, M]` at `elapsed` `[B]`."""
        return cls(state.unsqueeze(-2), elapsed[:, None], state.new_zeros(len(starts), 0), starts, static)

    def setting(self, clpf: CLPF, elapsed: np.ndarray) -> Tensor:
        """The setting at `elapsed` `[B, n]`."""
        return join(
            self.nodes.new_tensor(clpf.config.timing.features(elapsed, self.starts)),
            self.static.unsqueeze(-2),
        )

    def extended(self, clpf: CLPF, count: int) -> Track:
        """The paths after `count` more steps of the prior. The posterior drift has no place there."""
        timing = clpf.config.timing
        elapsed = self.elapsed[:, -1:] + timing.max_step * np.arange(count + 1)
        length, states = self.nodes.new_tensor(timing.max_step / timing.unit), [self.nodes[..., -1, :]]
        for setting in self.setting(clpf, elapsed[:, :-1]).unbind(-2):
            states.append(clpf.process.step(states[-1], setting, length, torch.randn_like(states[-1])))
        return Track(
            torch.cat([self.nodes[..., :-1, :], torch.stack(states, -2)], -2),
            np.concatenate([self.elapsed[:, :-1], elapsed], 1),
            torch.cat([self.steps, length.expand(len(self.steps), count)], 1),
            self.starts,
            self.static,
        )

    def locate(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step that each time lies in, and the share of it that has passed. Earlier times get the start."""
        step = np.stack(
            [np.searchsorted(own, times, "right") for own, times in zip(self.elapsed, elapsed, strict=True)]
        )
        step = (step - 1).clip(0, self.elapsed.shape[1] - 2)
        left, right = (np.take_along_axis(self.elapsed, step + k, 1) for k in (0, 1))
        return step, ((elapsed - left) / np.where(right > left, right - left, 1.0)).clip(0, 1)

    def states_at(self, clpf: CLPF, elapsed: np.ndarray) -> Tensor:
        """The state at the sorted times `elapsed` `[B, Q]`: `[S, B, Q, M]`."""
        step, share = self.locate(elapsed)
        index, passed = (
            torch.as_tensor(step, device=self.nodes.device),
            self.nodes.new_tensor(share)[..., None],
        )
        left = take(self.nodes, index)
        states = torch.lerp(left, take(self.nodes, index + 1), passed)
        if clpf.process.diffusion is None:
            return states
        # A standard bridge is (1 - s) W(s / (1 - s)), and queries in one step share its W.
        clock = share / np.maximum(1 - share, 1e-300) * (share < 1)
        first = np.diff(step, prepend=-1) != 0
        lengths = np.where(first, clock, np.diff(clock, prepend=0.0)).clip(min=0)
        shocks = torch.randn_like(states).double() * torch.as_tensor(np.sqrt(lengths), device=states.device)[..., None]
        walk = torch.nn.functional.pad(shocks.cumsum(-2), (0, 0, 1, 0))
        begins = torch.as_tensor(np.maximum.accumulate(first * np.arange(step.shape[1]), 1), device=states.device)
        bridge = (1 - passed) * (walk[..., 1:, :] - take(walk, begins)).to(states.dtype)
        diffusion = clpf.process.diffusion(left, self.setting(clpf, np.take_along_axis(self.elapsed, step, 1)))
        return states + diffusion * self.steps.gather(1, index).sqrt()[..., None] * bridge

    def ticks_between(self, clpf: CLPF, elapsed: np.ndarray) -> Tensor:
        """The clock's advance from the first node to each of the sorted times in turn, `[S, B, n, clocks]`."""
        settings = self.setting(clpf, self.elapsed)
        speeds = clpf.decoder.speed(self.nodes[..., 1:, :], (settings[:, :-1] + settings[:, 1:]) / 2).double()
        advance = speeds * speeds.new_tensor(np.diff(self.elapsed) / clpf.config.timing.unit)[..., None]
        step, share = self.locate(elapsed)
        index = torch.as_tensor(step, device=speeds.device)
        clock = take(advance.cumsum(-2), index) - take(advance, index) * speeds.new_tensor(1 - share)[..., None]
        return clock.diff(dim=-2, prepend=torch.zeros_like(clock[..., :1, :])).clamp(min=0)


def draw_values(
    clpf: CLPF,
    track: Track,
    elapsed: np.ndarray,
    batch: Batch | None = None,
    first: Tensor | None = None,
) -> Tensor:
    """Standardised measurements `[S, B, Q, D]` at the sorted times `elapsed`.

    The base is conditioned on the observations in `batch`, or starts from the state `first` at the first node.
    """
    decoder, device = clpf.decoder, track.nodes.device
    if batch is None:
        first, centred = kalman.simulate(decoder.base, track.ticks_between(clpf, elapsed), first)
    else:
        features = decoder.features(take(track.nodes, batch.index), batch.setting(batch.row_time))
        seen = decoder.flow.to_base(batch.values, features)[0]
        merged = np.concatenate([np.take_along_axis(track.elapsed, batch.grid.index, 1), elapsed], 1)
        order = np.argsort(merged, 1, kind="stable")
        values, observed = (
            take(
                torch.nn.functional.pad(rows, (0, 0, 0, elapsed.shape[1])),
                torch.as_tensor(order, device=device),
            )
            for rows in (seen, batch.observed)
        )
        ticks = track.ticks_between(clpf, np.take_along_axis(merged, order, 1))
        first, centred = kalman.smooth_draw(decoder.base, ticks, values.double(), observed)
        centred = take(centred, torch.as_tensor(np.argsort(order, 1)[:, seen.shape[-2] :], device=device))
    if (elapsed < 0).any():  # before the start, the state is held and the base runs backwards
        count = int((elapsed < 0).sum(1).max())
        back = np.diff(-elapsed[:, count - 1 :: -1].clip(max=0), prepend=0.0) / clpf.config.timing.unit
        speed = decoder.speed(track.nodes[..., :1, :], track.setting(clpf, track.elapsed[:, :1])).double()
        mirrored = (first.movedim(0, -1) * decoder.base.reversal()).movedim(-1, 0)
        earlier = kalman.simulate(decoder.base, speed * speed.new_tensor(back)[..., None], mirrored)[1].flip(-2)
        before = torch.as_tensor(elapsed[:, :count, None] < 0, device=device)
        centred[..., :count, :] = torch.where(before, earlier, centred[..., :count, :])
    features = decoder.features(track.states_at(clpf, elapsed), track.setting(clpf, elapsed))
    return decoder.flow.from_base(kalman.measure(decoder.base, centred), features)


def fill(
    clpf: CLPF,
    track: Track,
    times: np.ndarray,
    batch: Batch | None = None,
    first: Tensor | None = None,
    latent: bool = False,
) -> Tensor:
    """Standardised measurements, or latent states, at `times` `[B, Q]` in any order."""
    order = np.argsort(times, 1, kind="stable")
    elapsed = np.take_along_axis(times, order, 1) - track.starts[:, None]
    beyond = (elapsed[:, -1] - track.elapsed[:, -1]).max() / clpf.max_step
    track = track.extended(clpf, max(1, int(np.ceil(beyond))))
    drawn = track.states_at(clpf, elapsed) if latent else draw_values(clpf, track, elapsed, batch, first)
    return take(drawn, torch.as_tensor(np.argsort(order, 1), device=drawn.device))
