"""Steering that is learned from the particles themselves (Heng, Bishop, Deligiannidis and Doucet 2020).

`statespace.lookahead` linearises the relaxed model, and misleads where a wall or a step matters. Here a filter runs
on the model as it is. Walking back along the rays, a quadratic in each step's state and shocks is fitted to the log
density of what follows that step. It steers the next run, whose particles give a better fit, and so on. Learning
costs some seconds, so it pays where the same rays are filtered thousands of times, as in particle MCMC.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from statespace import algebra as al
from statespace.kalman import linear_start, linear_transition
from statespace.lookahead import Lookahead, Outlook, Steering
from statespace.model import Model, Params, Rays, bind

_RIDGE = 1e-2  # on the coefficients of standardised terms; it settles those of a state on which all particles agree
_LEAST_SPREAD = 1e-3  # of a state or a shock's move, in its own unit
_RUNAWAY = 1e4  # of a state or a shock, in its own unit; far beyond any phase in degrees
_LEAST_SIZE = 1e-9  # of the move that one standard shock makes; a shock that is not used makes none


class Twist(NamedTuple):
    """For each step, ``score·d - d·information·d / 2``, where d is its state and its shocks' moves less ``centre``.

    Step 0 draws the first state. A move is a shock times its size, which lets one twist serve nearby parameters.
    """

    centre: Array  # (gates + 1, 2 states, rays)
    score: Array  # the same
    information: Array  # (gates + 1, 2 states, 2 states, rays)

    def to_the(self, power: float) -> "Twist":
        return self._replace(score=power * self.score, information=power * self.information)


class Steps(NamedTuple):
    """What the particles of one run did to reach each gate. The first four are (gates, states, particles, rays)."""

    before: Array
    shocks: Array
    after: Array
    sizes: Array  # with one particle
    log_density: Array  # (gates, particles, rays), of the gate's measurements


def no_twist(model: Model, rays: Rays) -> Twist:
    (gates, width), size = rays.phase.shape, 2 * len(model.states)
    zero = np.zeros((gates + 1, size, width), rays.phase.dtype)
    return jax.device_put(Twist(zero, zero, np.zeros((gates + 1, size, size, width), zero.dtype)))  # type: ignore[arg-type]


def shock_sizes(model: Model, params: Params, rays: Rays, twist: Twist) -> Array:
    """How far one standard shock moves the state at each step, (gates + 1, states, rays)."""
    bound, size = bind(model, params, rays, relaxed=True), len(model.states)

    def sizes(by_shock: al.Matrix, like: Array) -> Array:
        squares = al.filled([al.dot(column, column) for column in al.transpose(by_shock)], like)
        return jnp.sqrt(jnp.stack(squares) + _LEAST_SIZE**2)

    def of_step(row: dict[str, Array], centre: Array) -> Array:
        return sizes(linear_transition(model, bound.gate(row), list(centre[:size])).by_shock, row["phase"])

    first = sizes(linear_start(model, bound.gate_at(0)).by_shock, rays.phase[0])
    return jnp.concatenate([first[None], jax.vmap(of_step)(bound.varying, twist.centre[1:])])


def steer_by(twist: Twist, sizes: Array) -> Lookahead:
    """The outlook and steering for shocks of these sizes. This steering acts on the state before the step."""
    size = sizes.shape[1]
    scale, centre, score = (list(array.swapaxes(0, 1)) for array in (sizes, twist.centre, twist.score))
    rows = [list(row) for row in jnp.moveaxis(twist.information, 0, 2)]
    # About zero shocks, which is where their prior is centred.
    score = [value + al.dot(row[size:], centre[size:]) for value, row in zip(score, rows, strict=True)]
    precision = al.symmetric(size, lambda i, j: scale[i] * rows[size + i][size + j] * scale[j] + (i == j))
    factor = al.cholesky(precision)
    absorbed = [al.solve_lower(factor, list(map(al.times, scale, row[size:]))) for row in rows[:size]]
    push = al.solve_lower(factor, list(map(al.times, scale, score[size:])))
    information = al.symmetric(size, lambda i, j: rows[i][j] - al.dot(absorbed[i], absorbed[j]))
    outlook = Outlook(
        centre[:size], list(map(al.minus, score, al.apply(absorbed, push))), al.pack(information, centre[0])
    )
    steering = Steering(centre[:size], factor, al.transpose(absorbed), push)
    return Lookahead(jax.tree.map(lambda x: x[0], steering), *jax.tree.map(lambda x: x[1:], (outlook, steering)))


def _concave_quadratic(points: NDArray, values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Centre, score and information that fit ``values`` (rays, particles) at ``points`` (rays, particles, size)."""
    size = points.shape[-1]
    centre, spread = points.mean(axis=1), points.std(axis=1) + _LEAST_SPREAD
    standard, (i, j) = (points - centre[:, None]) / spread[:, None], np.triu_indices(size)
    terms = np.concatenate([np.ones_like(standard[..., :1]), standard, standard[..., i] * standard[..., j]], axis=-1)
    normal = terms.mT @ terms + _RIDGE * np.eye(terms.shape[-1])
    fitted = np.linalg.solve(normal, terms.mT @ (values - values.mean(axis=1, keepdims=True))[..., None])[..., 0]
    bend = np.zeros((len(points), size, size))
    bend[:, i, j] = -fitted[:, 1 + size :]
    strengths, axes = np.linalg.eigh(bend + bend.mT)
    information = (axes * np.maximum(strengths, 0)[:, None]) @ axes.mT
    return centre, fitted[:, 1 : 1 + size] / spread, information / (spread[:, None] * spread[..., None])


def fit_twist(steps: Steps) -> Twist:
    """The twist that one run's particles suggest. A ray on which they ran away gets none, and so starts afresh."""
    sound = np.all([(np.abs(x) < _RUNAWAY).all(axis=(0, 1, 2)) for x in steps[:4]], axis=0)
    steps = jax.tree.map(lambda x: np.where(sound, x, 0), steps)
    before, shocks, after, sizes = (np.asarray(x, np.float64).transpose(0, 3, 2, 1) for x in steps[:4])
    log_density = np.nan_to_num(np.asarray(steps.log_density, np.float64).mT, posinf=0, neginf=0)
    gates, width, _, size = before.shape
    centre, score = np.zeros((2, gates + 1, width, 2 * size))
    information, outlook = np.zeros((gates + 1, width, 2 * size, 2 * size)), 0.0
    for gate in reversed(range(gates)):
        points = np.concatenate([before[gate], sizes[gate] * shocks[gate]], axis=-1)
        centre[gate], score[gate], information[gate] = _concave_quadratic(points, log_density[gate] + outlook)
        # Integrate this step's shocks out, at the states that the step before reached.
        offset = np.concatenate([after[gate - 1], np.zeros_like(after[0])], axis=-1) - centre[gate][:, None]
        slope = score[gate][:, None] - offset @ information[gate]
        pull = slope[..., size:] * sizes[gate]
        precision = np.eye(size) + information[gate][:, size:, size:] * sizes[gate] * sizes[gate].mT
        outlook = 0.5 * (
            (offset * (score[gate][:, None] + slope)).sum(-1) + (pull @ np.linalg.inv(precision) * pull).sum(-1)
        )
    arrays = (np.moveaxis(x, 1, -1).astype(steps.after.dtype) for x in (centre, score, information))
    return jax.device_put(Twist(*arrays))  # type: ignore[arg-type]
