"""Rays drawn from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace import algebra as al
from statespace.model import Model, Params, Quantities, Rays, bind
from statespace.particle import move
from statespace.shocks import normals, seeds_for


@functools.partial(jax.jit, static_argnames="model")
def simulate(model: Model, params: Params, like: Rays, key: Array) -> tuple[Rays, Quantities]:
    """New rays with the shape, gaps and covariates of ``like``, and the true Φdp, Kdp and δ behind them."""
    bound = bind(model, params, like, relaxed=False)
    row_like = jnp.zeros_like(like.phase[0])
    shock_key, noise_key = jax.random.split(key)
    seeds = seeds_for(shock_key, len(like.phase), len(model.states))

    def step(state: list[Array], inputs: Any) -> tuple[list[Array], tuple[Array, Quantities]]:
        row, seeds, key = inputs
        gate = bound.gate(row)
        phase = jnp.where(gate.seen, model.observe(gate, state).sample(key), jnp.nan)
        moved, _ = move(functools.partial(model.transition, gate, state), None, normals(seeds, row_like))
        return moved, (phase, Quantities(*al.filled(model.report(gate, state), row_like)))

    state, _ = move(functools.partial(model.initial, bound.gate_at(0)), None, normals(seeds[0], row_like))
    phase, truth = jax.lax.scan(step, state, (bound.varying, seeds[1:], jax.random.split(noise_key, len(like.phase))))[
        1
    ]
    return Rays(phase, like.covariates), truth
