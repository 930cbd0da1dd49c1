"""Running Markov chains side by side, in the coordinates where the Laplace approximation is a standard normal."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from inference.diagnostics import well_mixed
from inference.laplace import Laplace
from inference.likelihood import Likelihood
from inference.posterior import on_device, posterior_group
from statespace import Model, Rays
from statespace.threads import pool

Step = Callable[[Any], tuple[Any, dict[str, Any]]]
Records = dict[str, NDArray]

_TURN = 10  # steps that a chain takes before the others catch up; an interrupt waits for as many


class Target(NamedTuple):
    """The data and the whitening. ``reference`` is each ray's log-likelihood at the mode.

    Samplers subtract the reference before they sum over rays, since float32 resolves only 0.01 in a total of 1e5.
    """

    rays: Rays
    mode: Array
    scale: Array
    reference: Array

    def position(self, white: Array) -> Array:
        return self.mode + white @ self.scale.T


def whitened(model: Model, start: Laplace, rays: Rays) -> Target:
    rays = on_device(rays)
    reference = Likelihood(model, rays).by_ray(start.params())
    return Target(rays, *(jnp.asarray(array, float) for array in (start.mode, start.scale, reference)))


def check_lengths(draws: int | None, warmup: int, chains: int) -> None:
    if (draws is not None and draws < 4) or warmup < 20 or chains < 2:
        raise ValueError(f"need at least 4 draws, 20 of warm-up and 2 chains, not {draws}, {warmup} and {chains}")


def joined(parts: Sequence[Records]) -> Records:
    return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


class Chains:
    """Advances chains in threads. ``progress`` is told the share of the ``expected`` steps that each has taken."""

    def __init__(self, states: Sequence[Any], progress: Callable[[float], None] | None, *, expected: int) -> None:
        self.states, self._progress, self._expected, self._done = list(states), progress, expected, 0

    def advance(self, step: Step, count: int) -> Records:
        """What ``step`` recorded, each (chains, count, ...). A step records its position as ``white``."""

        def turn(state: Any, length: int) -> tuple[Any, list[dict[str, Any]]]:
            rows = []
            for _ in range(length):
                state, row = step(state)
                rows.append(jax.device_get(row))
            return state, rows

        history: list[list[dict[str, Any]]] = [[] for _ in self.states]
        for done in range(0, count, _TURN):
            length = min(_TURN, count - done)
            for chain, (state, rows) in enumerate(pool().map(functools.partial(turn, length=length), self.states)):
                self.states[chain] = state
                history[chain] += rows
            self._done += length
            if self._progress:
                self._progress(self._done / max(self._expected, self._done + 0.05 * self._expected))
        return {name: np.array([[row[name] for row in rows] for rows in history]) for name in history[0][0]}

    def sample(self, step: Step, start: Laplace, fewest: int, most: int) -> tuple[NDArray, Records]:
        """Positions and other records of ``fewest`` draws, and of more up to ``most`` until R-hat and ESS pass."""
        parts = [self.advance(step, fewest)]
        while True:
            records = joined(parts)
            positions = start.mode + records.pop("white") @ start.scale.T
            if positions.shape[1] >= most or well_mixed(posterior_group(start.space, positions)):
                break
            parts.append(self.advance(step, min(fewest // 4, most - positions.shape[1])))
        if self._progress:
            self._progress(1.0)
        return positions, records
