"""The piecewise posterior's draw as one autograd node, for the built-in networks.

It keeps only φ and the states, and recomputes each step on the way back, so its working set stays in
cache. Arrays are `[features, rows]`, which makes every slice of features contiguous. One tape holds the
blocks `[φ_k, z_k, inputs_k, 1]` end to end: the GRU reads block `k`, and the drift reads the same window
moved on by the size of φ, which is `[z_k, inputs_k, 1, φ_{k+1}]`. `PosteriorPath.unroll` is the plain version.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from ..networks import MLP, STATE_BOUND
from .encoders import Encoder, PiecewiseEncoder
from .sde import LatentProcess, NeuralDrift

aten = torch.ops.aten


def can_fuse(process: LatentProcess, encoder: Encoder) -> bool:
    """Whether the draw consists of the built-in networks alone."""
    if (
        type(encoder) is not PiecewiseEncoder
        or process.diffusion is None
        or process.diffusion.net is not None
    ):
        return False
    return not encoder.correction or (
        type(process.drift) is NeuralDrift
        and process.drift.net.output.weight.shape == encoder.net.output.weight.shape
    )


def _pack(process: Any, encoder: Any) -> tuple[Tensor, ...]:
    """The weights as the tape's windows meet them. The drift is a sum of networks that run side by side."""
    gru, size = encoder.gru, encoder.gru.hidden_size
    hidden, seen = gru.weight_hh.split(size), torch.cat([gru.weight_ih, gru.bias_ih[:, None]], 1).split(size)
    bias = F.pad(gru.bias_hh[:, None], (gru.input_size, 0)).split(size)
    # The update gate is negated, so that it weighs the candidate, and tanh(x) is 2 sigmoid(2x) - 1.
    gates = torch.cat(
        [
            torch.cat([hidden[0], seen[0] + bias[0]], 1),
            -torch.cat([hidden[1], seen[1] + bias[1]], 1),
            2 * torch.cat([torch.zeros_like(hidden[2]), seen[2]], 1),
            2 * torch.cat([hidden[2], bias[2]], 1),
        ]
    )

    def window(weight: Tensor, bias: Tensor) -> Tensor:
        if weight.shape[1] == gru.input_size + size:
            return torch.cat([weight[:, :-size], bias[:, None], weight[:, -size:]], 1)
        state, setting = weight[:, : process.dim], weight[:, process.dim :]  # the prior sees nothing else
        setting = F.pad(setting, (gru.input_size - weight.shape[1], 0))
        return F.pad(torch.cat([state, setting, bias[:, None]], 1), (0, size))

    nets: list[tuple[MLP | Any, Any]] = [(encoder.net, 1.0)]
    if encoder.correction:
        nets = [(encoder.net, process.diffusion.log_scale.exp()[:, None]), (process.drift.net, 1.0)]
    linear: Any = sum(scale * window(net.shortcut.weight, net.output.bias) for net, scale in nets)
    return (
        gates,
        torch.cat([*(window(net.layers[0].weight, net.layers[0].bias) for net, _ in nets), linear]),
        torch.stack([net.layers[1].weight for net, _ in nets]),
        torch.stack([net.layers[1].bias[:, None] for net, _ in nets]),
        torch.cat([scale * net.output.weight for net, scale in nets], 1),
    )


class _Step:
    """One step's networks, evaluated into buffers that every step reuses."""

    def __init__(self, weights: tuple[Tensor, ...], rows: int) -> None:
        self.w_gates, self.w_first, self.w_second, self.b_second, self.w_out = weights
        size, stacked = len(self.w_gates) // 4, (*self.w_second.shape[:2], rows)
        self.gates = self.w_gates.new_empty(4 * size, rows)
        self.reset, self.update, self.candidate, self.recalled = self.gates.split(size)
        self.both_gates, self.minus_one = self.gates[: 2 * size], self.gates.new_full((), -1.0)
        self.first = self.gates.new_empty(len(self.w_first), rows)
        self.pre1, self.linear = self.first[: -len(self.w_out)].view(stacked), self.first[-len(self.w_out) :]
        self.act1, self.pre2, self.act2 = self.gates.new_empty(3, *stacked)
        self.flat_act2 = self.act2.flatten(0, 1)

    def run_gates(self, block: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
        """The GRU's candidate, and its weight, which is zero inside a segment."""
        torch.mm(self.w_gates, block, out=self.gates)
        self.both_gates.sigmoid_()
        self.candidate.addcmul_(self.reset, self.recalled).sigmoid_()
        return torch.add(self.minus_one, self.candidate, alpha=2), self.update * fresh

    def run_layers(self, window: Tensor) -> None:
        torch.mm(self.w_first, window, out=self.first)
        aten.silu.out(self.pre1, out=self.act1)
        torch.baddbmm(self.b_second, self.w_second, self.act1, out=self.pre2)
        aten.silu.out(self.pre2, out=self.act2)


def _views(tape: Tensor, size: int, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """The GRU's blocks, the drift's windows and every φ."""
    return (
        tape[:-1],
        tape.flatten(0, 1)[size : size + steps * tape.shape[1]].view_as(tape[:-1]),
        tape[:, :size],
    )


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        first, phi, inputs, shocks, lengths, fresh, *weights = arguments
        (steps, dim, rows), size = shocks.shape, len(phi)
        tape = phi.new_empty(steps + 1, weights[0].shape[1], rows)
        tape[0, :size], tape[:, -1] = phi, 1.0
        tape[:-1, size + dim : -1].unflatten(-1, inputs.shape[2:]).copy_(inputs)
        states, drifts = torch.cat([first[None], shocks]), torch.empty_like(shocks)
        blocks, windows, phis = (view.unbind() for view in _views(tape, size, steps))
        net, z, seen = _Step(tuple(weights), rows), states.unbind(), tape[:, size : size + dim].unbind()
        for k, (drift, length, is_fresh) in enumerate(zip(drifts, lengths, fresh, strict=True)):
            torch.clamp(z[k], -STATE_BOUND, STATE_BOUND, out=seen[k])
            torch.lerp(phis[k], *net.run_gates(blocks[k], is_fresh), out=phis[k + 1])
            net.run_layers(windows[k])
            torch.addmm(net.linear, net.w_out, net.flat_act2, out=drift)
            z[k + 1].addcmul_(drift, length).add_(z[k])
        ctx.save_for_backward(tape, lengths, fresh, *weights)
        ctx.input_shape = inputs.shape
        return states, drifts

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_states: Tensor, d_drifts: Tensor) -> tuple[Tensor | None, ...]:
        tape, lengths, fresh, *weights = ctx.saved_tensors
        (steps, dim, rows), size = d_drifts.shape, len(weights[0]) // 4
        net, d = _Step(tuple(weights), rows), _Step(tuple(torch.zeros_like(w) for w in weights), rows)
        blocks, windows, phis = (view.unbind() for view in _views(tape, size, steps))
        inside = (tape[:-1, size : size + dim].abs() < STATE_BOUND).to(tape.dtype).unbind()
        d_states = d_states.clone(memory_format=torch.contiguous_format)
        d_z, d_drift, lengths, fresh = (
            d_states.unbind(),
            d_drifts.contiguous().unbind(),
            lengths.unbind(),
            fresh.unbind(),
        )
        d_inputs = tape.new_empty(steps, ctx.input_shape[1], rows) if ctx.needs_input_grad[2] else None
        # Gradients of the tape are needed for φ and the state, and for the inputs only if they are learned.
        seen = dim + (0 if d_inputs is None else d_inputs.shape[1])
        gates_t = net.w_gates[:, : size + seen].T.contiguous()
        first_t = torch.cat([net.w_first[:, -size:], net.w_first[:, :seen]], 1).T.contiguous()
        second_t, out_t, act1_t, act2_t = (
            net.w_second.mT.contiguous(),
            net.w_out.T,
            net.act1.mT,
            net.flat_act2.T,
        )
        d_seen, d_bias = tape.new_empty(size + seen, rows), torch.zeros_like(net.pre2)
        d_old, d_state, d_input = d_seen.split([size, dim, seen - dim])
        d_phi = tape.new_zeros(size, rows)
        for k in reversed(range(steps)):
            net.run_layers(windows[k])
            torch.addcmul(d_drift[k], d_z[k + 1], lengths[k], out=d.linear)
            d.w_out.addmm_(d.linear, act2_t)
            torch.mm(out_t, d.linear, out=d.flat_act2)
            aten.silu_backward.grad_input(d.act2, net.pre2, grad_input=d.pre2)
            d.w_second.baddbmm_(d.pre2, act1_t)
            d_bias.add_(d.pre2)
            torch.bmm(second_t, d.pre2, out=d.act1)
            aten.silu_backward.grad_input(d.act1, net.pre1, grad_input=d.pre1)
            d.w_first.addmm_(d.first, windows[k].T)
            torch.mm(first_t, d.first, out=d_seen)
            d_phi.add_(d_old)

            candidate, weight = net.run_gates(blocks[k], fresh[k])
            torch.mul(candidate.sub_(phis[k]).mul_(d_phi), fresh[k], out=d.update)
            d_candidate = weight.mul_(d_phi)
            torch.sub(d_phi, d_candidate, out=d_old)
            aten.sigmoid_backward.grad_input(
                d_candidate.add_(d_candidate), net.candidate, grad_input=d.candidate
            )
            torch.mul(d.candidate, net.reset, out=d.recalled)
            torch.mul(d.candidate, net.recalled, out=d.reset)
            aten.sigmoid_backward.grad_input(d.both_gates, net.both_gates, grad_input=d.both_gates)
            d.w_gates.addmm_(d.gates, blocks[k].T)
            d_seen.addmm_(gates_t, d.gates)
            d_phi.copy_(d_old)
            d_z[k].addcmul_(d_state, inside[k]).add_(d_z[k + 1])
            if d_inputs is not None:
                d_inputs[k] = d_input
        if d_inputs is not None:
            d_inputs = d_inputs.view(ctx.input_shape)
        d_weights = d.w_gates, d.w_first, d.w_second, d_bias.sum(-1, keepdim=True), d.w_out
        return d_states[0], d_phi, d_inputs, d_states[1:], None, None, *d_weights


def fused_draw(
    process: LatentProcess, encoder: Any, first: Tensor, phi: Tensor, batch: Any, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """States `[..., B, L + 1, M]` and posterior drifts `[..., B, L, M]` from `noise` `[..., B, L, M]`."""
    shape = noise.shape[:-2]

    def columns(per_step: Tensor) -> Tensor:  # [..., B, L, F] to [L, F, ..., B], without a copy
        return per_step.expand(*shape, -1, -1).movedim((-2, -1), (0, 1))

    lengths = batch.steps.unsqueeze(-1)
    shocks = process.diffusion.log_scale.exp() * lengths.sqrt() * noise  # type: ignore[union-attr]
    outputs = _Draw.apply(
        *(start.expand(*shape, -1).flatten(0, -2).T for start in (first, phi)),
        columns(encoder.step_inputs(batch)),
        *(
            columns(x).flatten(2).contiguous()
            for x in (shocks, lengths, batch.fresh.unsqueeze(-1).to(noise.dtype))
        ),
        *_pack(process, encoder),
    )
    states, drifts = (
        output.unflatten(-1, shape).movedim((1, 0), (0, -1)).contiguous().movedim(0, -1) for output in outputs
    )
    return states, drifts
