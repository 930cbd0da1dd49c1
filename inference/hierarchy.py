"""What belongs to the radar and what to the day: a hierarchical model over scans, in two stages.

    θ(scan) ~ Normal(θ(radar), spread²),   θ(radar) ~ the priors,   spread ~ HalfNormal

in the unconstrained coordinates. First each scan is fitted alone, and its likelihood kept as a Gaussian. NumPyro then
pools these, as a random-effects meta-analysis pools studies, so the sampler never runs a filter.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array
from jax.scipy.linalg import cho_solve
from numpy.typing import NDArray
from numpyro.infer import MCMC, NUTS

from inference.chains import check_lengths
from inference.laplace import Laplace, curvature, fit_laplace, inverse_root
from inference.posterior import draws_group, posterior_group
from inference.priors import Priors
from statespace import Model, Rays

_USUAL_SPREAD = 0.5  # of a prior's standard deviation, which spans radars; one radar's days should differ less
_LEAST_INFORMATION = 0.02  # of the prior's; it gives a finite variance to what a scan says nothing about
_WARMUP, _CHAINS = 200, 2


class _Summaries(NamedTuple):
    """Each scan's likelihood as a Gaussian, in prior standard deviations from the prior's mode."""

    estimates: NDArray  # (scans, parameters)
    covariances: NDArray  # (scans, parameters, parameters)


def _without_prior(fit: Laplace, prior: Laplace, unit: NDArray) -> tuple[NDArray, NDArray]:
    """The peak and covariance of the likelihood alone, so that pooling counts the prior once."""
    slope = unit * fit.space.slope(fit.mode)[1]
    bend = np.outer(unit, unit) * curvature(fit.space, fit.space.slope, fit.mode, fit.scale)
    whiten = np.linalg.solve(fit.scale, np.diag(unit))
    root = inverse_root(whiten.T @ whiten - bend, _LEAST_INFORMATION)
    return (fit.mode - prior.mode) / unit + root @ root.T @ slope, root @ root.T


def _pooled(scans: _Summaries, prior_precision: NDArray, spread: Array) -> tuple[Array, Array, Array, Array]:
    """Given the spread: the radar's mean and the Cholesky factor of its precision, the scans' weights, the evidence."""
    factors = jnp.linalg.cholesky(scans.covariances + jnp.diag(spread**2))
    weights = jax.vmap(lambda factor: cho_solve((factor, True), jnp.eye(spread.size)))(factors)
    factor = jnp.linalg.cholesky(prior_precision + weights.sum(axis=0))
    mean = cho_solve((factor, True), jnp.einsum("sij,sj->i", weights, scans.estimates))
    apart = scans.estimates - mean
    misfit = jnp.einsum("si,sij,sj", apart, weights, apart) + mean @ prior_precision @ mean
    volume = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum() + jnp.log(jnp.diag(factor)).sum()
    return mean, factor, weights, -0.5 * misfit - volume


def _spread_model(scans: _Summaries, prior_precision: NDArray) -> None:
    """The radar's and the scans' parameters are integrated out, which spares NUTS the funnel at a small spread."""
    # Its sign is free, since NUTS diverges on the logarithm of a spread that may be zero.
    signed = numpyro.sample("signed", dist.Normal(0, _USUAL_SPREAD).expand([len(prior_precision)]))
    numpyro.factor("scans", _pooled(scans, prior_precision, signed)[-1])


def _levels(scans: _Summaries, prior_precision: NDArray, spread: Array, key: Array) -> tuple[Array, Array, Array]:
    """One draw, given the spread, of the parameters of the radar, of each scan, and of a scan still to come."""
    mean, factor, weights, _ = _pooled(scans, prior_precision, spread)
    radar_key, scan_key, error_key = jax.random.split(key, 3)
    radar = mean + jnp.linalg.solve(factor.T, jax.random.normal(radar_key, mean.shape))
    fresh = radar + spread * jax.random.normal(scan_key, (len(weights) + 1, mean.size))
    # Draws from the prior, moved by what a simulated estimate of each misses of the real one.
    simulated = jax.random.multivariate_normal(error_key, fresh[1:], scans.covariances)
    return radar, fresh[1:] + spread**2 * jnp.einsum("sij,sj->si", weights, scans.estimates - simulated), fresh[0]


def fit_hierarchy(
    model: Model, priors: Priors, scans: Mapping[str, Rays], *, draws: int = 1000, seed: int = 0
) -> xr.DataTree:
    """Fit a radar whose parameters vary from scan to scan, and learn by how much each does.

    Parameters
    ----------
    model : statespace.Model
    priors : mapping
        As from `default_priors`. They apply to the radar's own values, through their Gaussian approximation.
    scans : mapping
        By a label of your choice, the `statespace.Rays` of each of two or more scans.
    draws : int
        For each of two chains.
    seed : int

    Returns
    -------
    xarray.DataTree
        ArviZ data. ``posterior`` holds the radar's parameters, ``scans`` each scan's, and ``next_scan`` those of a
        scan not yet seen. ``spread`` is each parameter's standard deviation between scans, as a share of its prior's.
    """
    check_lengths(draws, _WARMUP, _CHAINS)
    if len(scans) < 2:
        raise ValueError("a spread between scans needs at least two of them")
    prior = fit_laplace(model, priors, None)
    space, unit = prior.space, np.linalg.norm(prior.scale, axis=1)
    fits = {label: fit_laplace(model, priors, rays) for label, rays in scans.items()}
    if failed := [label for label, fit in fits.items() if not fit.converged]:
        raise ValueError(f"the fit of the scan {failed[0]!r} found no optimum; leave it out")
    summaries = _Summaries(*map(np.array, zip(*(_without_prior(x, prior, unit) for x in fits.values()), strict=True)))
    precision = np.linalg.inv(prior.scale @ prior.scale.T / np.outer(unit, unit))

    sampler_key, level_key = jax.random.split(jax.random.key(seed))
    kernel = NUTS(_spread_model, target_accept_prob=0.9)
    sampler = MCMC(
        kernel, num_warmup=_WARMUP, num_samples=draws, num_chains=_CHAINS, chain_method="vectorized", progress_bar=False
    )
    sampler.run(sampler_key, summaries, precision)
    spread = np.abs(sampler.get_samples()["signed"])
    drawn = jax.lax.map(
        lambda pair: _levels(summaries, precision, *pair), (spread, jax.random.split(level_key, len(spread)))
    )
    radar, each, coming = (
        prior.mode + unit * np.reshape(x, (_CHAINS, draws, *x.shape[1:])) for x in map(np.asarray, drawn)
    )
    by_scan = [posterior_group(space, positions) for positions in np.moveaxis(each, 2, 0)]
    groups = {
        "/": xr.Dataset(attrs={"route": "hierarchy", "seed": seed}),
        "posterior": posterior_group(space, radar),
        "spread": draws_group(dict(zip(space.names, spread.T.reshape(-1, _CHAINS, draws), strict=True))),
        "scans": xr.concat(by_scan, xr.DataArray(list(scans), dims="scan")).transpose(..., "scan"),
        "next_scan": posterior_group(space, coming),
        "sample_stats": draws_group({"diverging": np.asarray(sampler.get_extra_fields(True)["diverging"])}),
        "constant_data": xr.Dataset(space.fixed),
    }
    return xr.DataTree.from_dict(groups)
