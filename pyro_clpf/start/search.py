"""The mode of many small posteriors at once, and draws from them.

A loss maps points `[..., P, D]` to `[..., D]`: `D` independent problems, whose priors are about standard normal.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..support.randomness import normal_like, uniform_like

Loss = Callable[[Tensor], Tensor]
_LONGEST_MOVE, _TOLERANCE = 1.0, 0.02


def _with_gradient(loss: Loss, point: Tensor) -> tuple[Tensor, Tensor]:
    """A point where either is not finite counts as infinitely bad."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = loss(point)
        (gradient,) = torch.autograd.grad(value.sum(), point)
    sound = value.isfinite() & gradient.isfinite().all(-2)
    return torch.where(sound, value.detach(), torch.inf), torch.where(sound.unsqueeze(-2), gradient, 0.0)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.einsum("dpq,...qd->...pd", matrix, vector)


def minimise(loss: Loss, point: Tensor, evaluations: int) -> tuple[Tensor, Tensor]:
    """The best point `[P, D]` and its loss, by BFGS. Each problem backtracks for itself, so all share each call."""
    value, gradient = _with_gradient(loss, point)
    identity = torch.eye(len(point), dtype=point.dtype)
    inverse = identity / (1 + gradient.norm(dim=0))[:, None, None].sqrt()
    reach, calm = torch.ones_like(value), torch.zeros_like(value)
    for _ in range(evaluations):
        move = -_times(inverse, gradient)
        move = move * reach / (move.abs().amax(0) / _LONGEST_MOVE).clamp(min=1) * (calm < 3)
        new_value, new_gradient = _with_gradient(loss, point + move)
        promised = -(move * gradient).sum(0)
        better, change = new_value <= value - 1e-4 * promised, new_gradient - gradient
        curvature = (move * change).sum(0)
        learns = better & (curvature > 1e-8 * move.norm(dim=0) * change.norm(dim=0))
        weight = torch.where(learns, 1 / curvature, 0.0)[:, None, None]
        left = identity - weight * move.T[:, :, None] * change.T[:, None]
        inverse = left @ inverse @ left.mT + weight * move.T[:, :, None] * move.T[:, None]
        calm = torch.where(promised < _TOLERANCE, calm + 1, 0.0)
        point, value = torch.where(better, point + move, point), torch.where(better, new_value, value)
        gradient, reach = torch.where(better, new_gradient, gradient), torch.where(better, 1.0, reach / 3)
        if (calm >= 3).all():
            break
    return point, value


def explore(loss: Loss, mode: Tensor, chains: int, steps: int) -> Tensor:
    """The states `[steps, chains, P, D]` of Langevin chains with a Metropolis test, which start at the mode.

    The curvature there shapes their steps. It would not do as the posterior itself: that of a small variance's
    logarithm is flat to one side, and a wall to the other.
    """
    shifts = 0.02 * torch.eye(len(mode), dtype=mode.dtype)[..., None]
    value, gradient = _with_gradient(loss, mode)
    shifted = torch.cat([_with_gradient(loss, mode + part)[1] for part in shifts.split(chains)])
    hessian = ((shifted - gradient) / 0.02).permute(2, 0, 1)
    curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    root = axes * curvatures.clamp(min=1.0).rsqrt()[:, None]
    point, size, states = mode.expand(chains, -1, -1), torch.full_like(value, 0.6), []
    for _ in range(steps):
        kick = normal_like(point)
        middle = kick - size / 2 * _times(root.mT, gradient)
        proposal = point + size * _times(root, middle)
        new_value, new_gradient = _with_gradient(loss, proposal)
        last = middle - size / 2 * _times(root.mT, new_gradient)
        gain = value - new_value + (kick.square() - last.square()).sum(-2) / 2
        taken = uniform_like(gain).log() < gain
        value = torch.where(taken, new_value, value)
        point, gradient = (torch.where(taken[:, None], *pair) for pair in ((proposal, point), (new_gradient, gradient)))
        size = size * (0.4 * (taken.double().mean(0) - 0.6)).exp()
        states.append(point)
    return torch.stack(states)
