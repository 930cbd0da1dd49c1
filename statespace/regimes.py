"""A model's discrete states taken together. A regime is one value for each of them, and regimes are numbered."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.model import Bound, Gate, Model


def regime_count(model: Model) -> int:
    return math.prod(chain.count for chain in model.discrete)


def discrete_values(model: Model, regime: Array) -> dict[str, Array]:
    """The value of each discrete state in the regimes with these numbers."""
    values = jnp.unravel_index(regime, [chain.count for chain in model.discrete])
    return {chain.name: value for chain, value in zip(model.discrete, values, strict=True)}


def in_regime(model: Model, gate: Gate, regime: Array) -> Gate:
    """The gate as the declaration sees it in each of ``regime``, (..., rays), whose shape its phase takes."""
    return Gate(**vars(gate) | discrete_values(model, regime) | {"phase": jnp.broadcast_to(gate.phase, regime.shape)})


def along_paths(model: Model, bound: Bound, paths: Array) -> Bound:
    """The inputs for an engine that knows the regime at each gate. ``paths`` is (gates, paths, rays)."""
    phase = jnp.broadcast_to(bound.varying["phase"][:, None], paths.shape)
    return bound._replace(varying=bound.varying | discrete_values(model, paths) | {"phase": phase})


def every_regime(model: Model, rays: int) -> Array:
    return jnp.broadcast_to(jnp.arange(regime_count(model), dtype=jnp.int32)[:, None], (regime_count(model), rays))


def _joint(model: Model, gate: Gate, tables: list, dimensions: int) -> Array:
    """The product of each discrete state's own table of weights, with rays as a last axis."""

    def filled(table: object, depth: int, name: str, count: int) -> Array:
        if depth == 0:
            return jnp.broadcast_to(jnp.asarray(table, gate.phase.dtype), gate.phase.shape)
        if not hasattr(table, "__len__") or len(table) != count:
            raise ValueError(
                f"the discrete state {name!r} has {count} values, so each row of probabilities needs {count}"
            )
        return jnp.stack([filled(entry, depth - 1, name, count) for entry in table])  # type: ignore[attr-defined]

    digits = np.unravel_index(np.arange(regime_count(model)), [chain.count for chain in model.discrete])
    factors = []
    for chain, table, digit in zip(model.discrete, tables, digits, strict=True):
        weights = filled(table, dimensions, chain.name, chain.count)
        factors.append((weights / weights.sum(axis=-2, keepdims=True))[np.ix_(*[digit] * dimensions)])
    return functools.reduce(jnp.multiply, factors)


def start_probabilities(model: Model, gate: Gate) -> Array:
    """Of each regime at the first gate, (regimes, rays)."""
    return _joint(model, gate, [chain.start(gate) for chain in model.discrete], 1)


def switch_probabilities(model: Model, gate: Gate) -> Array:
    """Of each regime at the next gate given that at this one, (this, next, rays)."""
    return _joint(model, gate, [chain.switch(gate) for chain in model.discrete], 2)
