"""The standard normal numbers that drive a model, from `jax.random`."""

import jax
import jax.numpy as jnp
from jax import Array

from statespace.algebra import kept

_GENERATOR = "philox2x32"  # on a CPU, two to three times as fast as JAX's default


def seeds_for(key: Array, gates: int, states: int) -> Array:
    """The data of a key for each state's shock, at the start and after each gate."""
    return jax.random.bits(key, (gates + 1, states, 1), jnp.uint32)


def normals(seeds: Array, like: Array, streams: Array | None = None) -> list[Array]:
    """An array of the shape of ``like`` for each key. Entries with equal numbers in ``streams`` get equal values."""

    def of_stream(key: Array, stream: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, stream), (), like.dtype)

    def flat(key: Array) -> Array:
        if streams is None:
            return jax.random.normal(key, (like.size,), like.dtype)
        return jax.vmap(of_stream, (None, 0))(key, streams.ravel())

    # One flat array for each state: XLA vectorises that, and takes ten times as long over a stack of them.
    return [kept(flat(jax.random.wrap_key_data(seed, impl=_GENERATOR))).reshape(like.shape) for seed in seeds]
