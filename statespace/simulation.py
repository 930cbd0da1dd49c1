"""Rays drawn from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace import algebra as al
from statespace.model import Bound, Model, Params, Quantities, Rays, bind, laws
from statespace.noise import shaped_like
from statespace.particle import move
from statespace.regimes import discrete_values, start_probabilities, switch_probabilities
from statespace.resampling import pick
from statespace.shocks import normals, seeds_for


def _with_regimes(model: Model, bound: Bound, key: Array) -> Bound:
    def step(probabilities: Array, inputs: Any) -> tuple[Array, Array]:
        regime = pick(inputs[1], jnp.log(probabilities))
        switch = switch_probabilities(model, bound.gate(inputs[0]))
        return jnp.take_along_axis(switch, regime[None, None], axis=0)[0], regime

    keys = jax.random.split(key, len(bound.varying["phase"]))
    path = jax.lax.scan(step, start_probabilities(model, bound.gate_at(0)), (bound.varying, keys))[1]
    return bound._replace(varying=bound.varying | discrete_values(model, path))


@functools.partial(jax.jit, static_argnames="model")
def simulate(model: Model, params: Params, like: Rays, key: Array) -> tuple[Rays, Quantities]:
    """New rays with the shape, gaps and covariates of ``like``, and the true Φdp, Kdp and δ behind them.

    Covariates that the model also observes are drawn anew.
    """
    bound = bind(model, params, like, relaxed=False)
    row_like = jnp.zeros_like(like.phase[0])
    shock_key, noise_key = jax.random.split(key)
    seeds = seeds_for(shock_key, len(like.phase), len(model.states))
    if model.discrete:
        bound = _with_regimes(model, bound, jax.random.fold_in(shock_key, len(like.phase)))

    def step(state: list[Array], inputs: Any) -> tuple[list[Array], tuple[dict[str, Array], Quantities]]:
        row, seeds, key = inputs
        gate, measured = bound.gate(row), {}
        found = laws(model, gate, state)
        keys = jax.random.split(jax.random.fold_in(key, len(found) + 1), len(found))
        for index, (name, law) in enumerate(found.items()):
            # A further measurement need not depend on the state, so its law may be a scalar's.
            measured[name] = shaped_like(law, row_like).sample(keys[index]) if index else law.sample(key)
        moved, _ = move(functools.partial(model.transition, gate, state), None, normals(seeds, row_like))
        return moved, (measured, Quantities(*al.filled(model.report(gate, state), row_like)))

    state, _ = move(functools.partial(model.initial, bound.gate_at(0)), None, normals(seeds[0], row_like))
    inputs = (bound.varying, seeds[1:], jax.random.split(noise_key, len(like.phase)))
    measured, truth = jax.lax.scan(step, state, inputs)[1]
    phase = jnp.where(bound.varying["seen"], measured.pop("phase"), jnp.nan)
    return Rays(phase, {**like.covariates, **measured}), truth
