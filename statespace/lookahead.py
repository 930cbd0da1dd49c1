"""What the rest of a ray says about the state, for steering particles.

Φdp follows Kdp almost without noise, so a blind particle that has strayed cannot return. A backward information
filter on the model, linearised about its Kalman-smoothed path, gives each gate a Gaussian guess at the density of
the phase still to come. Shocks drawn under that guess and weighted for it leave the target unchanged, however
poor the guess: this is a twisted particle filter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from statespace import algebra as al
from statespace.algebra import Matrix, Vector
from statespace.kalman import Linear, backward, linear_start, linear_transition, observation_slope
from statespace.model import Bound, Gate, Model, measurements


class Outlook(NamedTuple):
    """A log density, up to a constant: ``score·d - d·information·d / 2`` with ``d`` the state less ``centre``."""

    centre: list[Array]
    score: list[Array]
    triangle: list[Array]

    def log_density(self, state: Vector) -> Array:
        offset = list(map(al.minus, state, self.centre))
        rows = al.unpack(self.triangle)
        pull = [al.total([al.dot(row[:i], offset[:i]), 0.5 * row[i] * offset[i]]) for i, row in enumerate(rows)]
        return al.dot(offset, list(map(al.minus, self.score, pull)))


class Steering(NamedTuple):
    """The Gaussian law of one step's shocks given the outlook after the step."""

    target: list[Array]
    factor: Matrix
    feedback: Matrix
    push: Vector

    def shocks(self, drifted: Vector, white: Vector) -> tuple[list[Array], Array]:
        """Shocks for a state that would reach ``drifted`` without them, and log(prior / proposal) of those shocks."""
        correction = al.apply(self.feedback, al.kept(list(map(al.minus, drifted, self.target))))
        aimed = [
            al.total([z, al.minus(push, back)]) for z, push, back in zip(white, self.push, correction, strict=True)
        ]
        shocks = al.kept(al.solve_upper(self.factor, al.kept(aimed)))
        narrowing = sum(jnp.log(row[i]) for i, row in enumerate(self.factor))
        return shocks, 0.5 * al.dot(list(map(al.minus, white, shocks)), list(map(jnp.add, white, shocks))) + narrowing


class Lookahead(NamedTuple):
    """Steering for the first state; then by gate, the outlook beyond it and the steering of the step out of it."""

    start: Steering
    outlook: Outlook
    steering: Steering


def _steer(step: Linear, after: Outlook) -> Steering:
    shocks = al.transpose(step.by_shock)
    information = al.unpack(after.triangle)
    seen_by_shocks = al.sandwich(shocks, information)
    one = jnp.ones_like(after.score[0])
    precision = al.symmetric(len(shocks), lambda i, j: al.total([seen_by_shocks[i][j], one if i == j else None]))
    factor = al.cholesky(precision)
    feedback = al.transpose([al.solve_lower(factor, al.apply(shocks, row)) for row in information])
    return Steering(after.centre, factor, feedback, al.solve_lower(factor, al.apply(shocks, after.score)))


def no_outlook(model: Model, like: Array) -> Outlook:
    """That beyond the end of a ray."""
    size, zero = len(model.states), jnp.zeros_like(like)
    return Outlook([zero] * size, [zero] * size, [zero] * (size * (size + 1) // 2))


def step_back(model: Model, gate: Gate, centre: list[Array], after: Outlook) -> tuple[Outlook, Outlook, Steering]:
    """The outlook on a gate's state with its own measurements and without, and the steering of the step out of it."""
    size, linear = len(centre), linear_transition(model, gate, centre)
    steering = _steer(linear, after)

    # Integrate the shocks out, then step back through the transition.
    absorbed, whole = al.transpose(steering.feedback), al.unpack(after.triangle)
    information = al.symmetric(size, lambda i, j: al.minus(whole[i][j], al.dot(absorbed[i], absorbed[j])))
    score = list(map(al.minus, after.score, al.apply(absorbed, steering.push)))
    score = list(map(al.minus, score, al.apply(information, list(map(al.minus, linear.value, after.centre)))))
    back = al.transpose(linear.by_state)
    score, information = al.apply(back, score), al.sandwich(back, information)
    beyond = Outlook(centre, al.filled(score, gate.phase), al.pack(information, gate.phase))

    for index, (law, value, seen) in enumerate(measurements(model, gate, centre)):
        slope = observation_slope(model, gate, centre, index)
        precision = jnp.where(seen, law.precision(value), 0)
        weighted = [al.times(entry, precision) for entry in slope]
        score = al.step_along(score, weighted, value - law.loc)
        information = [al.step_along(row, slope, weight) for row, weight in zip(information, weighted, strict=True)]
    return Outlook(centre, al.filled(score, gate.phase), al.pack(information, gate.phase)), beyond, steering


def look_ahead(model: Model, bound: Bound) -> Lookahead:
    """``bound`` is the relaxed one."""
    path = backward(model, bound, lambda gate, state: list(state.mean))

    def step(after: Outlook, inputs: Any) -> tuple[Outlook, Any]:
        row, centre = inputs
        including, beyond, steering = step_back(model, bound.gate(row), centre, after)
        return including, (beyond, steering)

    nothing = no_outlook(model, bound.varying["phase"][0])
    first, (outlook, steering) = jax.lax.scan(step, nothing, (bound.varying, path), reverse=True)
    return Lookahead(_steer(linear_start(model, bound.gate_at(0)), first), outlook, steering)
