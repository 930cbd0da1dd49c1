"""Running Markov chains side by side, in the coordinates where the Laplace approximation is a standard normal."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from inference.laplace import Laplace
from inference.posterior import log_density, on_device
from statespace import Model, Rays

Step = Callable[[Any], tuple[Any, dict[str, Any]]]
Records = dict[str, NDArray]

_TURN = 10  # steps that a chain takes before the others catch up; an interrupt waits for as many


class Target(NamedTuple):
    """The data and the whitening. ``reference`` is each ray's log-likelihood at the mode.

    A total over rays reaches 1e5, where float32 resolves only 0.01. Less the reference, it stays near zero.
    """

    rays: Rays
    mode: Array
    scale: Array
    reference: Array

    def position(self, white: Array) -> Array:
        return self.mode + white @ self.scale.T


def whitened(model: Model, start: Laplace, rays: Rays) -> Target:
    rays = on_device(rays)
    reference = log_density(model, start.params(), rays)
    return Target(rays, *(jnp.asarray(array, float) for array in (start.mode, start.scale, reference)))


def check_lengths(draws: int, warmup: int, chains: int) -> None:
    if draws < 4 or warmup < 20 or chains < 2:
        raise ValueError(f"need at least 4 draws, 20 of warm-up and 2 chains, not {draws}, {warmup} and {chains}")


class Chains:
    """Advances chains in threads, and tells ``progress`` the share of ``total`` steps that each has taken."""

    def __init__(self, total: int, progress: Callable[[float], None] | None) -> None:
        self._total, self._progress, self._done = total, progress, 0

    def advance(self, step: Step, states: Sequence[Any], count: int) -> tuple[list[Any], Records]:
        """The new states, and what ``step`` recorded, each (chains, count, ...)."""
        first_call = threading.Lock()
        compiled = False

        def turn(state: Any, length: int) -> tuple[Any, list[dict[str, Any]]]:
            nonlocal compiled
            records = []
            for _ in range(length):
                with first_call:  # or each thread would compile for itself
                    result, compiled = None if compiled else step(state), True
                state, record = result or step(state)
                records.append(jax.device_get(record))
            return state, records

        history: list[list[dict[str, Any]]] = [[] for _ in states]
        with ThreadPoolExecutor(len(states)) as pool:
            for done in range(0, count, _TURN):
                length = min(_TURN, count - done)
                results = list(pool.map(turn, states, [length] * len(states)))
                states = [state for state, _ in results]
                for chain, (_, records) in zip(history, results, strict=True):
                    chain.extend(records)
                self._done += length
                if self._progress:
                    self._progress(min(self._done / self._total, 1.0))
        names = history[0][0]
        return list(states), {name: np.array([[row[name] for row in chain] for chain in history]) for name in names}
