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
from statespace.model import (
    Bound,
    Gate,
    Marginal,
    Marginals,
    Measurement,
    Model,
    Params,
    Rays,
    bind,
    laws,
    log_density,
    measurements,
)
from statespace.noise import Noise, shaped_like
from statespace.suitability import check_linearisable, refuse_discrete

_FIRST = "first gate"  # no covariate can have this name


class Belief(NamedTuple):
    """A Gaussian over the state: the mean, and the lower triangle of the covariance row by row."""

    mean: list[Array]
    triangle: list[Array]


class _Update(NamedTuple):
    slope: Vector  # H, the derivative of the expected value
    spread: Vector  # P H'
    innovation: Array
    precision: Array  # 1 / (H P H' + R), and zero at a skipped gate
    forecast: Measurement  # with the law that the belief gives it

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


def observation_slope(model: Model, gate: Gate, state: Vector, index: int = 0) -> Vector:
    """Of the expected value of one of the gate's `measurements`."""
    slope = al.linearise(lambda x: [measurements(model, gate, x)[index].law.loc], state)[1][0]
    return slope if any(entry is not None for entry in slope) else [jnp.zeros_like(state[0]), *slope[1:]]


def _no_shocks(model: Model, gate: Gate) -> list[Array]:
    return [jnp.zeros_like(gate.phase)] * len(model.states)


def _weigh(model: Model, gate: Gate, belief: Belief, index: int) -> _Update:
    slope = al.kept(observation_slope(model, gate, belief.mean, index))
    spread = al.kept(al.apply(al.unpack(belief.triangle), slope))
    law, value, seen = measurements(model, gate, belief.mean)[index]
    law = law.widened(al.dot(slope, spread))
    precision = jnp.where(seen, law.precision(value), 0)
    return _Update(slope, spread, al.kept(value - law.loc), al.kept(precision), Measurement(law, value, seen))


def _correct(belief: Belief, update: _Update) -> Belief:
    covariance = al.unpack(belief.triangle)
    gain = [entry * update.precision for entry in update.spread]
    corrected = al.symmetric(len(gain), lambda i, j: covariance[i][j] - gain[i] * update.spread[j])
    return Belief(al.step_along(belief.mean, gain, update.innovation), al.pack(corrected, belief.mean[0]))


def _updates(model: Model, gate: Gate, belief: Belief) -> tuple[list[_Update], Belief]:
    """Take in the gate's measurements one after the other."""
    updates = []
    for index in range(len(laws(model, gate, belief.mean)) if model.also_observe else 1):
        updates.append(_weigh(model, gate, belief, index))
        belief = _correct(belief, updates[-1])
    return updates, belief


def assimilate(model: Model, gate: Gate, belief: Belief) -> tuple[list[Measurement], Belief]:
    """The gate's measurements, each with its law given those before it, and the belief after them all."""
    updates, belief = _updates(model, gate, belief)
    return [update.forecast for update in updates], belief


def _predict(step: Linear, covariance: Matrix | None) -> Belief:
    size = len(step.value)
    carried = al.symmetric(size, lambda i, j: None) if covariance is None else al.sandwich(step.by_state, covariance)
    both = al.symmetric(size, lambda i, j: al.total([carried[i][j], al.dot(step.by_shock[i], step.by_shock[j])]))
    return Belief(step.value, al.pack(both, step.value[0]))


def first_belief(model: Model, gate: Gate) -> Belief:
    return _predict(linear_start(model, gate), None)


def next_belief(model: Model, gate: Gate, belief: Belief) -> Belief:
    return _predict(linear_transition(model, gate, belief.mean), al.unpack(belief.triangle))


def _where_a_ray_begins(row: dict[str, Array], fresh: Callable[[], Belief], carried: Belief) -> Belief:
    """Several rays may lie end to end in one column. Nothing is carried from one into the next."""
    if _FIRST not in row:
        return carried
    return jax.tree.map(functools.partial(jnp.where, row[_FIRST]), fresh(), carried)


def _forward(model: Model, bound: Bound, emit: Callable[[Gate, Belief, list[_Update], Belief], Any]) -> Any:
    """Stack what ``emit`` makes of each gate, the belief before it, its updates and the belief after them."""

    def step(belief: Belief, row: dict[str, Array]) -> tuple[Belief, Any]:
        gate = bound.gate(row)
        belief = _where_a_ray_begins(row, lambda: first_belief(model, gate), belief)
        updates, corrected = _updates(model, gate, belief)
        return next_belief(model, gate, corrected), emit(gate, belief, updates, corrected)

    # For a gradient, redoing a step is about three times cheaper than storing its hundreds of intermediates.
    start = first_belief(model, bound.gate_at(0))
    return scan(model, jax.checkpoint(step, prevent_cse=False), start, bound.varying)


def bind_for_kalman(model: Model, params: Params, rays: Rays, *, reported: bool = False) -> Bound:
    """`bind`, or `EngineError` for a model that this engine would get wrong."""
    refuse_discrete(model)
    bound = bind(model, params, rays, relaxed=True)
    check_linearisable(model, bound.gate_at(0), reported=reported)
    return bound


class Smoothed(NamedTuple):
    """The state at one gate given the whole ray. ``covariance_times`` multiplies a vector by its covariance."""

    mean: Vector
    covariance_times: Callable[[Vector], Vector]
    surprise: Array  # the forward innovation over its standard deviation, and zero at a skipped gate


def as_smoothed(belief: Belief, surprise: Array | None = None) -> Smoothed:
    return Smoothed(belief.mean, functools.partial(al.apply, al.unpack(belief.triangle)), surprise)  # type: ignore[arg-type]


def _absorb(update: _Update, score: Vector, information: Matrix) -> tuple[Vector, Matrix]:
    """Carry the adjoint back across one measurement."""
    slope, gain = update.slope, [entry * update.precision for entry in update.spread]
    score = al.step_along(score, slope, al.kept(al.minus(update.precision * update.innovation, al.dot(gain, score))))
    leak = al.kept(al.apply(information, gain))
    leak = al.step_along(leak, slope, al.kept(-0.5 * al.total([update.precision, al.dot(gain, leak)])))
    adjoint = al.symmetric(
        len(slope), lambda i, j: al.minus(information[i][j], al.dot([slope[i], leak[i]], [leak[j], slope[j]]))
    )
    return score, al.unpack(al.kept(al.pack(adjoint, update.innovation)))


def backward(model: Model, bound: Bound, emit: Callable[[Gate, Smoothed], Any]) -> Any:
    """Filter, then walk back along the rays and stack what ``emit`` makes of each smoothed state."""
    # In one array, so that memory is read as one stream and not as dozens.
    predicted = _forward(model, bound, lambda gate, belief, *_: jnp.stack(belief.mean + belief.triangle))
    size = len(model.states)

    def unstacked(entries: Array) -> Belief:
        return Belief(list(entries[:size]), list(entries[size:]))

    def step(later: Belief, inputs: tuple[dict[str, Array], Array]) -> tuple[Belief, Any]:
        # ``later`` is the adjoint: the score and information that the gates beyond hold on the next prediction.
        gate, belief = bound.gate(inputs[0]), unstacked(inputs[1])
        updates, corrected = _updates(model, gate, belief)
        back = al.transpose(linear_transition(model, gate, corrected.mean).by_state)
        score: Vector = al.apply(back, later.mean)
        adjoint: Matrix = al.sandwich(back, al.unpack(later.triangle))
        for update in reversed(updates):
            score, adjoint = _absorb(update, score, adjoint)
        covariance = al.unpack(belief.triangle)

        def covariance_times(vector: Vector) -> Vector:
            prior = al.kept(al.apply(covariance, vector))
            return list(map(al.minus, prior, al.apply(covariance, al.kept(al.apply(adjoint, prior)))))

        mean = [al.total(pair) for pair in zip(belief.mean, al.apply(covariance, score), strict=True)]
        carry = Belief(al.filled(score, gate.phase), al.pack(adjoint, gate.phase))
        carry = _where_a_ray_begins(inputs[0], lambda: nothing, carry)
        return carry, emit(gate, Smoothed(al.kept(mean), covariance_times, updates[0].surprise))

    nothing = unstacked(jnp.zeros_like(predicted[0]))
    return scan(model, step, nothing, (bound.varying, predicted), reverse=True)


def gate_marginals(model: Model, gate: Gate, state: Smoothed, level: float | Array) -> Marginals:
    """Carry the Gaussian through ``report`` along each quantity's steepest direction, so intervals can be skewed."""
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
    """Φdp, Kdp and δ at each gate with their central ``level`` intervals.

    They are conditioned on the whole ray, or with ``smooth=False`` on the gates up to each.
    """
    return checked_marginals(model, params, rays, level, smooth, None)[0]


def checked_marginals(
    model: Model, params: Params, rays: Rays, level: float | Array, smooth: bool, first: Array | None
) -> tuple[Marginals, Array]:
    """`kalman_marginals`, and each gate's `Smoothed.surprise`. A new ray begins wherever ``first`` is true."""
    bound = bind_for_kalman(model, params, rays, reported=True)
    if first is not None:
        bound = bound._replace(varying=bound.varying | {_FIRST: first})

    def summary(gate: Gate, state: Smoothed) -> tuple[Marginals, Array]:
        return gate_marginals(model, gate, state, level), state.surprise

    def filtered(gate: Gate, _: Belief, updates: list[_Update], belief: Belief) -> tuple[Marginals, Array]:
        return summary(gate, as_smoothed(belief, updates[0].surprise))

    return backward(model, bound, summary) if smooth else _forward(model, bound, filtered)


@functools.partial(jax.jit, static_argnames=("model", "smooth"))
def kalman_predictive(model: Model, params: Params, rays: Rays, *, smooth: bool = False) -> Noise:
    """The distribution of the measured phase at each gate, as a noise law of (gates, rays) arrays.

    By default it is the forecast from the gates before. With ``smooth=True`` it is conditioned on the whole ray,
    which makes it a prediction only at gates whose phase is NaN.
    """
    if not smooth:
        return kalman_forecasts(model, params, rays)[0].law

    def given_all(gate: Gate, state: Smoothed) -> Noise:
        slope = observation_slope(model, gate, state.mean)
        law = model.observe(gate, state.mean).widened(al.dot(slope, state.covariance_times(slope)))
        return shaped_like(law, gate.phase)

    return backward(model, bind_for_kalman(model, params, rays), given_all)


def kalman_forecasts(model: Model, params: Params, rays: Rays) -> list[Measurement]:
    """Each measured quantity with its law given all that came before, as (gates, rays) arrays."""
    bound = bind_for_kalman(model, params, rays)

    def emit(gate: Gate, _: Belief, updates: list[_Update], __: Belief) -> tuple[list[Noise], list[tuple]]:
        forecasts = [update.forecast for update in updates]
        return [shaped_like(x.law, gate.phase) for x in forecasts], [x[1:] for x in forecasts[1:]]

    forecast_laws, others = _forward(model, bound, emit)
    measured = [(bound.varying["phase"], bound.varying["seen"]), *others]
    return [Measurement(law, *rest) for law, rest in zip(forecast_laws, measured, strict=True)]


@functools.partial(jax.jit, static_argnames="model")
def kalman_log_likelihood(model: Model, params: Params, rays: Rays) -> Array:
    """The log density of each ray's measurements with the states integrated out, shape (rays,). Differentiable."""
    return log_density(kalman_forecasts(model, params, rays)).sum(axis=0)
