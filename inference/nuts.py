"""NumPyro's No-U-Turn sampler on the Kalman likelihood, started from and whitened by the Laplace approximation.

NumPyro builds the trees. The warm-up is our own, because NumPyro's takes several hundred transitions of each chain.
Chains that start whitened and pool their tuning need only tens.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike, NDArray
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet
from scipy.linalg import eigh

from inference.chains import Chains, Records, Target, check_lengths, joined, whitened
from inference.laplace import Laplace, fit_laplace
from inference.posterior import assemble
from inference.priors import Priors
from inference.space import ParameterSpace
from statespace import Model, Rays
from statespace.forecast import forecast
from statespace.programs import ONE_CORE, jit_with

_ACCEPTANCE = 0.9  # above NumPyro's 0.8, for the steep side of a variance that the data bound only from above
_FIRST_STEP, _LONGEST_STEP = 0.25, 0.5  # posterior standard deviations
# The length of a trajectory, in posterior standard deviations. For a Gaussian it is enough for an independent draw.
# Without this limit NUTS doubles the trajectory once or twice more, and mixes no better.
_TRAJECTORY = 2.3
_DEEPER_SHARE = 0.15  # of the trees, which may double once more, to cross a long tail
_DEEPEST_TREE = 8  # doublings
_WINDOW = 10  # transitions of each chain between updates of the tuning
_UNKNOWN_ENERGY = 1e4  # above that of any start, so that the first transition replaces it with a computed one
_FIRST_DRAWS, _MOST_DRAWS = 400, 4000  # of each chain, where sampling runs until it has converged


class _State(NamedTuple):
    white: Array
    potential: Array
    gradient: Array
    key: Array


class _Tuning(NamedTuple):
    step_size: float
    covariance: NDArray


@jit_with(ONE_CORE, "model", "space")
def _transition(
    model: Model, space: ParameterSpace, target: Target, tuning: _Tuning, state: _State
) -> tuple[_State, dict[str, Any]]:
    # Its own jit prunes the unused covariates. JAX 0.10 keeps them inside a while loop, and XLA then aborts on the
    # hint of `statespace.loops`.
    @jax.jit
    def potential(white: Array) -> Array:
        params, energy = space.at(target.position(white))
        return energy - (forecast(model, params, target.rays).log_density.sum(axis=0) - target.reference).sum()

    momentum_key, depth_key, tree_key, next_key = jax.random.split(state.key, 4)
    root = jnp.linalg.cholesky(tuning.covariance)
    momentum = jnp.linalg.solve(root.T, jax.random.normal(momentum_key, state.white.shape))
    depth = jnp.ceil(jnp.log2(1 + _TRAJECTORY / tuning.step_size)) + jax.random.bernoulli(depth_key, _DEEPER_SHARE)
    tree = build_tree(
        velocity_verlet(potential, euclidean_kinetic_energy)[1],
        euclidean_kinetic_energy,
        IntegratorState(state.white, momentum, state.potential, state.gradient),
        tuning.covariance,
        tuning.step_size,
        tree_key,
        max_tree_depth=(jnp.minimum(depth.astype(int), _DEEPEST_TREE), _DEEPEST_TREE),
    )
    return _State(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad, next_key), {
        "white": tree.z_proposal,
        "gradient": tree.z_proposal_grad,
        "lp": -tree.z_proposal_pe,
        "energy": tree.z_proposal_energy,
        "diverging": tree.diverging,
        "n_steps": tree.num_proposals,
        "tree_depth": tree.depth,
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
        "step_size": tuning.step_size,
    }


def _matrix_power(matrix: NDArray, power: float) -> NDArray:
    strengths, axes = eigh(matrix, driver="ev")
    return (axes * strengths**power) @ axes.T


def _covariance(draws: NDArray, gradients: NDArray) -> NDArray:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    For a Gaussian it is exact from as many draws as dimensions, where the draws' covariance alone needs thousands.
    """
    count, size = draws.shape
    ridge = 0.5 * size / count * np.eye(size)  # towards the Laplace approximation, while draws are few
    spread, steepness = (np.cov(x.T).reshape(size, size) + ridge for x in (draws, gradients))
    root, inverse_root = _matrix_power(steepness, 0.5), _matrix_power(steepness, -0.5)
    return inverse_root @ _matrix_power(root @ spread @ root, 0.5) @ inverse_root


def _retuned(tuning: _Tuning, history: Records) -> _Tuning:
    """From the later two thirds of all chains' warm-up so far."""
    recent = {name: np.concatenate(rows[:, rows.shape[1] // 3 :], dtype=float) for name, rows in history.items()}
    # The share rejected grows as the square of the step.
    rejection = max(np.sum(1 - recent["acceptance_rate"]) / np.sum(recent["step_size"] ** 2), 1e-6)
    step_size = min(math.sqrt((1 - _ACCEPTANCE) / rejection), 2 * tuning.step_size, _LONGEST_STEP)
    return _Tuning(step_size, _covariance(recent["white"], recent["gradient"]))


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
        Transitions of each chain that refine the whitening and find the step size.
    chains : int
        They run side by side, in threads.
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
    target, size = whitened(model, start, rays), start.mode.size
    start_key, *keys = jax.random.split(jax.random.key(seed), 1 + chains)
    # Start from a made-up energy and gradient: computing the true ones would mean compiling one more program.
    unknown = jnp.asarray(np.asarray(_UNKNOWN_ENERGY))
    whites = jax.random.normal(start_key, (chains, size))
    states = [_State(white, unknown, white, key) for white, key in zip(whites, keys, strict=True)]

    transition = functools.partial(_transition, model, start.space, target)
    windows, tuning, history = warmup // _WINDOW, _Tuning(_FIRST_STEP, np.eye(size)), []
    runner = Chains(states, progress, expected=windows * _WINDOW + (draws or 2 * _FIRST_DRAWS))
    for _ in range(windows):
        history.append(runner.advance(functools.partial(transition, tuning), _WINDOW))
        tuning = _retuned(tuning, joined(history))

    limits = (_FIRST_DRAWS, _MOST_DRAWS) if draws is None else (draws, draws)
    positions, stats = runner.sample(functools.partial(transition, tuning), start, *limits)
    del stats["gradient"]
    attrs = {"route": "nuts", "warmup": windows * _WINDOW}
    return assemble(model, priors, rays, start.space, positions, stats, attrs=attrs, seed=seed, ray_ids=ray_ids)
