"""Checks of a model's intervals that need no truth: each gate's phase against its forecast from the gates before."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import NDArray
from scipy.special import ndtri

from inference.posterior import median_params, on_device
from statespace import Model, Rays
from statespace.forecast import forecast
from statespace.model import Params, as_float32
from statespace.programs import UNOPTIMISED, jit_with

_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_PIT_BINS = 20
_LAGS = 20  # gates
_LEAST_TAIL = 1e-6  # float32 resolves no smaller distance from 1


@jit_with(UNOPTIMISED, "model")
def _pit(model: Model, params: Params, rays: Rays) -> Array:
    return forecast(model, params, rays).pit


def _correlation(innovations: NDArray, lag: int) -> float:
    earlier, later = innovations[:-lag], innovations[lag:]
    both = np.isfinite(earlier + later)
    return float(np.corrcoef(earlier[both], later[both])[0, 1]) if both.sum() > 2 else np.nan


def check_bands(model: Model, params: Mapping[str, float] | xr.DataTree, rays: Rays) -> xr.Dataset:
    """Compare the measured phase with the Kalman forecast of it.

    Under the right model the probability integral transform (PIT), the forecast's distribution function at the
    measured value, is uniform and independent from gate to gate.

    Parameters
    ----------
    model : statespace.Model
    params : mapping or xarray.DataTree
        Every parameter, or a posterior, whose medians are used.
    rays : statespace.Rays

    Returns
    -------
    xarray.Dataset
        ``pit_density`` by ``pit`` (1 when right), ``coverage`` of the central forecast interval by nominal ``level``,
        ``autocorrelation`` of the innovations (the PIT as a normal score) by ``lag`` in gates, and the count ``gates``.
    """
    values = median_params(params) if isinstance(params, xr.DataTree) else params
    seen = np.isfinite(rays.phase)
    if not seen.any():
        raise ValueError("the rays hold no phase to check")
    pit = np.asarray(_pit(model, as_float32(values), on_device(rays)), np.float64)
    pit = np.where(seen, pit, np.nan).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)
    counts, edges = np.histogram(pit[seen], _PIT_BINS, (0, 1))
    innovations, lags = ndtri(pit), list(range(1, _LAGS + 1))
    return xr.Dataset(
        {
            "pit_density": ("pit", counts * _PIT_BINS / seen.sum()),
            "coverage": ("level", [np.mean(np.abs(pit[seen] - 0.5) <= level / 2) for level in _LEVELS]),
            "autocorrelation": ("lag", [_correlation(innovations, lag) for lag in lags]),
            "gates": int(seen.sum()),
        },
        {"pit": (edges[:-1] + edges[1:]) / 2, "level": list(_LEVELS), "lag": lags},
    )
