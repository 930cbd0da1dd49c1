"""The stretches of ray that a fit looks at: a fixed number, so that its cost is bounded however much is given."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.chunks import KALMAN_RAYS, Chunk, padded_gates
from bayeskdp.covariates.observations import Observations
from statespace import Rays

STRETCH_GATES = 160  # many times the longest correlation length, yet short enough to be mostly echo
_FEWEST_GATES = 24  # usable ones in a stretch
_MID_RAY_ERROR = 5.0  # degrees; of the rough Φdp at which a stretch starts, taken generously
_RISE_SCALE = 3.0  # degrees; a stretch that rises by this much is about as telling for Kdp as for the noise


class Selection(NamedTuple):
    """``rays`` holds the stretches. ``source`` is (stretches, 3): the sweep's number in the input, ray, first gate."""

    rays: Rays
    source: NDArray[np.intp]
    priority: NDArray[np.float64]  # falling; any leading part is itself a fair selection
    phidp: NDArray[np.float32]  # degrees, the rough Φdp at the end of each stretch

    @property
    def gates(self) -> int:
        return int(np.isfinite(self.rays.phase).sum())

    def take(self, index: NDArray[np.intp] | slice) -> "Selection":
        rays = jax.tree.map(lambda values: values[..., index], self.rays)
        return Selection(rays, self.source[index], self.priority[index], self.phidp[index])


def select_stretches(sweeps: Iterable[Observations], count: int, seed: int) -> Selection | None:
    """Draw up to ``count`` stretches, favouring those with much echo and much rain. ``None`` if there are none."""
    kept: Selection | None = None
    for number, observations in enumerate(sweeps):
        found = _from_sweep(observations, number, count, np.random.default_rng([seed, number]))
        if kept is not None and found is not None:
            rays = jax.tree.map(lambda *both: np.concatenate(both, axis=-1), kept.rays, found.rays)
            found = Selection(rays, *jax.tree.map(lambda *both: np.concatenate(both), kept[1:], found[1:]))
        if found is not None:
            kept = found.take(np.argsort(-found.priority)[:count])
    return kept


def _from_sweep(observations: Observations, number: int, count: int, rng: np.random.Generator) -> Selection | None:
    clean = observations.prepared.clean
    gates = clean.used.shape[1]
    starts = np.arange(0, gates, STRETCH_GATES)
    usable = np.add.reduceat(clean.used, starts, axis=1, dtype=np.int32)
    reached = clean.rough[:, np.minimum(starts + STRETCH_GATES, gates) - 1]
    rise = np.maximum(reached - clean.rough[:, starts], 0)
    # Choosing on a ray's own rise would favour upward errors, so its neighbours vouch for it.
    vouched = observations.prepared.sweep.neighbours.weighted_sum(rise, (0.5, 0.0, 0.5))
    # The largest of log weight + Gumbel noise are a weighted draw without replacement.
    priority = 2 * np.log(np.maximum(usable, 1)) + np.log(_RISE_SCALE + vouched) + rng.gumbel(size=usable.shape)
    best = np.argsort(-priority, axis=None)
    ray, stretch = np.unravel_index(best[usable.ravel()[best] >= _FEWEST_GATES][:count], usable.shape)
    if ray.size == 0:
        return None

    order = np.argsort(ray, kind="stable")
    ray, stretch = ray[order], stretch[order]
    distinct, parts = np.unique(ray), []
    for batch in np.split(distinct, range(KALMAN_RAYS, distinct.size, KALMAN_RAYS)):
        whole = jax.device_get(observations.rays(Chunk(batch, padded_gates(gates)), KALMAN_RAYS))
        inside = np.isin(ray, batch)
        parts.append(_cut(whole, np.searchsorted(batch, ray[inside]), starts[stretch[inside]]))
    phase, covariates = jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *parts)
    first = starts[stretch]
    covariates["start_error"] = np.where(first > 0, np.float32(_MID_RAY_ERROR), covariates["start_error"])
    phase = phase - np.where(first > 0, clean.rough[ray, first], 0)
    source = np.stack([np.full_like(ray, number), ray, first], axis=1)
    return Selection(Rays(phase, covariates), source, priority[ray, stretch], reached[ray, stretch])


def _cut(whole: Rays, column: NDArray[np.intp], first: NDArray[np.intp]) -> Rays:
    wanted = first + np.arange(STRETCH_GATES)[:, None]
    rows = np.minimum(wanted, len(whole.phase) - 1)

    def cut(values: Any) -> NDArray:
        return values[rows, column] if np.ndim(values) == 2 else np.full(column.size, values, np.float32)

    return Rays(np.where(wanted == rows, cut(whole.phase), np.nan), jax.tree.map(cut, whole.covariates))  # type: ignore[arg-type]
