"""Each gate's measurements against their forecast from the gates before: what fits and their checks rest on.

It comes from the Kalman filter. With discrete states it comes from one Kalman filter for each regime, mixed and
merged after each gate (Blom and Bar-Shalom 1988). That approximation is smooth in the parameters, as a fit needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from statespace import algebra as al
from statespace.kalman import Belief, assimilate, first_belief, kalman_forecasts, next_belief
from statespace.model import Bound, Model, Params, Rays, bind, log_density
from statespace.regimes import every_regime, in_regime, start_probabilities, switch_probabilities
from statespace.suitability import check_linearisable

_LEAST_PROBABILITY = 1e-12  # of a regime, which keeps the mixing weights and their gradient finite


class Forecast(NamedTuple):
    """Each (gates, rays), and meaningless at a skipped gate, where ``log_density`` is zero."""

    log_density: Array  # of all the gate's measurements
    pit: Array  # the forecast probability of a lower phase than the measured one


def forecast(model: Model, params: Params, rays: Rays) -> Forecast:
    if model.discrete:
        return _mixed(model, bind(model, params, rays, relaxed=True))
    measured = kalman_forecasts(model, params, rays)
    return Forecast(log_density(measured), measured[0].law.cdf(measured[0].value))


def _merged(beliefs: Belief, shares: Array) -> Belief:
    """For each next regime, the Gaussian with the moments of the mixture. ``shares`` is (this, next, rays)."""
    mean = [(shares * entry[:, None]).sum(axis=0) for entry in beliefs.mean]
    apart = [entry[:, None] - centre for entry, centre in zip(beliefs.mean, mean, strict=True)]
    within = al.unpack(beliefs.triangle)
    covariance = al.symmetric(len(mean), lambda i, j: (shares * (within[i][j][:, None] + apart[i] * apart[j])).sum(0))
    return Belief(mean, al.pack(covariance, mean[0]))


def _mixed(model: Model, bound: Bound) -> Forecast:
    regimes = every_regime(model, bound.varying["phase"].shape[1])
    first = in_regime(model, bound.gate_at(0), regimes)
    check_linearisable(model, first)

    def step(carry: tuple[Array, Belief], row: dict[str, Array]) -> tuple[tuple[Array, Belief], Forecast]:
        (prior, beliefs), gate = carry, in_regime(model, bound.gate(row), regimes)
        measured, beliefs = assimilate(model, gate, beliefs)
        log_weights = jnp.log(prior) + log_density(measured)
        evidence = logsumexp(log_weights, axis=0)
        flow = jnp.exp(log_weights - evidence)[:, None] * switch_probabilities(model, bound.gate(row))
        flow += _LEAST_PROBABILITY
        beliefs = _merged(al.kept(next_belief(model, gate, beliefs)), flow / flow.sum(axis=0))
        pit = (prior * measured[0].law.cdf(gate.phase)).sum(axis=0)
        return (flow.sum(axis=0), beliefs), Forecast(jnp.where(gate.seen, evidence, 0), pit)

    start = start_probabilities(model, bound.gate_at(0)) + _LEAST_PROBABILITY, first_belief(model, first)
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, bound.varying)[1]
