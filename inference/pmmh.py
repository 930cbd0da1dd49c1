"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), with BlackJAX's kernel.

The particle likelihood is unbiased, so the chain has the exact posterior as its target at any particle count. Its
variance, which `inference.particles` keeps near one, decides only how well the chain mixes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from blackjax.mcmc.random_walk import RWState, build_rmh
from jax import Array
from jax.scipy.stats import norm
from numpy.typing import ArrayLike

from inference.chains import Chains, Records, Target, check_lengths, joined, whitened
from inference.laplace import Laplace, fit_laplace
from inference.particles import ParticleLikelihood
from inference.posterior import assemble
from inference.priors import Priors
from inference.space import ParameterSpace
from statespace import Model, ParticleSettings, Rays

_WINDOWS = 5  # of warm-up; the proposal and the steering are fitted again after each
_FIRST_DRAWS, _MOST_DRAWS = 2000, 24_000  # of each chain, where sampling runs until it has converged
_MOST_WORK = 1_000_000  # draws times particles, which keeps a noisy likelihood from running for an hour
_WALK_SCALE = 2.0  # over the root of the dimension; a little under the 2.38 that is best without noise
_JUMP_SHARE = 0.8  # of proposals drawn afresh; they mix fastest near a Gaussian, and the walk copes with the rest
_JUMP_DF = 10  # tails heavier than the posterior's, or the chain would stick in them
_TRUSTED_MOVES = 20  # for each parameter; after this many, the chains' covariance counts as much as the quick fit's


class _Proposal(NamedTuple):
    """A mixture of a random walk and an independent multivariate t, both shaped by ``root`` of the covariance."""

    centre: Array
    root: Array
    jump_share: Array

    def draw(self, key: Array, white: Array) -> Array:
        pick_key, walk_key, jump_key, tail_key = jax.random.split(key, 4)
        walk = _WALK_SCALE / math.sqrt(white.size) * jax.random.normal(walk_key, white.shape)
        tail = jnp.mean(jax.random.normal(tail_key, (_JUMP_DF,)) ** 2)
        jump = jax.random.normal(jump_key, white.shape) / jnp.sqrt(tail)
        jumps = jax.random.bernoulli(pick_key, self.jump_share)
        return jnp.where(jumps, self.centre + self.root @ jump, white + self.root @ walk)

    def log_density(self, old: Array, new: Array) -> Array:
        walk, jump = (jnp.linalg.solve(self.root, new - origin) for origin in (old, self.centre))
        power = (_JUMP_DF + old.size) / 2
        height = math.lgamma(power) - math.lgamma(_JUMP_DF / 2) - old.size / 2 * math.log(_JUMP_DF * math.pi)
        return -jnp.log(jnp.diag(self.root)).sum() + jnp.logaddexp(
            jnp.log(1 - self.jump_share) + norm.logpdf(walk, scale=_WALK_SCALE / math.sqrt(old.size)).sum(),
            jnp.log(self.jump_share) + height - power * jnp.log1p(jump @ jump / _JUMP_DF),
        )


class _Point(NamedTuple):
    """The estimate of each ray's log-likelihood is part of the state: it is never drawn again for the same point."""

    white: Array
    by_ray: Array


@jax.jit
def _accept(
    space: ParameterSpace, target: Target, proposal: _Proposal, old: _Point, new: _Point, key: Array
) -> tuple[_Point, dict[str, Any]]:
    def log_density(point: _Point) -> Array:
        return (point.by_ray - target.reference).sum() - space.at(target.position(point.white))[1]

    def transition_density(source: RWState, destination: RWState) -> Array:
        return proposal.log_density(source.position.white, destination.position.white)

    state, info = build_rmh()(key, RWState(old, log_density(old)), log_density, lambda *_: new, transition_density)
    record = {"lp": state.logdensity, "acceptance_rate": info.acceptance_rate}
    return state.position, state.position._asdict() | record


@jax.jit
def _propose(proposal: _Proposal, white: Array, key: Array) -> tuple[Array, Array, Array, Array]:
    """The proposed point, and the keys for its particles, its acceptance and the next step."""
    draw_key, particle_key, accept_key, next_key = jax.random.split(key, 4)
    return proposal.draw(draw_key, white), particle_key, accept_key, next_key


def _fitted_to(history: Records, jump_share: float) -> _Proposal:
    """The mean and covariance of the later two thirds of the chains so far (Haario, Saksman and Tamminen 2001)."""
    recent = {name: np.concatenate(rows[:, rows.shape[1] // 3 :], dtype=float) for name, rows in history.items()}
    moves, size = recent["acceptance_rate"].sum(), recent["white"].shape[1]
    share = moves / (moves + _TRUSTED_MOVES * size)
    covariance = share * np.cov(recent["white"].T) + (1 - share) * np.eye(size)
    return _Proposal(*map(jnp.asarray, (recent["white"].mean(axis=0), np.linalg.cholesky(covariance), jump_share)))


def fit_pmmh(
    model: Model,
    priors: Priors,
    rays: Rays,
    *,
    draws: int | None = None,
    warmup: int = 1000,
    chains: int = 2,
    particles: int | ParticleSettings | None = None,
    seed: int = 0,
    start: Laplace | None = None,
    ray_ids: ArrayLike | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.DataTree:
    """Sample the parameters under the particle likelihood, for models that the Kalman filter only approximates.

    It uses no gradient, so it suits up to about ten free parameters and a few thousand gates.

    Parameters
    ----------
    model, priors, rays, chains, seed, start, ray_ids, progress
        As for `fit_nuts`.
    draws : int, optional
        For each chain. By default 2000, and then more until R-hat and ESS pass `convergence`, up to 24,000
        (fewer with more than 32 particles).
    warmup : int
        Steps of each chain in which the proposal moves from the Laplace approximation to the particle posterior.
    particles : int or statespace.ParticleSettings, optional
        For each ray. By default the power of two from 16 to 256 at which the variance of the log-likelihood falls
        to 0.7. Where the Kalman lookahead is not enough, a model of up to three states learns its steering in warm-up.

    Returns
    -------
    xarray.DataTree
        The groups of `fit_nuts`, with the attributes ``particles`` and ``log_likelihood_variance``. The
        log-likelihoods are the chain's own particle estimates.
    """
    check_lengths(draws, warmup, chains)
    start = start or fit_laplace(model, priors, rays)
    target, space, size = whitened(model, start, rays), start.space, start.mode.size
    pilot_key, start_key, *chain_keys = jax.random.split(jax.random.key(seed), 2 + chains)
    likelihood = ParticleLikelihood(model, space, target, particles, pilot_key)

    def step(proposal: _Proposal, state: tuple[_Point, Array]) -> tuple[tuple[_Point, Array], dict[str, Any]]:
        # In three programs, so that the filter compiled for the pilot runs is the one that samples.
        point, key = state
        white, particle_key, accept_key, key = _propose(proposal, point.white, key)
        new = _Point(white, likelihood.estimate(white, particle_key))
        point, record = _accept(space, target, proposal, point, new, accept_key)
        return (point, key), record

    def estimated_afresh(white: Array, key: Array) -> tuple[_Point, Array]:
        particle_key, key = jax.random.split(key)
        return _Point(white, likelihood.estimate(white, particle_key)), key

    proposal, window = _Proposal(jnp.zeros(size), jnp.eye(size), jnp.asarray(0.0)), warmup // _WINDOWS
    likelihood.tune(proposal.centre)
    states = list(map(estimated_afresh, jax.random.normal(start_key, (chains, size)), chain_keys))
    runner, history = Chains(states, progress, expected=_WINDOWS * window + (draws or 2 * _FIRST_DRAWS)), []
    for done in range(1, _WINDOWS + 1):
        history.append(runner.advance(functools.partial(step, proposal), window))
        # At first the chains only walk, since the particle posterior may lie far from the Kalman one.
        proposal = _fitted_to(joined(history), _JUMP_SHARE if done > 1 else 0.0)
        if done < _WINDOWS - 1:  # the last windows let the chains settle under the filter that they will sample with
            likelihood.tune(proposal.centre)
            runner.states = [estimated_afresh(point.white, key) for point, key in runner.states]

    count, variance = likelihood.settings.count, likelihood.variance
    most = draws or int(np.clip(_MOST_WORK // count, _FIRST_DRAWS, _MOST_DRAWS))
    positions, stats = runner.sample(functools.partial(step, proposal), start, draws or _FIRST_DRAWS, most)
    by_column = stats.pop("by_ray")
    attrs = {"route": "pmmh", "warmup": _WINDOWS * window, "particles": count, "log_likelihood_variance": variance}
    return assemble(model, rays, space, positions, stats, attrs=attrs, seed=seed, ray_ids=ray_ids, by_column=by_column)
