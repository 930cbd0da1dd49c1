"""The quick route: the posterior's mode, and a Gaussian about it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.optimize import minimize

from inference.priors import Priors
from inference.space import ParameterSpace
from statespace import Model, Rays, kalman_log_likelihood
from statespace.loops import ONE_CORE, jit_with
from statespace.threads import pool

Vector = NDArray[np.float64]

# L-BFGS iterations. The scaling is renewed between rounds, as curvature changes on the way; most fits need half.
_ROUNDS = (4, 6, 8, 12, 16, 20, 30, 30, 40, 40)
_LONGEST_STEP = 8.0  # prior standard deviations in one round, which keeps a line search where float32 works
_CLOSE_ENOUGH = 0.1  # log density still to gain: under half a posterior standard deviation in all
_NOT_CONVERGED = 5.0  # log density still to gain; less than the typical set lies below the mode
_PROBE = 0.5  # standard deviations, the step for curvature: far above float32 noise, and where the mass is
_SPLIT_FROM = 64  # rays; from here on two threads pay


class Laplace(NamedTuple):
    """A Gaussian over the unconstrained parameters: ``mode + scale @ z`` for standard normal ``z``."""

    space: ParameterSpace
    mode: Vector
    scale: Vector
    converged: bool

    def params(self) -> dict[str, float]:
        """Every parameter at the mode."""
        return self.space.fixed | dict(zip(self.space.names, self._values(self.mode[None])[0].tolist(), strict=True))

    def draws(self, count: int, seed: int = 0) -> dict[str, Vector]:
        """``count`` draws of each free parameter."""
        white = np.random.default_rng(seed).standard_normal((count, self.mode.size))
        return dict(zip(self.space.names, self._values(self.mode + white @ self.scale.T).T, strict=True))

    def _values(self, positions: Vector) -> Vector:
        return np.array([self.space.prior_terms(position).values for position in positions])


@jit_with(ONE_CORE, "model", "names")
def _scores(model: Model, names: tuple[str, ...], values: Array, fixed: dict[str, float], rays: Rays) -> tuple:
    """Each ray's log-likelihood and its gradient. Giving every ray its own copy of the parameters yields both."""

    def by_ray(copies: Array) -> Array:
        return kalman_log_likelihood(model, fixed | dict(zip(names, copies, strict=True)), rays)

    density, pull_back = jax.vjp(by_ray, jnp.broadcast_to(values[:, None], (len(names), rays.phase.shape[1])))
    return density, pull_back(jnp.ones_like(density))[0]


def _halves(rays: Rays) -> list[Rays]:
    width = rays.phase.shape[1]
    cuts = [slice(None)] if width < _SPLIT_FROM or width % 2 else [slice(0, None, 2), slice(1, None, 2)]
    return [jax.tree.map(lambda x, cut=cut: jnp.asarray(x[..., cut] if np.ndim(x) else x), rays) for cut in cuts]


def _curvature(gradient: Callable[[Vector], Vector], point: Vector, scale: Vector) -> Vector:
    """The Hessian in the coordinates of ``scale``, from differences of the gradient."""
    centre = gradient(point)
    hessian = np.array([gradient(point + _PROBE * axis) - centre for axis in scale.T]) @ scale / _PROBE
    return (hessian + hessian.T) / 2


def _inverse_root(precision: Vector, floor: float) -> Vector:
    strengths, axes = np.linalg.eigh(precision)
    return axes / np.sqrt(np.maximum(strengths, floor))


def fit_laplace(
    model: Model, priors: Priors, rays: Rays | None, *, progress: Callable[[float], None] | None = None
) -> Laplace:
    """Find the posterior mode under the Kalman likelihood and the curvature there.

    Parameters
    ----------
    model : statespace.Model
    priors : mapping
        As from `default_priors`.
    rays : statespace.Rays or None
        With ``None`` the result approximates the prior.
    progress : callable, optional
        Called with the share of the work done, from 0 to 1.

    Returns
    -------
    Laplace
        ``params()`` gives the mode by name, and ``draws(count, seed)`` samples.
    """
    space = ParameterSpace(priors)
    parts = [] if rays is None else _halves(rays)
    point = space.start()
    size, calls = point.size, 0
    prior_curvature = _curvature(lambda at: space.prior_terms(at).gradient, point, 0.1 * np.eye(size)) / 0.01
    prior_scale = _inverse_root(prior_curvature, 0.01)

    def evaluate(position: Vector) -> tuple[float, Vector, Vector]:
        nonlocal calls
        prior = space.prior_terms(position)

        def score(part: Rays) -> tuple:
            return jax.device_get(_scores(model, space.names, prior.values.astype(part.phase.dtype), space.fixed, part))

        # The first call compiles, which two threads would do twice.
        results = list((pool().map if calls else map)(score, parts))
        calls += 1
        if progress:
            progress(calls / (calls + 40))
        scores = prior.jacobian.T @ np.hstack([np.zeros((size, 0)), *(score for _, score in results)])
        energy = prior.energy - sum(density.sum(dtype=np.float64) for density, _ in results)
        return energy, prior.gradient - scores.sum(axis=1), scores

    before = np.inf
    for iterations in _ROUNDS:
        energy, gradient, scores = evaluate(point)
        if not np.isfinite(energy + gradient.sum()):
            raise ValueError("the likelihood is not finite at the centre of the priors; check priors and covariates")
        # The rays' scores estimate the Fisher information, which makes the problem nearly round.
        spread = prior_scale.T @ (scores - scores.sum(axis=1, keepdims=True) / max(scores.shape[1], 1))
        scale = prior_scale @ _inverse_root(spread @ spread.T + np.eye(size), 1.0)
        if min(0.5 * np.sum((scale.T @ gradient) ** 2), before - energy) < _CLOSE_ENOUGH:
            break
        before = energy
        point = _descend(evaluate, point, scale, prior_scale, iterations)

    hessian = _curvature(lambda at: evaluate(at)[1], point, scale)
    gradient = evaluate(point)[1]
    # In the prior's coordinates, where a direction that the data leave flat can be held to about the prior's width.
    to_prior = np.linalg.solve(scale, prior_scale)
    scale = prior_scale @ _inverse_root(to_prior.T @ hessian @ to_prior, 0.5)
    return Laplace(space, point, scale, bool(0.5 * np.sum((scale.T @ gradient) ** 2) < _NOT_CONVERGED))


def _descend(evaluate: Callable, start: Vector, scale: Vector, prior_scale: Vector, iterations: int) -> Vector:
    best: tuple[float, Vector] = (np.inf, start)
    remaining = np.inf

    def objective(step: Vector) -> tuple[float, Vector]:
        nonlocal best, remaining
        energy, gradient, _ = evaluate(start + scale @ step)
        if not np.isfinite(energy + gradient.sum()):
            return best[0] + float(step @ step), 2 * step  # a high value, so the line search backs off
        if energy < best[0]:
            best, remaining = (energy, start + scale @ step), 0.5 * np.sum((scale.T @ gradient) ** 2)
        return energy, scale.T @ gradient

    def stop_when_close(_: Vector) -> None:
        if remaining < _CLOSE_ENOUGH:
            raise StopIteration

    reach = _LONGEST_STEP / np.linalg.norm(np.linalg.solve(prior_scale, scale), axis=0)
    options = {"maxiter": iterations, "maxcor": 40, "ftol": 0, "maxls": 6}
    bounds = np.stack([-reach, reach], axis=1)
    minimize(
        objective, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=stop_when_close
    )
    return best[1]
