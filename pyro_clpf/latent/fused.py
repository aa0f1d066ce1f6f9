"""The piecewise posterior's draw as one autograd node, for the built-in networks.

It keeps φ, the states and the GRU's gates, and recomputes the drift's layers on the way back, so its working
set stays in cache. Arrays are `[features, rows]`, which makes every slice of features contiguous. One tape
holds the blocks `[φ_k, z_k, inputs_k, stale_k, 1]` end to end, where `stale` marks the inside of a segment. The
GRU reads block `k`, and the drift reads the same window moved on by the size of φ, which ends in `φ_{k+1}`.
`PosteriorPath.unroll` is the plain version.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from ..networks import STATE_BOUND, constant, feature_major
from .batch import Batch
from .encoders import Encoder, PiecewiseEncoder
from .sde import LatentProcess, NeuralDrift

_silu, _silu_backward = torch.ops.aten.silu.out, torch.ops.aten.silu_backward.grad_input
_sigmoid_backward = torch.ops.aten.sigmoid_backward.grad_input


def can_fuse(process: LatentProcess, encoder: Encoder) -> bool:
    """Whether the draw consists of the built-in networks alone."""
    if type(encoder) is not PiecewiseEncoder or process.diffusion is None or process.diffusion.net is not None:
        return False
    return not encoder.correction or type(process.drift) is NeuralDrift


def _pack(process: Any, encoder: Any) -> tuple[Tensor, ...]:
    """The weights as the tape's windows meet them. The drift is a sum of networks that run side by side."""
    gru, size = encoder.gru, encoder.gru.hidden_size
    hidden, seen = gru.weight_hh.split(size), gru.weight_ih.split(size)
    hidden_bias, seen_bias = gru.bias_hh.split(size), gru.bias_ih.split(size)

    def block(of_phi: Tensor, of_inputs: Tensor, bias: Tensor, of_stale: float = 0.0) -> Tensor:
        return torch.cat([of_phi, of_inputs, F.pad(bias[:, None], (1, 0), value=of_stale)], 1)

    # The update gate is negated, to weigh the candidate, and is shut inside a segment.
    # tanh(x) is 2 sigmoid(2x) - 1, which is several times faster.
    gates = [
        block(hidden[0], seen[0], hidden_bias[0] + seen_bias[0]),
        -block(hidden[1], seen[1], hidden_bias[1] + seen_bias[1], 1e6),
        2 * block(torch.zeros_like(hidden[2]), seen[2], seen_bias[2]),
        2 * block(hidden[2], torch.zeros_like(seen[2]), hidden_bias[2]),
    ]

    def window(weight: Tensor, bias: Tensor) -> Tensor:
        if weight.shape[1] < gru.input_size + size:  # the prior sees the state and the setting alone
            setting = F.pad(weight[:, process.dim :], (gru.input_size - weight.shape[1], size))
            weight = torch.cat([weight[:, : process.dim], setting], 1)
        return torch.cat([weight[:, :-size], F.pad(bias[:, None], (1, 0)), weight[:, -size:]], 1)

    nets: list[tuple[Any, Any]] = [(encoder.net, 1.0)]
    if encoder.correction:
        nets = [(encoder.net, process.diffusion.log_scale.exp()[:, None]), (process.drift.net, 1.0)]
    second = [net.layers[1] for net, _ in nets]
    linear: Any = sum(scale * window(net.shortcut.weight, net.output.bias) for net, scale in nets)
    return (
        torch.cat(gates),
        torch.cat([*(window(net.layers[0].weight, net.layers[0].bias) for net, _ in nets), linear]),
        torch.cat(
            [
                torch.block_diag(*(layer.weight for layer in second)),
                torch.cat([layer.bias for layer in second])[:, None],
            ],
            1,
        ),
        torch.cat([scale * net.output.weight for net, scale in nets], 1),
    )


class _Layers:
    """The drift's networks at one step, evaluated into buffers that every step reuses."""

    def __init__(self, w_first: Tensor, w_second: Tensor, w_out: Tensor, rows: int) -> None:
        self.w_first, self.w_second, self.w_out = w_first, w_second, w_out
        self.first = w_first.new_empty(len(w_first), rows)
        self.pre1, self.linear = self.first.split([len(w_second), len(w_out)])
        self.act1_and_one = w_first.new_ones(len(w_second) + 1, rows)  # the row of ones meets the bias
        self.act1 = self.act1_and_one[:-1]
        self.pre2, self.act2 = w_first.new_empty(2, len(w_second), rows)

    def run(self, window: Tensor) -> None:
        torch.mm(self.w_first, window, out=self.first)
        _silu(self.pre1, out=self.act1)
        torch.mm(self.w_second, self.act1_and_one, out=self.pre2)
        _silu(self.pre2, out=self.act2)


def _views(tape: Tensor, size: int) -> tuple[tuple[Tensor, ...], ...]:
    """The GRU's blocks, the drift's windows and every φ."""
    blocks = tape[:-1]
    windows = tape.flatten(0, 1)[size : size + len(blocks) * tape.shape[1]].view_as(blocks)
    return blocks.unbind(), windows.unbind(), tape[:, :size].unbind()


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, keep: bool, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        first, phi, inputs, shocks, lengths, stale, w_gates, w_first, w_second, w_out = arguments
        (steps, dim, rows), size = shocks.shape, len(phi)
        tape = phi.new_empty(steps + 1, w_gates.shape[1], rows)
        tape[0, :size], tape[:-1, -2:-1], tape[:, -1] = phi, stale, 1.0
        used = inputs.shape[2:].numel()
        tape[:-1, size + dim : -2, :used].unflatten(-1, inputs.shape[2:]).copy_(inputs)
        tape[:-1, size + dim : -2, used:] = 0.0
        states, drifts, minus_one = torch.cat([first[None], shocks]), torch.empty_like(shocks), phi.new_full((), -1)
        with torch.inference_mode():  # spares each small call its bookkeeping
            blocks, windows, phis = _views(tape, size)
            z, seen = states.unbind(), tape[:, size : size + dim].unbind()
            net, ctx.gates = _Layers(w_first, w_second, w_out, rows), []
            for k, (drift, length) in enumerate(zip(drifts, lengths, strict=True)):
                torch.clamp(z[k], -STATE_BOUND, STATE_BOUND, out=seen[k])
                reset, update, candidate, recalled = parts = torch.mm(w_gates, blocks[k]).chunk(4)
                candidate.addcmul_(reset.sigmoid_(), recalled).sigmoid_()
                update.sigmoid_()
                torch.lerp(phis[k], torch.add(minus_one, candidate, alpha=2), update, out=phis[k + 1])
                net.run(windows[k])
                torch.addmm(net.linear, w_out, net.act2, out=drift)
                z[k + 1].addcmul_(drift, length).add_(z[k])
                if keep:
                    ctx.gates.append(parts)
        ctx.save_for_backward(tape, lengths, w_gates, w_first, w_second, w_out)
        ctx.input_shape = inputs.shape
        return states, drifts

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_states: Tensor, d_drifts: Tensor) -> tuple[Tensor | None, ...]:
        tape, lengths, w_gates, w_first, w_second, w_out = ctx.saved_tensors
        (steps, dim, rows), size = d_drifts.shape, len(w_gates) // 4
        net = _Layers(w_first, w_second, w_out, rows)
        d = _Layers(torch.zeros_like(w_first), torch.zeros_like(w_second), torch.zeros_like(w_out), rows)
        blocks, windows, phis = _views(tape, size)
        inside = (tape[:-1, size : size + dim].abs() < STATE_BOUND).to(tape.dtype).unbind()
        d_states = d_states.clone(memory_format=torch.contiguous_format)
        d_z, d_drift, lengths = d_states.unbind(), d_drifts.contiguous().unbind(), lengths.unbind()
        d_inputs = tape.new_empty(steps, ctx.input_shape[1], rows) if ctx.needs_input_grad[3] else None
        # Gradients of the tape are needed for φ and the state, and for the inputs only if they are learned.
        seen = dim + (0 if d_inputs is None else d_inputs.shape[1])
        # The candidate's factor 2 is left out of the loop, and enters through the weights.
        factor = constant([[gate] for gate in (2, 1, 2, 2) for _ in range(size)], tape)
        gates_t = (factor * w_gates[:, : size + seen]).T.contiguous()
        first_t = torch.cat([w_first[:, -size:], w_first[:, :seen]], 1).T.contiguous()
        second_t, out_t = w_second[:, :-1].T.contiguous(), w_out.T.contiguous()
        act1_t, act2_t = net.act1_and_one.T, net.act2.T
        d_seen, d_gates = tape.new_zeros(size + seen, rows), tape.new_empty(4 * size, rows)
        d_phi, d_state, d_input = d_seen.split([size, dim, seen - dim])
        d_reset, d_update, d_candidate, d_recalled = d_gates.chunk(4)
        d_w_gates, d_w_first = (w.new_zeros(w.T.shape) for w in (w_gates, w_first))
        d_gates_t, d_first_t, d_others = d_gates.T, d.first.T, d_seen[size:]
        with torch.inference_mode():
            for k in reversed(range(steps)):
                net.run(windows[k])
                torch.addcmul(d_drift[k], d_z[k + 1], lengths[k], out=d.linear)
                d.w_out.addmm_(d.linear, act2_t)
                torch.mm(out_t, d.linear, out=d.act2)
                _silu_backward(d.act2, net.pre2, grad_input=d.pre2)
                d.w_second.addmm_(d.pre2, act1_t)
                torch.mm(second_t, d.pre2, out=d.act2)
                _silu_backward(d.act2, net.pre1, grad_input=d.pre1)
                d_w_first.addmm_(windows[k], d_first_t)
                d_others.zero_()
                d_seen.addmm_(first_t, d.first)

                reset, update, candidate, recalled = ctx.gates[k]
                d_phi.sub_(torch.mul(d_phi, update, out=d_candidate))
                torch.sub(phis[k + 1], phis[k], out=d_update).mul_(d_phi)
                _sigmoid_backward(d_candidate, candidate, grad_input=d_candidate)
                torch.mul(d_candidate, reset, out=d_recalled)
                _sigmoid_backward(torch.mul(d_candidate, recalled, out=d_reset), reset, grad_input=d_reset)
                d_w_gates.addmm_(blocks[k], d_gates_t)
                d_seen.addmm_(gates_t, d_gates)
                d_z[k].addcmul_(d_state, inside[k]).add_(d_z[k + 1])
                if d_inputs is not None:
                    d_inputs[k] = d_input
        d_inputs = None if d_inputs is None else d_inputs[..., : ctx.input_shape[2:].numel()].view(ctx.input_shape)
        d_weights = factor * d_w_gates.T, d_w_first.T, d.w_second, d.w_out
        return None, d_states[0], d_phi, d_inputs, d_states[1:], None, None, *d_weights


def fused_draw(process: Any, encoder: Any, first: Tensor, phi: Tensor, batch: Batch, noise: Tensor) -> list[Tensor]:
    """States `[..., B, L + 1, M]` and posterior drifts `[..., B, L, M]` from `noise` `[..., B, L, M]`."""
    shape = noise.shape[:-2]

    def columns(per_step: Tensor) -> Tensor:  # [..., B, L, F] to [L, F, ..., B], without a copy
        return per_step.expand(*shape, -1, -1).movedim((-2, -1), (0, 1))

    def aligned(array: Tensor) -> Tensor:  # products are up to twice as fast on rows that fill cache lines
        return F.pad(array, (0, -shape.numel() % 16)).contiguous()

    per_step = noise, batch.steps.unsqueeze(-1), (~batch.fresh).unsqueeze(-1)
    noise, lengths, stale = (aligned(columns(array).flatten(2)) for array in per_step)
    outputs = _Draw.apply(
        torch.is_grad_enabled(),
        *(aligned(start.expand(*shape, -1).flatten(0, -2).T) for start in (first, phi)),
        columns(encoder.step_inputs(batch)),
        process.diffusion.log_scale.exp()[:, None] * (lengths.sqrt() * noise),
        lengths,
        stale,
        *_pack(process, encoder),
    )
    return [
        feature_major(output[..., : shape.numel()].unflatten(-1, shape).movedim((0, 1), (-2, -1))) for output in outputs
    ]
