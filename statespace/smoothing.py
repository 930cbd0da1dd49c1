"""Particle smoothing and joint draws of whole rays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace import algebra as al
from statespace.kalman import Smoothed, backward, bind_for_kalman, gate_marginals
from statespace.lookahead import look_ahead
from statespace.marginals import mixture_marginal, weighted_marginal
from statespace.model import Bound, Gate, Marginals, Model, Params, Quantities, Rays, bind
from statespace.particle import Cloud, ParticleInfo, ParticleSettings, move, run_particles
from statespace.regimes import along_paths, discrete_values
from statespace.resampling import multinomial, spread_back, take
from statespace.shocks import normals, seeds_for
from statespace.suitability import check_linearisable
from statespace.switching import draw_paths

_FEWEST_ANCESTORS = 64  # effective particles; a 5% tail needs a few dozen to be seen at all
_PATHS = 32  # of the regime that the smoother averages; they add at most 1/32 to the squared error


def _history(
    model: Model, params: Params, rays: Rays, key: Array, settings: ParticleSettings
) -> tuple[tuple[list[Array], Array, Array], ParticleInfo]:
    def keep(gate: Gate, cloud: Cloud) -> tuple[list[Array], Array, Array]:
        return al.filled(model.report(gate, cloud.state), cloud.weights), cloud.weights, cloud.ancestors

    return run_particles(model, params, rays, key, settings, keep)


def _over_paths(model: Model, bound: Bound, key: Array, count: int, level: float) -> tuple[Marginals, ParticleInfo]:
    paths, *info = draw_paths(model, bound, key, count, _PATHS)
    bound = along_paths(model, bound, paths)
    check_linearisable(model, bound.gate_at(0), reported=True)

    def mix(gate: Gate, state: Smoothed) -> Marginals:
        parts = al.kept(gate_marginals(model, gate, state, level))
        return Marginals(*(mixture_marginal(part, 1 / _PATHS, level) for part in parts))

    return backward(model, bound, mix), ParticleInfo(*info)


@functools.partial(jax.jit, static_argnames=("model", "settings", "count"))
def discrete_draws(
    model: Model, params: Params, rays: Rays, key: Array, count: int, settings: ParticleSettings = ParticleSettings()
) -> dict[str, Array]:
    """``count`` posterior draws of each discrete state, (count, gates, rays). Their shares are its probabilities."""
    if not model.discrete:
        raise ValueError("the model has no discrete state")
    paths, _, _ = draw_paths(model, bind(model, params, rays, relaxed=True), key, settings.count, count)
    return discrete_values(model, paths.swapaxes(0, 1))


@functools.partial(jax.jit, static_argnames=("model", "settings"))
def particle_smoother(
    model: Model,
    params: Params,
    rays: Rays,
    key: Array,
    settings: ParticleSettings = ParticleSettings(),
    *,
    level: float = 0.9,
) -> tuple[Marginals, ParticleInfo]:
    """Φdp, Kdp and δ at each gate given the whole ray, from particles traced back through their ancestors.

    Far back along a ray, few distinct ancestors are left. There the smoother uses the weights of a nearer gate, and
    so conditions on less than the whole ray. With more particles that happens less, and the smoother becomes exact.
    Memory is 20 bytes for each particle, gate and ray, so pass a few rays at a time.

    With discrete states it draws 32 paths of them, and mixes the Kalman smoothers that go with those.
    """
    if model.discrete:
        return _over_paths(model, bind(model, params, rays, relaxed=True), key, settings.count, level)
    history, info = _history(model, params, rays, key, settings)

    def has(weights: Array, ancestors: float) -> Array:
        return (weights**2).sum(axis=0) * ancestors < 1

    def step(traces: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], Marginals]:
        quantities, own, ancestors = inputs
        older, younger = (spread_back(trace, ancestors, settings.count) for trace in traces)
        alive = has(older, _FEWEST_ANCESTORS)
        weights = jnp.where(alive, older, jnp.where(has(younger, _FEWEST_ANCESTORS), younger, own))
        # Start the younger trace once the older one thins, so that it spans some gates by the time it takes over.
        younger = jnp.where(alive & ~has(older, 2 * _FEWEST_ANCESTORS), younger, own)
        return (weights, younger), Marginals(*(weighted_marginal(values, weights, level) for values in quantities))

    # A trace with all weight on one particle counts as too thin, so the last gate uses its own weights.
    beyond_the_end = jnp.zeros_like(history[1][0]).at[0].set(1)
    return jax.lax.scan(step, (beyond_the_end, beyond_the_end), history, reverse=True)[1], info


@functools.partial(jax.jit, static_argnames=("model", "settings"))
def particle_draw(
    model: Model, params: Params, rays: Rays, key: Array, settings: ParticleSettings = ParticleSettings()
) -> Quantities:
    """One joint posterior draw of each ray, (gates, rays): the ancestry of one particle picked at the last gate."""
    filter_key, pick_key = jax.random.split(key)
    if model.discrete:
        bound = bind(model, params, rays, relaxed=True)
        path, _, _ = draw_paths(model, bound, filter_key, settings.count, 1)
        return jax.tree.map(lambda x: x[0], _steered_draws(model, along_paths(model, bound, path), pick_key, 1, None))
    (quantities, weights, ancestors), _ = _history(model, params, rays, filter_key, settings)
    ancestors = ancestors.at[-1].set(multinomial(pick_key, weights[-1]))

    def step(child: Array, inputs: Any) -> tuple[Array, Quantities]:
        values, parents = inputs
        chosen = take(parents, child)
        return chosen, Quantities(*(take(entry, chosen)[0] for entry in values))

    return jax.lax.scan(step, jnp.zeros_like(ancestors[0, :1]), (quantities, ancestors), reverse=True)[1]


@functools.partial(jax.jit, static_argnames=("model", "count"))
def kalman_draws(
    model: Model, params: Params, rays: Rays, key: Array, count: int, streams: Array | None = None
) -> Quantities:
    """Joint posterior draws, (count, gates, rays), exact for a linear Gaussian model.

    The shocks come from the Kalman posterior and drive the model's own transition, so each draw obeys the model.
    ``streams``, uint32 (gates + 1, count, rays), correlates rays: those with equal numbers in a row share that row's
    random numbers. Row 0 is for the first state. Each ray's own distribution stays as it is.
    """
    return _steered_draws(model, bind_for_kalman(model, params, rays), key, count, streams)


def _steered_draws(model: Model, bound: Bound, key: Array, count: int, streams: Array | None) -> Quantities:
    start, _, steerings = look_ahead(model, bound)
    gates, *_, width = bound.varying["phase"].shape
    like = jnp.zeros((count, width), bound.varying["phase"].dtype)
    seeds = seeds_for(key, gates, len(model.states))

    def step(state: list[Array], inputs: Any) -> tuple[list[Array], Quantities]:
        row, steering, seeds, stream = inputs
        gate = bound.gate(row)
        moved, _ = move(functools.partial(model.transition, gate, state), steering, normals(seeds, like, stream))
        return moved, Quantities(*al.filled(model.report(gate, state), like))

    first, later = (None, None) if streams is None else (streams[0], streams[1:])
    state, _ = move(functools.partial(model.initial, bound.gate_at(0)), start, normals(seeds[0], like, first))
    paths = jax.lax.scan(step, state, (bound.varying, steerings, seeds[1:], later))[1]
    return jax.tree.map(lambda values: values.swapaxes(0, 1), paths)
