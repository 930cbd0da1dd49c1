"""The Kalman engine: exact for a linear Gaussian model, and an extended filter and smoother for any other.

Every matrix comes from differentiating the declaration. The smoother is the modified Bryson-Frazier recursion,
which inverts nothing and so copes with a Φdp that follows Kdp without noise.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from statespace import algebra as al
from statespace.algebra import Matrix, Vector
from statespace.loops import scan
from statespace.model import Bound, Gate, Marginal, Marginals, Model, Params, Rays, bind
from statespace.noise import Noise


class Belief(NamedTuple):
    """A Gaussian over the state: the mean, and the lower triangle of the covariance row by row."""

    mean: list[Array]
    triangle: list[Array]


class _Update(NamedTuple):
    slope: Vector  # H, the derivative of the expected phase
    spread: Vector  # P H'
    innovation: Array
    precision: Array  # 1 / (H P H' + R), and zero at a skipped gate
    predictive: Noise

    @property
    def surprise(self) -> Array:
        return self.innovation * jnp.sqrt(self.precision)


class Linear(NamedTuple):
    """A step of the model to first order: its value without shocks, and the slopes in state and shocks."""

    value: list[Array]
    by_state: Matrix
    by_shock: Matrix


def linear_start(model: Model, gate: Gate) -> Linear:
    value, by_shock = al.linearise(lambda shocks: model.initial(gate, shocks), _no_shocks(model, gate))
    return Linear(value, [], by_shock)


def linear_transition(model: Model, gate: Gate, state: Vector) -> Linear:
    size = len(state)
    value, slopes = al.linearise(
        lambda both: model.transition(gate, both[:size], both[size:]), [*state, *_no_shocks(model, gate)]
    )
    return Linear(value, al.kept([row[:size] for row in slopes]), [row[size:] for row in slopes])


def observation_slope(model: Model, gate: Gate, state: Vector) -> Vector:
    return al.linearise(lambda x: [model.observe(gate, x).loc], state)[1][0]


def _no_shocks(model: Model, gate: Gate) -> list[Array]:
    return [jnp.zeros_like(gate.phase)] * len(model.states)


def _weigh(model: Model, gate: Gate, belief: Belief) -> _Update:
    slope = al.kept(observation_slope(model, gate, belief.mean))
    spread = al.kept(al.apply(al.unpack(belief.triangle), slope))
    predictive = model.observe(gate, belief.mean).widened(al.dot(slope, spread))
    precision = jnp.where(gate.seen, predictive.precision(gate.phase), 0)
    return _Update(slope, spread, al.kept(gate.phase - predictive.loc), al.kept(precision), predictive)


def _correct(belief: Belief, update: _Update) -> tuple[Vector, Matrix]:
    covariance = al.unpack(belief.triangle)
    gain = [entry * update.precision for entry in update.spread]
    mean = al.step_along(belief.mean, gain, update.innovation)
    return mean, al.symmetric(len(mean), lambda i, j: covariance[i][j] - gain[i] * update.spread[j])


def _predict(step: Linear, covariance: Matrix | None) -> Belief:
    size = len(step.value)
    carried = al.symmetric(size, lambda i, j: None) if covariance is None else al.sandwich(step.by_state, covariance)
    both = al.symmetric(size, lambda i, j: al.total([carried[i][j], al.dot(step.by_shock[i], step.by_shock[j])]))
    return Belief(step.value, al.pack(both, step.value[0]))


def _forward(
    model: Model, bound: Bound, emit: Callable[[Gate, Belief, _Update], Any], gates: Array | None = None
) -> Any:
    def step(belief: Belief, row: dict[str, Array]) -> tuple[Belief, Any]:
        gate = bound.gate(row)
        update = _weigh(model, gate, belief)
        mean, covariance = _correct(belief, update)
        return _predict(linear_transition(model, gate, mean), covariance), emit(gate, belief, update)

    # For a gradient, redoing a step is about three times cheaper than storing its hundreds of intermediates.
    start = _predict(linear_start(model, bound.gate_at(0)), None)
    return scan(model, jax.checkpoint(step, prevent_cse=False), start, bound.varying, gates)


class Smoothed(NamedTuple):
    """The state at one gate given the whole ray. ``covariance_times`` multiplies a vector by its covariance."""

    mean: Vector
    covariance_times: Callable[[Vector], Vector]
    surprise: Array  # the forward innovation over its standard deviation, and zero at a skipped gate


def backward(model: Model, bound: Bound, emit: Callable[[Gate, Smoothed], Any], gates: Array | None = None) -> Any:
    """Filter, then walk back along the rays and stack what ``emit`` makes of each smoothed state."""
    # In one array, so that memory is read as one stream and not as dozens.
    predicted = _forward(model, bound, lambda gate, belief, update: jnp.stack(belief.mean + belief.triangle), gates)
    size = len(model.states)

    def unstacked(entries: Array) -> Belief:
        return Belief(list(entries[:size]), list(entries[size:]))

    def step(later: Belief, inputs: tuple[dict[str, Array], Array]) -> tuple[Belief, Any]:
        # ``later`` is the adjoint: the score and information that the gates beyond hold on the next prediction.
        gate, belief = bound.gate(inputs[0]), unstacked(inputs[1])
        update = _weigh(model, gate, belief)
        back = al.transpose(linear_transition(model, gate, _correct(belief, update)[0]).by_state)
        score = al.apply(back, later.mean)
        information = al.sandwich(back, al.unpack(later.triangle))

        slope, gain = update.slope, [entry * update.precision for entry in update.spread]
        score = al.step_along(
            score, slope, al.kept(al.minus(update.precision * update.innovation, al.dot(gain, score)))
        )
        leak = al.kept(al.apply(information, gain))
        leak = al.step_along(leak, slope, al.kept(-0.5 * al.total([update.precision, al.dot(gain, leak)])))
        adjoint = al.symmetric(
            size, lambda i, j: al.minus(information[i][j], al.dot([slope[i], leak[i]], [leak[j], slope[j]]))
        )
        adjoint = al.unpack(al.kept(al.pack(adjoint, gate.phase)))
        covariance = al.unpack(belief.triangle)

        def covariance_times(vector: Vector) -> Vector:
            prior = al.kept(al.apply(covariance, vector))
            return list(map(al.minus, prior, al.apply(covariance, al.kept(al.apply(adjoint, prior)))))

        mean = [al.total(pair) for pair in zip(belief.mean, al.apply(covariance, score), strict=True)]
        carry = Belief(al.filled(score, gate.phase), al.pack(adjoint, gate.phase))
        return carry, emit(gate, Smoothed(al.kept(mean), covariance_times, update.surprise))

    nothing = unstacked(jnp.zeros_like(predicted[0]))
    return scan(model, step, nothing, (bound.varying, predicted), gates, reverse=True)


def _marginals(model: Model, gate: Gate, state: Smoothed, level: float | Array) -> Marginals:
    """Carry the Gaussian through ``report`` along each quantity's steepest direction, so that bands can be skewed."""
    reach = ndtri(0.5 + 0.5 * jnp.asarray(level, gate.phase.dtype))
    centres, slopes = al.linearise(lambda x: model.report(gate, x), state.mean)

    def marginal(index: int) -> Marginal:
        centre, direction = centres[index], al.kept(state.covariance_times(al.kept(slopes[index])))
        variance = al.dot(slopes[index], direction)
        if variance is None:
            return Marginal(centre, jnp.zeros_like(centre), centre, centre)
        sd = jnp.sqrt(jnp.maximum(variance, jnp.finfo(centre.dtype).tiny))
        low, high = (model.report(gate, al.step_along(state.mean, direction, z / sd))[index] for z in (-reach, reach))
        return Marginal(
            centre, sd, jnp.minimum(jnp.minimum(low, high), centre), jnp.maximum(jnp.maximum(low, high), centre)
        )

    return Marginals(*map(marginal, range(len(centres))))


@functools.partial(jax.jit, static_argnames=("model", "smooth"))
def kalman_marginals(model: Model, params: Params, rays: Rays, *, level: float = 0.9, smooth: bool = True) -> Marginals:
    """Φdp, Kdp and δ at each gate with their central ``level`` bands.

    They are conditioned on the whole ray, or with ``smooth=False`` on the gates up to each.
    """
    return checked_marginals(model, params, rays, level, smooth, None)[0]


def leading_marginals(
    model: Model, params: Params, rays: Rays, level: float | Array, smooth: bool, gates: Array | None
) -> Marginals:
    """`checked_marginals` without the surprise."""
    return checked_marginals(model, params, rays, level, smooth, gates)[0]


def checked_marginals(
    model: Model, params: Params, rays: Rays, level: float | Array, smooth: bool, gates: Array | None
) -> tuple[Marginals, Array]:
    """`kalman_marginals` of the first ``gates`` gates, and each gate's `Smoothed.surprise`; undefined beyond them."""
    bound = bind(model, params, rays, relaxed=True)

    def summary(gate: Gate, state: Smoothed) -> tuple[Marginals, Array]:
        return _marginals(model, gate, state, level), state.surprise

    def filtered(gate: Gate, belief: Belief, update: _Update) -> tuple[Marginals, Array]:
        mean, covariance = _correct(belief, update)
        return summary(gate, Smoothed(mean, functools.partial(al.apply, covariance), update.surprise))

    return backward(model, bound, summary, gates) if smooth else _forward(model, bound, filtered, gates)


@functools.partial(jax.jit, static_argnames=("model", "smooth"))
def kalman_predictive(model: Model, params: Params, rays: Rays, *, smooth: bool = False) -> Noise:
    """The distribution of the measured phase at each gate, as a noise law of (gates, rays) arrays.

    By default it is the forecast from the gates before. With ``smooth=True`` it is conditioned on the whole ray,
    which makes it a prediction only at gates whose phase is NaN.
    """
    bound = bind(model, params, rays, relaxed=True)

    def whole(law: Noise) -> Noise:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, law.loc.shape), law)

    def given_all(gate: Gate, state: Smoothed) -> Noise:
        slope = observation_slope(model, gate, state.mean)
        return whole(model.observe(gate, state.mean).widened(al.dot(slope, state.covariance_times(slope))))

    if smooth:
        return backward(model, bound, given_all)
    return _forward(model, bound, lambda gate, belief, update: whole(update.predictive))


@functools.partial(jax.jit, static_argnames="model")
def kalman_log_likelihood(model: Model, params: Params, rays: Rays) -> Array:
    """The log density of each ray's phase with the states integrated out, shape (rays,). Differentiable."""
    return gate_log_densities(model, params, rays).sum(axis=0)


def gate_log_densities(model: Model, params: Params, rays: Rays) -> Array:
    """The log density of each gate's phase given the gates before it, and zero at a skipped gate."""
    seen = jnp.isfinite(rays.phase)
    return jnp.where(seen, kalman_predictive(model, params, rays).log_prob(jnp.where(seen, rays.phase, 0)), 0)
