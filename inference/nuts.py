"""NumPyro's No-U-Turn sampler on the Kalman likelihood, started from and whitened by the Laplace approximation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike, NDArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from inference.chains import Chains, Records, Target, check_lengths, whitened
from inference.laplace import Laplace, fit_laplace
from inference.posterior import assemble
from inference.priors import Priors
from inference.space import ParameterSpace
from statespace import Model, Rays, kalman_log_likelihood

_ACCEPTANCE = 0.85  # a little above NumPyro's 0.8, for the steep side of a variance that the data bound only above
_FIRST_STEP = 0.05  # posterior standard deviations; the adaptation starts its search at ten times this
_DEEPEST_TREE = 7  # 127 gradients; a whitened posterior needs 7 to 15
_UNKNOWN_ENERGY = 1e4  # above that of any start, so that the first transition replaces it with a computed one


class _Kernel:
    """NumPyro's kernel with the data as an argument, so that one compiled program serves all rays of one shape."""

    def __init__(self, model: Model, space: ParameterSpace, window: int) -> None:
        def potential(target: Target, white: Array) -> Array:
            position = target.position(white)
            density = kalman_log_likelihood(model, space.params(position), target.rays)
            return space.energy(position) - (density - target.reference).sum()

        init, sample = hmc(potential_fn_gen=lambda target: functools.partial(potential, target), algo="NUTS")

        def begin(target: Target, point: ParamInfo, covariance: Array, key: Array) -> HMCState:
            return init(
                point,
                window,
                step_size=_FIRST_STEP,
                inverse_mass_matrix=covariance,
                dense_mass=True,
                adapt_mass_matrix=False,
                target_accept_prob=_ACCEPTANCE,
                trajectory_length=None,
                max_tree_depth=_DEEPEST_TREE,
                model_args=(target,),
                rng_key=key,
            )

        def step(target: Target, state: HMCState) -> tuple[HMCState, dict[str, Any]]:
            state = sample(state, model_args=(target,))
            return _strongly_typed(state), {
                "white": state.z,
                "gradient": state.z_grad,
                "lp": -state.potential_energy,
                "energy": state.energy,
                "diverging": state.diverging,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }

        self.begin, self.step = jax.jit(lambda *args: _strongly_typed(begin(*args))), jax.jit(step)


_kernel = functools.lru_cache(maxsize=2)(_Kernel)


def _strongly_typed(state: HMCState) -> HMCState:
    """A weak type that turns strong after one step would compile the gradient a second time."""
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf, state)


def _matrix_power(matrix: NDArray, power: float) -> NDArray:
    strengths, axes = np.linalg.eigh(matrix)
    return (axes * strengths**power) @ axes.T


def _covariance(records: Records) -> NDArray:
    """The geometric mean of the draws' covariance and the inverse of their gradients', from all chains.

    For a Gaussian it is exact from as many draws as dimensions, where the draws' covariance alone needs thousands.
    """
    _, count, size = records["white"].shape
    draws, gradients = (records[name][:, count // 4 :].reshape(-1, size) for name in ("white", "gradient"))
    ridge = size / len(draws) * 0.1 * np.eye(size)  # towards the Laplace approximation, where draws are few
    spread, steepness = (np.cov(x.T).reshape(size, size) + ridge for x in (draws, gradients))
    root, inverse_root = _matrix_power(steepness, 0.5), _matrix_power(steepness, -0.5)
    return inverse_root @ _matrix_power(root @ spread @ root, 0.5) @ inverse_root


def fit_nuts(
    model: Model,
    priors: Priors,
    rays: Rays,
    *,
    draws: int = 500,
    warmup: int = 100,
    chains: int = 4,
    seed: int = 0,
    start: Laplace | None = None,
    ray_ids: ArrayLike | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.DataTree:
    """Sample the parameters by NUTS, with the states integrated out by the Kalman filter.

    Parameters
    ----------
    model : statespace.Model
    priors : mapping
        As from `default_priors`.
    rays : statespace.Rays
    draws, warmup : int
        For each chain. Half of the warm-up refines the whitening, and half finds the step size.
    chains : int
        Each runs in a thread of its own.
    seed : int
    start : Laplace, optional
        `fit_laplace` of the same priors, where it is at hand. Fits that share its ``space`` compile once.
    ray_ids : array_like, optional
        A label for each column of ``rays``. Columns that share one are stretches of one ray, and their
        log-likelihoods are summed.
    progress : callable, optional
        Called with the share of the work done, from 0 to 1.

    Returns
    -------
    xarray.DataTree
        ArviZ data: ``posterior``, ``prior``, ``sample_stats``, ``log_likelihood`` by ray, ``observed_data``, a
        thinned ``posterior_predictive``, and the fixed parameters in ``constant_data``.
    """
    check_lengths(draws, warmup, chains)
    start = start or fit_laplace(model, priors, rays)
    target, window, size = whitened(model, start, rays), warmup // 2, start.mode.size
    kernel, runner = _kernel(model, start.space, window), Chains(2 * window + draws, progress)
    step = functools.partial(kernel.step, target)
    start_key, *window_keys = jax.random.split(jax.random.key(seed), 3)

    # The true energy and gradient of a start would need a compiled program of their own.
    unknown = jnp.asarray(_UNKNOWN_ENERGY, float)
    points = [ParamInfo(white, unknown, white) for white in jax.random.normal(start_key, (chains, size))]
    covariance = np.eye(size)
    for key in window_keys:
        keys = jax.random.split(key, chains)
        states = [kernel.begin(target, point, covariance, key) for point, key in zip(points, keys, strict=True)]
        states, records = runner.advance(step, states, window)
        points = [ParamInfo(state.z, state.potential_energy, state.z_grad) for state in states]
        covariance = _covariance(records)

    # So short a warm-up leaves each chain's step size noisy; the chains together know it better.
    step_size = jnp.median(jnp.stack([state.adapt_state.step_size for state in states]))
    states = [state._replace(adapt_state=state.adapt_state._replace(step_size=step_size)) for state in states]
    _, stats = runner.advance(step, states, draws)
    positions = start.mode + stats.pop("white") @ start.scale.T
    del stats["gradient"]
    attrs = {"route": "nuts", "warmup": 2 * window}
    return assemble(model, priors, rays, start.space, positions, stats, attrs=attrs, seed=seed, ray_ids=ray_ids)
