"""Draws of the parameters as ArviZ data, laid out alike for every route."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from arviz_base import dict_to_dataset
from jax import Array
from numpy.typing import ArrayLike, NDArray
from numpyro.infer import Predictive

from inference.laplace import Laplace, fit_laplace
from inference.model import sample_parameters
from inference.predictive import data_groups
from inference.priors import Priors
from inference.space import ParameterSpace
from statespace import Model, Rays
from statespace.programs import UNOPTIMISED, jit_with

_PRIOR_DRAWS = 2000  # they place the prior's median to 0.03 of its standard deviation


def on_device(rays: Rays) -> Rays:
    return jax.tree.map(jnp.asarray, rays)


def draws_group(arrays: Mapping[str, NDArray]) -> xr.Dataset:
    return dict_to_dataset(dict(arrays), sample_dims=["chain", "draw"], check_conventions=False).drop_attrs()


def posterior_group(space: ParameterSpace, positions: NDArray) -> xr.Dataset:
    """The free parameters in their own units, from positions of shape (chains, draws, parameters)."""
    _, values = space.evaluate(positions)
    return draws_group({name: values[..., index] for index, name in enumerate(space.names)})


def _fixed(posterior: xr.DataTree) -> dict[str, float]:
    group = posterior.children.get("constant_data")
    return {} if group is None else {str(name): float(value) for name, value in group.data_vars.items()}


def median_params(posterior: xr.DataTree) -> dict[str, float]:
    """Every parameter by name, as the engines take them: the free ones at their posterior median.

    Parameters
    ----------
    posterior : xarray.DataTree
        From `fit_nuts`, `fit_pmmh` or `sample_laplace`.
    """
    draws = posterior["posterior"].data_vars
    return _fixed(posterior) | {str(name): float(np.median(values)) for name, values in draws.items()}


def spaced_draws(posterior: xr.DataTree, count: int) -> list[dict[str, float]]:
    """Every parameter at ``count`` joint draws, evenly spaced through all chains."""
    flat = {str(name): values.to_numpy().ravel() for name, values in posterior["posterior"].data_vars.items()}
    picks = np.linspace(0, len(next(iter(flat.values()))) - 1, count).round().astype(int)
    fixed = _fixed(posterior)
    return [fixed | {name: float(values[pick]) for name, values in flat.items()} for pick in picks]


@jit_with(UNOPTIMISED)
def _from_priors(space: ParameterSpace, key: Array) -> dict[str, Array]:
    return Predictive(sample_parameters, num_samples=_PRIOR_DRAWS, parallel=True)(key, space.priors)


def _prior_draws(space: ParameterSpace, key: Array) -> dict[str, NDArray]:
    drawn = _from_priors(space, key)
    return {name: np.asarray(drawn[name], np.float64)[None] for name in space.names}


def assemble(
    model: Model,
    rays: Rays | None,
    space: ParameterSpace,
    positions: NDArray,
    stats: Mapping[str, NDArray],
    *,
    attrs: Mapping[str, Any],
    seed: int,
    ray_ids: ArrayLike | None,
    by_column: NDArray | None = None,
) -> xr.DataTree:
    """``positions`` is (chains, draws, parameters), and ``by_column`` their log-likelihoods if not Kalman's."""
    prior_key, replicate_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1))
    groups = {
        "posterior": posterior_group(space, positions),
        "prior": draws_group(_prior_draws(space, prior_key)),
        "sample_stats": draws_group(stats),
        "constant_data": xr.Dataset(space.fixed),
    }
    if rays is not None:
        chains = [[space.named(values) for values in chain] for chain in space.evaluate(positions)[1]]
        groups |= data_groups(model, chains, rays, replicate_key, ray_ids, by_column)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={**attrs, "seed": seed}), **groups})


def to_arviz(posterior: xr.DataTree) -> Any:
    """A fit in the form that the installed ``arviz`` takes, for ``az.summary``, ``az.plot_trace``, ``az.loo`` and more.

    Leaving one out, as in ``az.loo_pit``, leaves out a ray. So ``phase`` is here one number a ray, its mean phase,
    in both ``observed_data`` and ``posterior_predictive``.

    Parameters
    ----------
    posterior : xarray.DataTree
        ``Fit.posterior``, ``posterior.nc`` from `xarray.open_datatree`, or a result of this package's fits.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        The second with ArviZ 0.x, which is what Python 3.11 gets.
    """
    import arviz  # slow, and only this function needs it

    groups: dict = {name: group.to_dataset() for name, group in posterior.children.items() if name != "band_checks"}
    if (means := groups.pop("mean_phase", None)) is not None:
        groups["observed_data"] = means[["measured"]].rename(measured="phase")
        groups["posterior_predictive"] = means[["simulated"]].rename(simulated="phase")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=posterior.attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=posterior.attrs), **groups})


def sample_laplace(
    model: Model,
    priors: Priors,
    rays: Rays | None,
    *,
    draws: int = 400,
    seed: int = 0,
    start: Laplace | None = None,
    ray_ids: ArrayLike | None = None,
) -> xr.DataTree:
    """Independent draws from the Gaussian about the posterior mode, as ArviZ data.

    Parameters
    ----------
    model : statespace.Model
    priors : mapping
        As from `default_priors`.
    rays : statespace.Rays or None
        With ``None`` the draws approximate the prior, and the groups that need data are left out.
    draws, seed : int
    start : Laplace, optional
        `fit_laplace` of the same priors and rays, where it is at hand.
    ray_ids : array_like, optional
        A label for each column of ``rays``. Columns that share one are stretches of one ray, and their
        log-likelihoods are summed.

    Returns
    -------
    xarray.DataTree
        With one chain, and the groups that `fit_nuts` gives.
    """
    start = start or fit_laplace(model, priors, rays)
    white = np.random.default_rng(seed).standard_normal((1, draws, start.mode.size))
    positions, attrs = start.mode + white @ start.scale.T, {"route": "quick", "mode_found": int(start.converged)}
    stats = {"approximate_lp": -0.5 * (white**2).sum(axis=-1)}
    fitted = assemble(model, rays, start.space, positions, stats, attrs=attrs, seed=seed, ray_ids=ray_ids)
    if rays is not None:
        lp = fitted["log_likelihood"].dataset["phase"].sum("ray", skipna=False) - start.space.evaluate(positions)[0]
        fitted["sample_stats"]["lp"] = lp - lp.max()  # up to a constant, as a sampler records it
    return fitted
