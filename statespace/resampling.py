"""Resampling of many rays at once. Weights are (particles, rays) and sum to one over particles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from statespace.algebra import kept

_THRESHOLD_ROUNDS = 6  # of `thinned`; stopping early leaves a few slots empty, and biases nothing
_NEGLIGIBLE = 1e-20  # summed weight


def systematic(key: Array, weights: Array) -> Array:
    """Ancestor indices from one uniform number a ray, in time linear in the particles."""
    count, rays = weights.shape
    ends = jnp.ceil(count * _running_sum(weights) - kept(jax.random.uniform(key, (rays,), weights.dtype)))
    return jnp.minimum(_owners(ends, count), count - 1)


def multinomial(key: Array, weights: Array) -> Array:
    """Ancestor indices drawn independently, as the paper does."""
    ladder = _running_sum(weights)
    points = jax.random.uniform(key, weights.shape, weights.dtype) * ladder[-1]
    return jnp.minimum(jax.vmap(jnp.searchsorted, 1, 1)(ladder, points), weights.shape[0] - 1).astype(jnp.int32)


SCHEMES: dict[str, Callable[[Array, Array], Array]] = {"systematic": systematic, "multinomial": multinomial}


def thinned(key: Array, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """At most ``count`` distinct indices, their new weights, and the summed variance that this adds to the weights.

    Heavy particles all stay as they are. Light ones stay by chance, with a weight that keeps the mean. Spare slots
    get no weight.
    """
    scale = jnp.full_like(weights[0], count)
    for _ in range(_THRESHOLD_ROUNDS):  # the scale rises to the one at which the chances sum to ``count``
        heavy = scale * weights >= 1
        light = jnp.maximum(jnp.where(heavy, 0, weights).sum(axis=0), _NEGLIGIBLE)
        scale = kept(jnp.maximum((count - heavy.sum(axis=0)) / light, scale))
    chances = jnp.minimum(scale * weights, 1)
    ends = jnp.ceil(_running_sum(chances) - kept(jax.random.uniform(key, scale.shape, weights.dtype)))
    chosen = _owners(ends, count)
    slots = jnp.minimum(chosen, len(weights) - 1)
    new = jnp.where(chosen < len(weights), jnp.maximum(take(weights, slots), 1 / scale), 0)
    return jnp.where(new > 0, slots, slots[0]), new, (weights * (1 - chances)).sum(axis=0) / scale


def pick(key: Array, log_weights: Array) -> Array:
    """One index along the first axis for each place on the others."""
    ladder = _running_sum(jnp.exp(log_weights - log_weights.max(axis=0)))
    point = kept(jax.random.uniform(key, ladder.shape[1:], ladder.dtype)) * ladder[-1]
    return jnp.minimum((ladder <= point).sum(axis=0, dtype=jnp.int32), len(ladder) - 1)


def _owners(ends: Array, count: int) -> Array:
    """For each of ``count`` slots, the number of particles whose offspring end at or before it, which is its owner."""
    ended = spread_back(jnp.ones_like(ends), jnp.clip(ends.astype(jnp.int32), 0, count), count + 1)
    return _running_sum(ended[:-1]).astype(jnp.int32)


def take(values: Array, ancestors: Array) -> Array:
    """``values[ancestors[i, r], r]``."""
    return values.ravel().at[_flat(ancestors)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spread_back(values: Array, ancestors: Array, count: int) -> Array:
    """For each of ``count`` ancestors, the sum of ``values`` over its offspring."""
    sums = jnp.zeros(count * values.shape[1], values.dtype).at[_flat(ancestors)]
    return sums.add(values, mode="promise_in_bounds", wrap_negative_indices=False).reshape(count, -1)


def _flat(ancestors: Array) -> Array:
    rays = ancestors.shape[1]
    return ancestors * rays + jnp.arange(rays, dtype=ancestors.dtype)


def _running_sum(values: Array) -> Array:
    # Row by row, which on a CPU is several times faster than jnp.cumsum.
    return jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(values[0]), values)[1]
