"""NumPyro's No-U-Turn sampler on `phase_model`, started from and whitened by the Laplace approximation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from inference.chains import Chains, Target, check_lengths, whitened
from inference.laplace import Laplace, fit_laplace
from inference.posterior import assemble
from inference.priors import Priors
from inference.space import ParameterSpace
from statespace import Model, Rays
from statespace.programs import ONE_CORE, UNOPTIMISED, jit_with

_ACCEPTANCE = 0.9  # above NumPyro's 0.8, for the steep side of a variance that the data bound only from above
_FIRST_STEP = 0.25  # posterior standard deviations
_DEEPEST_TREE = 8  # doublings
_UNKNOWN_ENERGY = 1e4  # above that of any start, so that the first transition replaces it with a computed one
_FIRST_DRAWS, _MOST_DRAWS = 400, 4000  # of each chain, where sampling runs until it has converged


def _sampler(potential: Callable[[Array], Array], warmup: int, white: Array, key: Array) -> tuple[HMCState, Callable]:
    """NumPyro's first state and its transition. Warm-up tunes the step; the whitening stands for the mass matrix."""
    start, transition = hmc(potential, algo="NUTS")
    # A made-up energy and gradient, since computing the true ones would mean compiling the filter once more.
    state = start(
        ParamInfo(white, jnp.asarray(_UNKNOWN_ENERGY, white.dtype), white),
        warmup,
        step_size=_FIRST_STEP,
        adapt_mass_matrix=False,
        target_accept_prob=_ACCEPTANCE,
        max_tree_depth=_DEEPEST_TREE,
        rng_key=key,
    )
    return state, transition


@jit_with(UNOPTIMISED, "size", "warmup")
def _first_state(size: int, warmup: int, key: Array) -> HMCState:
    start_key, key = jax.random.split(key)
    return _sampler(jnp.sum, warmup, jax.random.normal(start_key, (size,)), key)[0]


@jit_with(ONE_CORE, "model", "warmup")
def _transition(
    model: Model, warmup: int, space: ParameterSpace, target: Target, state: HMCState
) -> tuple[HMCState, dict[str, Any]]:
    def potential(white: Array) -> Array:
        return space.potential(model, target.rays, target.reference, target.position(white))[0]

    state = _sampler(potential, warmup, state.z, state.rng_key)[1](state)
    return state, {
        "white": state.z,
        "lp": -state.potential_energy,
        "energy": state.energy,
        "diverging": state.diverging,
        "n_steps": state.num_steps,
        "tree_depth": jnp.log2(state.num_steps).astype(int) + 1,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def fit_nuts(
    model: Model,
    priors: Priors,
    rays: Rays,
    *,
    draws: int | None = None,
    warmup: int = 100,
    chains: int = 2,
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
    draws : int, optional
        For each chain. By default 400, and then more until R-hat and ESS pass `convergence`, up to 4000.
    warmup : int
        Transitions of each chain in which NumPyro finds the step size.
    chains : int
        They run side by side, in threads.
    seed : int
    start : Laplace, optional
        `fit_laplace` of the same priors, where it is at hand.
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
    transition = functools.partial(_transition, model, warmup, start.space, whitened(model, start, rays))
    states = [_first_state(start.mode.size, warmup, key) for key in jax.random.split(jax.random.key(seed), chains)]
    runner = Chains(states, progress, expected=warmup + (draws or 2 * _FIRST_DRAWS))
    runner.advance(transition, warmup)
    positions, stats = runner.sample(transition, start, draws or _FIRST_DRAWS, draws or _MOST_DRAWS)
    attrs = {"route": "nuts", "warmup": warmup}
    return assemble(model, rays, start.space, positions, stats, attrs=attrs, seed=seed, ray_ids=ray_ids)
