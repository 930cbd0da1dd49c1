"""The particle engine for a model with discrete states: a Rao-Blackwellised filter, and draws of the regime's path.

A particle is a history of regimes with the Kalman filter of the continuous states that goes with it. At each gate
every particle branches into every regime, and the branches are thinned without duplicates (Fearnhead and Clifford
2003). With as many particles as histories, nothing is thinned and the filter is exact. Paths are then drawn backwards
with an information filter (Lindsten, Bunch, Särkkä, Schön and Godsill 2016), so they stay varied along the whole ray.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from statespace import algebra as al
from statespace.kalman import Belief, assimilate, first_belief, next_belief
from statespace.lookahead import Outlook, no_outlook, step_back
from statespace.model import Bound, Gate, Model, log_density
from statespace.regimes import every_regime, in_regime, start_probabilities, switch_probabilities
from statespace.resampling import pick, take, thinned
from statespace.suitability import check_linearisable


class Branches(NamedTuple):
    """The particles kept at one gate, each array (particles, rays). ``belief`` has seen that gate's measurements."""

    regime: Array
    weights: Array
    belief: Belief


def filter_regimes(
    model: Model, bound: Bound, key: Array, count: int, emit: Callable[[Gate, Branches], Any]
) -> tuple[Any, Array, Array]:
    """What ``emit`` makes of each gate's particles; each ray's log-likelihood; and the effective sample size.

    The sample size is the number of equal particles that would be as precise. It is ``count`` while none is lost.
    """
    gates, width = bound.varying["phase"].shape
    regimes = every_regime(model, width)
    branched = jnp.tile(regimes, (count, 1))  # branch i grows from particle i // len(regimes)
    first = in_regime(model, bound.gate_at(0), branched)
    check_linearisable(model, first)

    def step(carry: tuple[Array, Belief], inputs: Any) -> tuple[tuple[Array, Belief], Any]:
        (prior, belief), (row, key) = carry, inputs
        gate = bound.gate(row)
        measured, belief = assimilate(model, in_regime(model, gate, branched), belief)
        log_weights = al.kept(jnp.log(prior) + log_density(measured))
        evidence = logsumexp(log_weights, axis=0)
        weights = jnp.exp(log_weights - evidence)
        chosen, kept_weights, added_variance = thinned(key, weights, count)
        kept = Branches(chosen % len(regimes), kept_weights, al.kept(jax.tree.map(lambda x: take(x, chosen), belief)))

        ahead = next_belief(model, in_regime(model, gate, kept.regime), kept.belief)
        switch = jnp.take_along_axis(switch_probabilities(model, gate), kept.regime[:, None], axis=0)
        prior = (kept.weights[:, None] * switch).reshape(branched.shape)
        ahead = jax.tree.map(lambda x: jnp.repeat(x, len(regimes), axis=0), ahead)
        return (prior, ahead), (emit(gate, kept), evidence, 1 / jnp.maximum(added_variance, 1 / count))

    prior = jnp.zeros_like(first.phase).at[: len(regimes)].set(start_probabilities(model, bound.gate_at(0)))
    inputs = (bound.varying, jax.random.split(key, gates))
    emitted, evidence, ess = jax.lax.scan(step, (prior, first_belief(model, first)), inputs)[1]
    return emitted, evidence.sum(axis=0), ess


def _log_agreement(ahead: Belief, outlook: Outlook) -> Array:
    """The log density of the measurements to come, up to a constant, for a state that is distributed as ``ahead``."""
    axes = al.transpose(al.kept(al.square_root(al.unpack(ahead.triangle))))
    information = al.unpack(outlook.triangle)
    offset = list(map(al.minus, ahead.mean, outlook.centre))
    pull = al.apply(axes, al.kept(list(map(al.minus, outlook.score, al.apply(information, offset)))))
    seen = al.sandwich(axes, information)
    factor = al.kept(al.cholesky(al.symmetric(len(axes), lambda i, j: al.total([seen[i][j], 1 if i == j else None]))))
    push = al.solve_lower(factor, pull)
    narrowing = sum(jnp.log(row[i]) for i, row in enumerate(factor))
    return outlook.log_density(ahead.mean) + 0.5 * al.dot(push, push) + narrowing


def draw_paths(model: Model, bound: Bound, key: Array, count: int, paths: int) -> tuple[Array, Array, Array]:
    """Posterior draws of the regime, (gates, paths, rays), and the filter's log-likelihood and sample size."""
    filter_key, path_key = jax.random.split(key)
    history, log_likelihood, ess = filter_regimes(model, bound, filter_key, count, lambda gate, kept: kept)
    gates, width = bound.varying["phase"].shape

    def step(carry: tuple[Array, Outlook], inputs: Any) -> tuple[tuple[Array, Outlook], Array]:
        (later, outlook), (row, kept, key, is_last) = carry, inputs
        gate = bound.gate(row)
        # Arrays here are (particles, paths, rays).
        ahead = al.kept(next_belief(model, in_regime(model, gate, kept.regime), kept.belief))
        agreement = _log_agreement(jax.tree.map(lambda x: x[:, None], ahead), outlook)
        switch = jnp.take_along_axis(switch_probabilities(model, gate), kept.regime[:, None], axis=0)
        switch = jnp.where(is_last, 1, jnp.take_along_axis(switch, later[None], axis=1))
        log_weights = jnp.log(kept.weights[:, None] * switch) + jnp.nan_to_num(agreement, nan=-jnp.inf)
        chosen = pick(key, al.kept(log_weights))
        regime, centre = take(kept.regime, chosen), [take(entry, chosen) for entry in kept.belief.mean]
        return (regime, step_back(model, in_regime(model, gate, regime), al.kept(centre), outlook)[0]), regime

    like = jnp.zeros((paths, width), bound.varying["phase"].dtype)
    inputs = (bound.varying, history, jax.random.split(path_key, gates), jnp.arange(gates) == gates - 1)
    start = (jnp.zeros(like.shape, jnp.int32), no_outlook(model, like))
    return jax.lax.scan(step, start, inputs, reverse=True)[1], log_likelihood, ess
