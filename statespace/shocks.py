"""Normal random numbers for particles, at a third or less of the cost of JAX's own on a CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtri

from statespace.algebra import kept

_BITS = 16  # of a table index; the table then fits a core's cache


def seeds_for(key: Array, gates: int, states: int) -> Array:
    """Two words from JAX's generator for each state's shock, at the start and after each gate."""
    return jax.random.bits(key, (gates + 1, states, 2), jnp.uint32)


def _mix(word: Array) -> Array:
    """The finaliser of MurmurHash3: a bijection in which each input bit flips half of the output bits."""
    word = (word ^ (word >> 16)) * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


@functools.cache
def _quantiles() -> NDArray[np.float64]:
    values = ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS)
    return values / values.std()


def normals(seeds: Array, like: Array, streams: Array | None = None) -> list[Array]:
    """One standard normal array for each pair of words: a hashed counter looked up in a table of quantiles.

    The table's distribution is within 0.00002 of the normal one, and its tails end at 4.3 standard deviations.
    ``streams``, uint32 of the shape of ``like``, replaces the counter: entries with equal numbers get equal values.
    """
    counter = jnp.arange(like.size, dtype=jnp.uint32) if streams is None else streams.ravel()
    table = jnp.asarray(_quantiles(), like.dtype)

    def one(first: Array, second: Array) -> Array:
        index = _mix(_mix(counter + first) ^ second) >> (32 - _BITS)
        return kept(table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)).reshape(like.shape)

    return [one(*pair) for pair in seeds]
