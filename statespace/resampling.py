"""Resampling of many rays at once. Weights are (particles, rays) and sum to one over particles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from statespace.algebra import kept


def systematic(key: Array, weights: Array) -> Array:
    """Ancestor indices from one uniform number a ray, in time linear in the particles."""
    count, rays = weights.shape
    ends = jnp.ceil(count * _running_sum(weights) - kept(jax.random.uniform(key, (rays,), weights.dtype)))
    # The ancestor of slot i is the number of particles whose offspring end at or before i.
    ended = spread_back(jnp.ones_like(weights), jnp.clip(ends.astype(jnp.int32), 0, count), count + 1)
    return jnp.clip(_running_sum(ended[:-1]).astype(jnp.int32), 0, count - 1)


def multinomial(key: Array, weights: Array) -> Array:
    """Ancestor indices drawn independently, as the paper does."""
    ladder = _running_sum(weights)
    points = jax.random.uniform(key, weights.shape, weights.dtype) * ladder[-1]
    return jnp.minimum(jax.vmap(jnp.searchsorted, 1, 1)(ladder, points), weights.shape[0] - 1).astype(jnp.int32)


SCHEMES: dict[str, Callable[[Array, Array], Array]] = {"systematic": systematic, "multinomial": multinomial}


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
