"""The speed baseline's own work as a JAX scan in which each step is checkpointed."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable


def solver() -> Callable[[], object]:
    """A forward and backward pass, compiled on its first call. JAX takes a thread for each core that it may use."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    import jax
    import jax.numpy as jnp

    def network(layers, inputs):
        for k, (weight, bias) in enumerate(layers):
            inputs = (jax.nn.silu(inputs) if k else inputs) @ weight + bias
        return inputs

    def loss(weights, key):
        (guide, prior, noise), length = weights, 30 / 160

        @jax.checkpoint
        def step(state, given):
            time, shock = given
            inputs = jnp.concatenate([state, jnp.full((300, 1), time)], 1)
            drift = network(guide, inputs)
            excess = (drift - network(prior, inputs)) / noise
            state = state + drift * length + noise * shock * length**0.5
            return state, state.sum() + (excess**2).sum() * length / 2

        given = jnp.arange(160) * length, jax.random.normal(key, (160, 300, 2))
        return jax.lax.scan(step, jnp.zeros((300, 2)), given)[1].sum()

    key = jax.random.key(0)
    layers = [(0.1 * jax.random.normal(key, pair), jnp.zeros(pair[1])) for pair in itertools.pairwise((3, 32, 32, 2))]
    weights, gradient = (layers, layers[:], jnp.full(2, 0.5)), jax.jit(jax.grad(loss))
    jax.block_until_ready(gradient(weights, key))  # its threads start here, and keep the one core
    os.sched_setaffinity(0, cores)
    return lambda: jax.block_until_ready(gradient(weights, key))
