"""Mean, standard deviation and central interval of weighted particles, and of a mixture of Kalman posteriors."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from statespace.model import Marginal

_BISECTIONS = 9  # halvings of Cantelli's bracket: an edge to about 0.005 standard deviations at the 90% level
_LEAST_WIDTH = 1e-12  # of a part of a mixture, in the quantity's unit; a quantity that is known exactly has none


def _with_interval(mean: Array, sd: Array, beyond: Callable[[int, Array], Array], level: float | Array) -> Marginal:
    """Edges by bisection, as sorting is slow. ``beyond(side, distance)`` is the mass that lies further out."""
    tail = jnp.asarray(0.5 - 0.5 * level, mean.dtype)
    far, near = jnp.sqrt((1 - tail) / tail), jnp.sqrt(tail / (1 - tail))

    def edge(side: int) -> Array:
        guess, reach = 0.5 * (far - near) * sd, 0.25 * (far + near) * sd
        for halving in range(_BISECTIONS):
            guess += jnp.where(beyond(side, guess) > tail, reach, -reach) * 0.5**halving
        return mean + side * jnp.maximum(guess, 0)

    return Marginal(mean, sd, edge(-1), edge(1))


def weighted_marginal(values: Array, weights: Array, level: float | Array) -> Marginal:
    """Of particles along the first axis."""
    mean = (weights * values).sum(axis=0)
    sd = jnp.sqrt((weights * (values - mean) ** 2).sum(axis=0))
    found = _with_interval(
        mean, sd, lambda side, far: jnp.where(side * (values - mean) > far, weights, 0).sum(0), level
    )
    lower, upper = jnp.maximum(found.lower, values.min(axis=0)), jnp.minimum(found.upper, values.max(axis=0))
    return Marginal(mean, sd, jnp.minimum(lower, mean), jnp.maximum(upper, mean))


def mixture_marginal(parts: Marginal, weights: Array | float, level: float | Array) -> Marginal:
    """Of parts along the first axis, each taken as normal on either side of its mean with its own interval."""
    mean = (weights * parts.mean).sum(axis=0)
    sd = jnp.sqrt((weights * (parts.sd**2 + (parts.mean - mean) ** 2)).sum(axis=0))
    reach = ndtri(0.5 + 0.5 * jnp.asarray(level, mean.dtype))

    def beyond(side: int, distance: Array) -> Array:
        gap = mean + side * distance - parts.mean
        width = jnp.maximum(jnp.where(gap > 0, parts.upper - parts.mean, parts.mean - parts.lower), _LEAST_WIDTH)
        return (weights * ndtr(-side * reach * gap / width)).sum(axis=0)

    return _with_interval(mean, sd, beyond, level)
