"""The particle engine: one ``lax.scan`` over gates that moves, weighs and resamples all rays together.

Blind, it is the bootstrap filter of Li et al. (2017), Table 1, with the density of the residual as the weight.
Steered by `statespace.lookahead`, it has the same target and needs far fewer particles. A model with
discrete states goes to `statespace.switching`.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from statespace import algebra as al
from statespace.kalman import as_smoothed, gate_marginals
from statespace.lookahead import Lookahead, Steering, look_ahead
from statespace.marginals import mixture_marginal, weighted_marginal
from statespace.model import Gate, Marginals, Model, Params, Rays, State, bind, log_density, measurements
from statespace.regimes import in_regime
from statespace.resampling import SCHEMES, take
from statespace.shocks import normals, seeds_for
from statespace.suitability import check_dynamics
from statespace.switching import Branches, filter_regimes
from statespace.twisting import Steps, Twist, shock_sizes, steer_by


@dataclass(frozen=True, kw_only=True)
class ParticleSettings:
    """How the particle engine runs.

    Parameters
    ----------
    count : int
        Particles for each ray.
    resampling : {"systematic", "multinomial"}
    threshold : float
        Resample when the effective sample size falls below this share of ``count``. 1 means at every gate.
    steered : bool
        Whether smoothing, draws and the likelihood look ahead. That pays greatly where the Kalman smoother is near
        the truth. Turn it off, and raise the count, for a model with a sharp step or a wall that the data press on.
        `bootstrap_filter` never looks ahead.

    Notes
    -----
    A model with discrete states uses only ``count``. Each of its particles carries a Kalman filter, and 32 to 64 do.
    """

    count: int = 256
    resampling: Literal["systematic", "multinomial"] = "systematic"
    threshold: float = 0.5
    steered: bool = True

    def __post_init__(self) -> None:
        if self.count < 1 or self.resampling not in SCHEMES or not 0 <= self.threshold <= 1:
            raise ValueError(f"need count >= 1, resampling in {list(SCHEMES)} and a threshold from 0 to 1: {self}")


class ParticleInfo(NamedTuple):
    """``log_likelihood`` (rays,), whose exponential is unbiased, and the effective sample size (gates, rays)."""

    log_likelihood: Array
    ess: Array


class Cloud(NamedTuple):
    """The particles of one gate, each array (particles, rays). ``ancestors`` picks those that go on to the next."""

    state: State
    weights: Array
    ancestors: Array
    shocks: State  # that led to ``state``


def move(step: Callable[[State], State], steering: Steering | None, white: State) -> tuple[list[Array], Array | float]:
    """Take a step on standard normal numbers. Also returns log(prior / proposal) of the shocks made from them."""
    state, _, log_ratio = _move(step, steering, white, None)
    return state, log_ratio


def _move(
    step: Callable[[State], State], steering: Steering | None, white: State, aim: State | None
) -> tuple[list[Array], list[Array], Array | float]:
    """`move`, which also gives the shocks. The steering acts on ``aim``, or on where the step leads without shocks."""
    like = white[0]
    if steering is None:
        return al.filled(step(white), like), list(white), 0.0
    shocks, log_ratio = steering.shocks(aim or step([jnp.zeros_like(like)] * len(white)), white)
    return al.filled(step(shocks), like), shocks, log_ratio


def _steering(model: Model, params: Params, rays: Rays, twist: Twist | None) -> Lookahead:
    if twist is not None:
        return steer_by(twist, shock_sizes(model, params, rays, twist))
    bound = bind(model, params, rays, relaxed=True)
    check_dynamics(model, bound.gate_at(0), "steered particles")
    return look_ahead(model, bound)


def run_particles(
    model: Model,
    params: Params,
    rays: Rays,
    key: Array,
    settings: ParticleSettings,
    emit: Callable[[Gate, Cloud], Any],
    twist: Twist | None = None,
) -> tuple[Any, ParticleInfo]:
    """Filter, and stack what ``emit`` makes of each gate's weighted particles. A ``twist`` replaces the lookahead."""
    bound = bind(model, params, rays, relaxed=False)
    start, outlooks, steerings = _steering(model, params, rays, twist) if settings.steered else (None, None, None)
    gates, width = rays.phase.shape
    like = jnp.zeros((settings.count, width), rays.phase.dtype)
    shock_key, resampling_key = jax.random.split(key)
    seeds = seeds_for(shock_key, gates, len(model.states))
    even = -math.log(settings.count)
    themselves = jnp.broadcast_to(jnp.arange(settings.count, dtype=jnp.int32)[:, None], like.shape)
    scheme = SCHEMES[settings.resampling]

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (state, shocks, log_weights), (row, outlook, steering, seeds, key) = carry, inputs
        gate = bound.gate(row)

        log_weights += log_density(measurements(model, gate, state))
        promise = al.kept(outlook.log_density(state)) if outlook else None
        log_weights = al.kept(al.total([log_weights, promise]))
        peak = log_weights.max(axis=0)
        weights = jnp.exp(log_weights - peak)
        mass = weights.sum(axis=0)
        weights, evidence = weights / mass, peak + jnp.log(mass)
        ess = 1 / (weights**2).sum(axis=0)

        if settings.threshold == 1:
            ancestors, log_weights = scheme(key, weights), like + even
        else:
            due = ess < settings.threshold * settings.count
            ancestors = jax.lax.cond(
                due.any(), lambda: jnp.where(due, scheme(key, weights), themselves), lambda: themselves
            )
            log_weights = jnp.where(due, even, log_weights - evidence)
        survivors = al.kept([take(entry, ancestors) for entry in state])
        if promise is not None:
            log_weights -= take(promise, ancestors)

        transition = functools.partial(model.transition, gate, survivors)
        *moved, log_ratio = _move(transition, steering, normals(seeds, like), survivors if twist else None)
        return (*moved, log_weights + log_ratio), (emit(gate, Cloud(state, weights, ancestors, shocks)), evidence, ess)

    initial = functools.partial(model.initial, bound.gate_at(0))
    *first, log_ratio = _move(initial, start, normals(seeds[0], like), [like] * len(model.states) if twist else None)
    inputs = (bound.varying, outlooks, steerings, seeds[1:], jax.random.split(resampling_key, gates))
    _, (emitted, evidence, ess) = jax.lax.scan(step, (*first, like + even + log_ratio), inputs)
    return emitted, ParticleInfo(evidence.sum(axis=0), ess)


@functools.partial(jax.jit, static_argnames=("model", "settings"))
def bootstrap_filter(
    model: Model,
    params: Params,
    rays: Rays,
    key: Array,
    settings: ParticleSettings = ParticleSettings(),
    *,
    level: float = 0.9,
) -> tuple[Marginals, ParticleInfo]:
    """Φdp, Kdp and δ at each gate given the gates up to it, from particles moved by the transition alone."""

    def summarise(gate: Gate, cloud: Cloud) -> Marginals:
        quantities = al.filled(model.report(gate, cloud.state), cloud.weights)
        return Marginals(*(weighted_marginal(values, cloud.weights, level) for values in quantities))

    def mix(gate: Gate, kept: Branches) -> Marginals:
        parts = gate_marginals(model, in_regime(model, gate, kept.regime), as_smoothed(kept.belief), level)
        return Marginals(*(mixture_marginal(part, kept.weights, level) for part in parts))

    if model.discrete:
        marginals, *info = filter_regimes(model, bind(model, params, rays, relaxed=True), key, settings.count, mix)
        return marginals, ParticleInfo(*info)
    return run_particles(model, params, rays, key, replace(settings, steered=False), summarise)


@functools.partial(jax.jit, static_argnames=("model", "settings"))
def particle_log_likelihood(
    model: Model, params: Params, rays: Rays, key: Array, settings: ParticleSettings = ParticleSettings()
) -> Array:
    """An estimate of each ray's log density, shape (rays,). Its exponential is unbiased."""
    return twisted_log_likelihood(model, params, rays, key, settings, None)


def twisted_log_likelihood(
    model: Model, params: Params, rays: Rays, key: Array, settings: ParticleSettings, twist: Twist | None
) -> Array:
    """`particle_log_likelihood`, steered by a learned ``twist`` if one is given."""
    if model.discrete:
        return filter_regimes(model, bind(model, params, rays, relaxed=True), key, settings.count, lambda *_: None)[1]
    _, info = run_particles(model, params, rays, key, settings, lambda gate, cloud: None, twist)
    return info.log_likelihood


def record_steps(
    model: Model, params: Params, rays: Rays, key: Array, settings: ParticleSettings, twist: Twist
) -> Steps:
    """Filter under ``twist``, and keep what `fit_twist` needs to improve on it."""

    def keep(gate: Gate, cloud: Cloud) -> tuple[Array, ...]:
        survivors = [take(entry, cloud.ancestors) for entry in cloud.state]
        (density,) = al.filled([log_density(measurements(model, gate, cloud.state))], cloud.weights)
        return *(jnp.stack(list(entries)) for entries in (survivors, cloud.shocks, cloud.state)), density

    (survivors, shocks, states, density), _ = run_particles(model, params, rays, key, settings, keep, twist)
    before = jnp.concatenate([jnp.zeros_like(survivors[:1]), survivors[:-1]])
    return Steps(before, shocks, states, shock_sizes(model, params, rays, twist)[:-1, :, None], density)
