"""Which model predicts better: by leaving one ray out, or on rays that no fit has seen."""

from collections.abc import Mapping
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from inference.likelihood import Likelihood
from inference.posterior import spaced_draws
from statespace import Model, Rays
from statespace.threads import in_threads

_SAME_PHASE = 0.01  # degrees; above the rounding of float32, and far below any noise


def compare_models(posteriors: Mapping[str, xr.DataTree]) -> Any:
    """Rank fits to the same rays by Pareto-smoothed leave-one-ray-out cross-validation.

    Parameters
    ----------
    posteriors : mapping
        By a name of your choice, results of `fit_nuts`, `fit_pmmh` or `sample_laplace`.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, best first. ArviZ warns where one ray sways a fit too much for the estimate to hold; use
        `held_out_log_density` then.

    Raises
    ------
    ValueError
        If the fits did not see the same phase.
    """
    if len(posteriors) < 2 or any("log_likelihood" not in fit.children for fit in posteriors.values()):
        raise ValueError("a comparison needs at least two fits, each made to data")
    (first_name, first), *others = posteriors.items()
    for name, other in others:
        if not _same_rays(first, other):
            raise ValueError(f"{name!r} and {first_name!r} were fitted to different rays, so they cannot be compared")
    return arviz_stats.compare({name: arviz_stats.loo(fit, pointwise=True) for name, fit in posteriors.items()})


def _same_rays(*fits: xr.DataTree) -> bool:
    """Up to a shift of each ray, since models may differ on the system offset."""
    first, other = (fit["observed_data"].dataset["phase"] for fit in fits)
    if first.shape != other.shape or not first.isnull().equals(other.isnull()):
        return False
    difference = first - other
    return float(abs(difference - difference.mean("gate")).max()) < _SAME_PHASE


def held_out_log_density(
    model: Model, params: Mapping[str, float] | xr.DataTree, rays: Rays, *, draws: int = 100
) -> NDArray[np.float64]:
    """The log predictive density of each ray, from the Kalman engine. Higher is better.

    Parameters
    ----------
    model : statespace.Model
    params : mapping or xarray.DataTree
        Every parameter, or a posterior, over which the density is averaged.
    rays : statespace.Rays
        Rays that the fit did not see.
    draws : int
        How many of the posterior's draws to average over.

    Returns
    -------
    array (rays,)
        Of the phase in degrees.
    """
    settings = spaced_draws(params, draws) if isinstance(params, xr.DataTree) else [dict(params)]
    densities = in_threads(Likelihood(model, rays).by_ray, settings)
    return logsumexp(np.asarray(densities, np.float64), axis=0) - np.log(len(settings))
