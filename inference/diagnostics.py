"""Whether the sampler can be trusted, and what the data had to say."""

from typing import NamedTuple

import arviz_stats
import numpy as np
import xarray as xr
from scipy.special import ndtr
from scipy.stats import skew

# The customary limits for the rank-normalised R-hat and for the bulk and tail ESS (Vehtari et al. 2021).
LARGEST_R_HAT = 1.01
LEAST_ESS = 400
_QUOTED_TAILS = (0.05, 0.95)  # the quantiles that the report gives

_STAYED_SHIFT = 0.5  # prior standard deviations
_STAYED_WIDTH = 0.8  # of the prior's; the data then hold about half the information that the prior does


class Convergence(NamedTuple):
    """The largest R-hat, the smallest bulk ESS and the count of divergences; ``None`` where a route has none."""

    converged: bool
    r_hat: float | None = None
    ess: float | None = None
    divergences: int | None = None


def mixing(draws: xr.Dataset) -> xr.Dataset:
    """``r_hat``, bulk ``ess`` and ``tail_ess`` by parameter. A chain that never moved gives NaN or infinity."""
    with np.errstate(all="ignore"):
        figures = {
            "r_hat": arviz_stats.rhat(draws),
            "ess": arviz_stats.ess(draws, method="bulk"),
            "tail_ess": arviz_stats.ess(draws, method="tail", prob=_QUOTED_TAILS),
        }
    return xr.Dataset({name: values.to_dataarray("parameter") for name, values in figures.items()})


def well_mixed(draws: xr.Dataset) -> bool:
    figures = mixing(draws)
    enough = (figures["ess"] >= LEAST_ESS) & (figures["tail_ess"] >= LEAST_ESS)
    return bool(((figures["r_hat"] <= LARGEST_R_HAT) & enough).all())


def convergence(posterior: xr.DataTree) -> Convergence:
    """Judge a fit by its worst parameter.

    Parameters
    ----------
    posterior : xarray.DataTree
        From `fit_nuts`, `fit_pmmh`, `fit_hierarchy` or `sample_laplace`.

    Returns
    -------
    Convergence
        ``converged``, ``r_hat``, ``ess`` and ``divergences``. Chains have converged with R-hat at most 1.01, a bulk
        and a tail ESS of at least 400, and no divergence; the Laplace approximation, when its mode was found.
        ``ess`` is the bulk ESS.
    """
    if "mode_found" in posterior.attrs:
        return Convergence(bool(posterior.attrs["mode_found"]))
    draws = posterior["posterior"].to_dataset()
    if "spread" in posterior.children:
        draws = draws.assign({f"spread of {name}": values for name, values in posterior["spread"].data_vars.items()})
    figures, stats = mixing(draws), posterior["sample_stats"].data_vars
    r_hat, ess = float(figures["r_hat"].fillna(np.inf).max()), float(figures["ess"].fillna(0).min())
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else None
    return Convergence(well_mixed(draws) and not divergences, r_hat, ess, divergences)


def prior_shift(posterior: xr.DataTree) -> xr.Dataset:
    """How far each free parameter moved from its prior.

    A positive parameter whose prior is more symmetric in the logarithm is measured in the logarithm.

    Parameters
    ----------
    posterior : xarray.DataTree
        With the groups ``prior`` and ``posterior``.

    Returns
    -------
    xarray.Dataset
        By ``parameter``: ``shift``, the move of the median in prior standard deviations; ``width``, the posterior's
        spread over the prior's; and ``stayed``, true where the shift is under 0.5 and the width above 0.8.
    """
    names, rows = list(posterior["posterior"].data_vars), []
    for name in names:
        both = [posterior[group][str(name)].to_numpy().ravel() for group in ("prior", "posterior")]
        if min(map(np.min, both)) > 0 and abs(skew(np.log(both[0]))) < abs(skew(both[0])):
            both = [np.log(draws) for draws in both]
        # Quantiles, since a prior need not have a variance.
        (low, centre, high), (new_low, new_centre, new_high) = (np.quantile(x, ndtr([-1, 0, 1])) for x in both)
        rows.append((2 * (new_centre - centre) / (high - low), (new_high - new_low) / (high - low)))
    shift, width = np.transpose(rows)
    columns = {"shift": shift, "width": width, "stayed": (np.abs(shift) < _STAYED_SHIFT) & (width > _STAYED_WIDTH)}
    return xr.Dataset({name: ("parameter", values) for name, values in columns.items()}, {"parameter": names})
