"""Draws of the parameters as ArviZ data, laid out alike for every route."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from arviz_base import dict_to_dataset
from jax import Array
from numpy.typing import ArrayLike, NDArray

from inference.laplace import Laplace, fit_laplace
from inference.likelihood import Likelihood
from inference.priors import Priors, sample_parameters
from inference.space import ParameterSpace
from statespace import Model, Rays, simulate
from statespace.loops import UNOPTIMISED, jit_with
from statespace.model import Params, as_float32
from statespace.threads import in_threads

_PRIOR_DRAWS = 2000  # they place the prior's median to 0.03 of its standard deviation
_REPLICATES = 4  # of each chain in the posterior predictive; each is as large as the data


def on_device(rays: Rays) -> Rays:
    return jax.tree.map(jnp.asarray, rays)


@jit_with(UNOPTIMISED, "model")
def _replicate(model: Model, params: Params, rays: Rays, key: Array) -> Array:
    return simulate(model, params, rays, key)[0].phase


def _group(arrays: Mapping[str, NDArray]) -> xr.Dataset:
    return dict_to_dataset(dict(arrays), sample_dims=["chain", "draw"], check_conventions=False).drop_attrs()


def posterior_group(space: ParameterSpace, positions: NDArray) -> xr.Dataset:
    """The free parameters in their own units, from positions of shape (chains, draws, parameters)."""
    _, values = space.evaluate(positions)
    return _group({name: values[..., index] for index, name in enumerate(space.names)})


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


def _sum_by_ray(values: NDArray, given: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct labels, and the sums along the last axis that belong to each."""
    if given.shape != values.shape[-1:]:
        raise ValueError(f"ray_ids must hold one label for each of the {values.shape[-1]} rays, not {given.shape}")
    order = np.argsort(given, kind="stable")
    labels, starts = np.unique(given[order], return_index=True)
    return labels, np.add.reduceat(values[..., order], starts, axis=-1, dtype=np.float64)


def _prior_draws(priors: Priors, names: tuple[str, ...], key: Array) -> dict[str, NDArray]:
    def draw(key: Array) -> dict[str, Array]:
        params = numpyro.handlers.seed(sample_parameters, key)(priors)
        return {name: params[name] for name in names}

    drawn = jit_with(UNOPTIMISED)(jax.vmap(draw))(jax.random.split(key, _PRIOR_DRAWS))
    return {name: np.asarray(drawn[name], np.float64)[None] for name in names}


def assemble(
    model: Model,
    priors: Priors,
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
    """``positions`` is (chains, draws, parameters), and ``by_column`` their log-likelihoods if not Kalman's.

    A column of ``rays`` without a phase is padding, and is left out.
    """
    prior_key, replicate_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1))
    posterior, (chains, draws, _) = posterior_group(space, positions), positions.shape
    values = {name: posterior[name].to_numpy() for name in space.names}

    def params_at(index: tuple[int, ...]) -> dict[str, np.float32]:
        return as_float32(space.fixed | {name: drawn[index] for name, drawn in values.items()})

    groups = {
        "posterior": posterior,
        "prior": _group(_prior_draws(priors, space.names, prior_key)),
        "sample_stats": _group(stats),
        "constant_data": xr.Dataset(space.fixed),
    }
    if rays is not None:
        rays = on_device(rays)
        filled = np.isfinite(rays.phase).any(axis=0)
        ids = np.arange(filled.size) if ray_ids is None else np.asarray(ray_ids)
        if by_column is None:
            likelihood = Likelihood(model, rays)
            rows = in_threads(lambda index: likelihood.by_ray(params_at(index)), np.ndindex(chains, draws))
            by_column = np.reshape(rows, (chains, draws, -1))
        labels, by_ray = _sum_by_ray(by_column, ids)
        kept = np.isin(labels, ids[filled])
        samples = {"chain": np.arange(chains), "draw": np.arange(draws)}
        groups["log_likelihood"] = xr.Dataset(
            {"phase": (("chain", "draw", "ray"), by_ray[..., kept])}, samples | {"ray": labels[kept]}
        )

        thinned = np.unique(np.linspace(0, draws - 1, _REPLICATES).astype(int))
        keys = jax.random.split(replicate_key, (chains, thinned.size))
        replicates = np.array(
            [
                [_replicate(model, params_at((c, d)), rays, keys[c, i]) for i, d in enumerate(thinned)]
                for c in range(chains)
            ]
        )
        layout, unit = {"ray_id": ("stretch", ids[filled])}, {"units": "degrees"}
        groups["observed_data"] = xr.Dataset(
            {"phase": (("gate", "stretch"), np.asarray(rays.phase)[:, filled], unit)}, layout
        )
        groups["posterior_predictive"] = xr.Dataset(
            {"phase": (("chain", "draw", "gate", "stretch"), replicates[..., filled], unit)},
            samples | {"draw": thinned} | layout,
        )
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={**attrs, "seed": seed}), **groups})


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
    return assemble(
        model,
        priors,
        rays,
        start.space,
        start.mode + white @ start.scale.T,
        {"approximate_lp": -0.5 * (white**2).sum(axis=-1)},
        attrs={"route": "quick", "mode_found": int(start.converged)},
        seed=seed,
        ray_ids=ray_ids,
    )
