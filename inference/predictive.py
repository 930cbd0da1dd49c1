"""The groups of a posterior that rest on the data: each ray's log-likelihood, and the phase simulated anew."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike, NDArray

from inference.likelihood import Likelihood
from statespace import Model, Rays, simulate
from statespace.programs import ONE_CORE, QUICK_TO_COMPILE, jit_with
from statespace.threads import in_threads

_REPLICATES = 4  # of each chain that are kept gate by gate; each is as large as the data


@jit_with(ONE_CORE | QUICK_TO_COMPILE, "model", "names")
def _replicate(model: Model, names: tuple[str, ...], values: Array, rays: Rays, key: Array, number: Array) -> Array:
    params = dict(zip(names, jnp.asarray(values, rays.phase.dtype), strict=True))
    return simulate(model, params, rays, jax.random.fold_in(key, number))[0].phase


def data_groups(
    model: Model,
    chains: Sequence[Sequence[Mapping[str, float]]],
    rays: Rays,
    key: Array,
    ray_ids: ArrayLike | None,
    by_column: NDArray | None,
) -> dict[str, xr.Dataset]:
    """``chains`` holds the parameters of each draw, and ``by_column`` their log-likelihoods if not Kalman's.

    Columns of ``rays`` with one label in ``ray_ids`` are stretches of one ray. Those without a phase are left out.
    """
    phase, draws, count = np.asarray(rays.phase), [draw for chain in chains for draw in chain], len(chains[0])
    filled = np.isfinite(phase).any(axis=0)
    ids = np.arange(filled.size) if ray_ids is None else np.asarray(ray_ids)
    if ids.shape != filled.shape:
        raise ValueError(f"ray_ids must hold one label for each of the {filled.size} rays, not {ids.shape}")
    order = np.flatnonzero(filled)[np.argsort(ids[filled], kind="stable")]
    labels, starts = np.unique(ids[order], return_index=True)

    def by_ray(columns: NDArray) -> NDArray:
        return np.add.reduceat(columns[..., order], starts, axis=-1, dtype=np.float64)

    on_device, gates = jax.device_put(rays), by_ray(np.isfinite(phase).sum(axis=0))

    def simulated(number: int) -> NDArray:
        names, values = zip(*draws[number].items(), strict=True)
        return np.asarray(_replicate(model, names, np.array(values), on_device, key, np.uint32(number)))

    def mean_phase(values: NDArray) -> NDArray:
        return (by_ray(np.nansum(values, axis=0)) / gates).astype(np.float32)

    if by_column is None:
        by_column = np.reshape(in_threads(Likelihood(model, rays).by_ray, draws), (len(chains), count, -1))
    means = np.reshape(in_threads(lambda x: mean_phase(simulated(x)), range(len(draws))), (len(chains), count, -1))
    thinned = np.unique(np.linspace(0, count - 1, _REPLICATES).astype(int))
    whole = np.array([[simulated(chain * count + draw) for draw in thinned] for chain in range(len(chains))])

    samples, unit = {"chain": np.arange(len(chains)), "draw": np.arange(count)}, {"units": "degrees"}
    stretches, each_ray = {"ray_id": ("stretch", ids[filled])}, ("chain", "draw", "ray")
    return {
        "log_likelihood": xr.Dataset({"phase": (each_ray, by_ray(by_column))}, samples | {"ray": labels}),
        "observed_data": xr.Dataset({"phase": (("gate", "stretch"), phase[:, filled], unit)}, stretches),
        "posterior_predictive": xr.Dataset(
            {"phase": (("chain", "draw", "gate", "stretch"), whole[..., filled], unit)},
            samples | {"draw": thinned} | stretches,
        ),
        "mean_phase": xr.Dataset(
            {"measured": ("ray", mean_phase(phase), unit), "simulated": (each_ray, means, unit)},
            samples | {"ray": labels},
        ),
    }
