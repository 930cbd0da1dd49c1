"""The Kalman likelihood of each ray at given parameters, from one small compiled program."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from statespace import Model, Rays
from statespace.forecast import forecast
from statespace.model import check_covariates
from statespace.programs import ONE_CORE, QUICK_TO_COMPILE, jit_with

BATCH_RAYS = 96  # enough to fill the vector units, few enough to stay in cache


@jit_with(ONE_CORE | QUICK_TO_COMPILE, "model", "names")
def _by_ray(model: Model, names: tuple[str, ...], values: Array, rays: Rays) -> Array:
    return forecast(model, dict(zip(names, values, strict=True)), rays).log_density.sum(axis=0)


def columns(rays: Rays, first: int, count: int = BATCH_RAYS) -> Rays:
    """``count`` rays from the one numbered ``first``. Those past the last ray have no phase."""
    width = rays.phase.shape[1]
    wanted = np.arange(first, first + count)

    def cut(values: ArrayLike) -> NDArray:
        return np.take(np.asarray(values), wanted, axis=-1, mode="clip") if np.ndim(values) else np.asarray(values)

    phase = np.where(wanted < width, cut(rays.phase), np.nan)
    return jax.device_put(Rays(phase, {name: cut(values) for name, values in rays.covariates.items()}))  # type: ignore[arg-type]


class Likelihood:
    """The log density of some rays under a model. They are run in batches of one width, so any number compiles once."""

    def __init__(self, model: Model, rays: Rays) -> None:
        check_covariates(rays)
        self._model, self._width = model, rays.phase.shape[1]
        filled = np.flatnonzero(np.isfinite(rays.phase).any(axis=0))
        self._batches = [columns(rays, first) for first in range(0, filled.max(initial=0) + 1, BATCH_RAYS)]

    def by_ray(self, params: Mapping[str, float]) -> NDArray[np.float64]:
        """Of each ray's phase, (rays,)."""
        names = tuple(sorted(params))
        values = np.array([params[name] for name in names], self._batches[0].phase.dtype)
        found = [_by_ray(self._model, names, values, rays) for rays in self._batches]
        sums = np.concatenate(found, dtype=np.float64)[: self._width]
        return np.pad(sums, (0, self._width - sums.size))
