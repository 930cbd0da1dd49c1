"""Which model predicts better: by leaving one ray out, or on rays that no fit has seen."""

import warnings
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

    The draws of a quick fit come from a Gaussian and not from the posterior, so they are first weighted by the ratio
    of the two densities (Magnusson et al. 2019).

    Parameters
    ----------
    posteriors : mapping
        By a name of your choice, results of `fit_nuts`, `fit_pmmh` or `sample_laplace`.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, best first. Its column ``warning`` is true for a fit whose estimate may be off, because single
        rays sway it or because it is a quick fit whose Gaussian is far from the posterior. Use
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table's column `warning` says what matters in ArviZ's own
        found = {name: _left_out(fit) for name, fit in posteriors.items()}
        table = arviz_stats.compare(found)
        # ArviZ's weights take the exponential of each ray's log density, which underflows for a long ray.
        # They depend only on the differences between the models, so each ray's best is taken off first.
        best = np.max([each.elpd_i for each in found.values()], axis=0)
        for each in found.values():
            each.elpd_i = each.elpd_i - best
        return table.assign(weight=arviz_stats.compare(found)["weight"])


def _left_out(fit: xr.DataTree) -> Any:
    stats = fit["sample_stats"].dataset if "sample_stats" in fit.children else xr.Dataset()
    if "approximate_lp" in stats and "lp" in stats:
        return arviz_stats.loo_approximate_posterior(fit, stats["lp"], stats["approximate_lp"], pointwise=True)
    found = arviz_stats.loo(fit, pointwise=True)
    # A quick fit stored by version 1.0 lacks the posterior's density, so its draws cannot be weighted.
    found.warning = found.warning or "approximate_lp" in stats
    return found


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
