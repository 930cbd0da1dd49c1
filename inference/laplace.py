"""The quick route: the mode of `phase_model`, found by SciPy's L-BFGS on JAX's gradient, and a Gaussian about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.linalg import eigh
from scipy.optimize import minimize

from inference.likelihood import BATCH_RAYS, columns
from inference.priors import Priors
from inference.space import ParameterSpace, Vector
from statespace import Model, Rays
from statespace.model import check_covariates
from statespace.programs import ONE_CORE, QUICK_TO_COMPILE, jit_with

Slope = Callable[[Vector], tuple[float, Vector]]  # the energy, or negative log density, and its gradient

_MOST_ROUNDS = 4  # of the search; each starts from the mode and the Gaussian of the one before
_MOST_STEPS, _MEMORY, _LINE_TRIALS = 200, 30, 10  # of L-BFGS in one round
_LEAST_GAIN = 0.01  # log density; a step that gains less ends a round
_CLOSE_ENOUGH = 0.025  # log density still to gain, for each parameter: a twentieth of what a usual draw lies below
_NOT_CONVERGED = 5.0  # log density still to gain; less than the typical set lies below the mode
_PROBE = 0.5  # standard deviations, the step for curvature: far above float32 noise, and where the mass is
_LEAST_PRECISION = 0.5  # of the prior's, so that a direction that the data leave flat keeps about the prior's width
_WIDEST_PRIOR = 1e3  # standard deviation; an improper prior has none
_WALL = 1e4  # energy above the start that stands for "not finite", from which L-BFGS would not step back
_OTHER_STARTS = 20  # draws from the prior to try where the likelihood is not finite at its centre
_EVALUATIONS = 10  # for each parameter; at this many the progress bar shows half


class Laplace(NamedTuple):
    """A Gaussian over the unconstrained parameters: ``mode + scale @ z`` for standard normal ``z``."""

    space: ParameterSpace
    mode: Vector
    scale: Vector
    converged: bool

    def params(self) -> dict[str, float]:
        """Every parameter at the mode."""
        return self.space.named(self.space.evaluate(self.mode)[1])

    def draws(self, count: int, seed: int = 0) -> dict[str, Vector]:
        """``count`` draws of each free parameter."""
        white = np.random.default_rng(seed).standard_normal((count, self.mode.size))
        return dict(zip(self.space.names, self.space.evaluate(self.mode + white @ self.scale.T)[1].T, strict=True))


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

    Raises
    ------
    ValueError
        If the likelihood is not finite about the mode. The message names the parameter.
    """
    space = ParameterSpace(priors)
    unit = np.eye(len(space.names))
    prior = _search(space, space.slope, np.zeros(len(unit)), unit, _WIDEST_PRIOR * unit)
    if rays is None:
        return prior
    posterior = _Posterior(model, space, rays, progress)
    return _search(space, posterior.slope, posterior.start(prior), prior.scale, prior.scale)


@jit_with(ONE_CORE | QUICK_TO_COMPILE, "model")
def _slope(model: Model, space: ParameterSpace, rays: Rays, reference: Array, position: Array) -> tuple:
    return jax.value_and_grad(space.potential, 3, has_aux=True)(model, rays, reference, position)


class _Posterior:
    """The compiled energy of `phase_model`. The rays are padded, so that few widths need compiling."""

    def __init__(
        self, model: Model, space: ParameterSpace, rays: Rays, progress: Callable[[float], None] | None
    ) -> None:
        check_covariates(rays)
        width = BATCH_RAYS * -(-rays.phase.shape[1] // BATCH_RAYS)
        self._model, self._space, self._rays = model, space, columns(rays, 0, width)
        self._reference, self._lowest = np.zeros(width, self._rays.phase.dtype), np.inf
        self._progress, self._calls = progress, 0

    def slope(self, position: Vector) -> tuple[float, Vector]:
        (energy, by_ray), gradient = jax.device_get(
            _slope(self._model, self._space, self._rays, self._reference, position)
        )
        energy = float(energy) - self._reference.sum(dtype=float)
        if energy < self._lowest:
            self._reference, self._lowest = by_ray, energy
        self._calls += 1
        if self._progress:
            self._progress(self._calls / (self._calls + _EVALUATIONS * position.size))
        return energy, gradient.astype(float)

    def start(self, prior: Laplace) -> Vector:
        """The centre of the priors, or else a draw from them at which the likelihood and its gradient are finite."""
        others = np.random.default_rng(0).standard_normal((_OTHER_STARTS, prior.mode.size)) @ prior.scale.T
        for position in (prior.mode, *(prior.mode + others)):
            energy, gradient = self.slope(position)
            if _finite(energy, gradient):
                return position
        if np.isfinite(energy):
            names = ", ".join(np.array(self._space.names)[~np.isfinite(gradient)])
            raise ValueError(
                f"the likelihood has no finite derivative in {names}; fix them at a number, or keep the model's "
                "square roots and powers away from zero"
            )
        broken = [name for name, values in self._rays.covariates.items() if not np.isfinite(values).all()]
        cause = f"the covariate {broken[0]}, which is not finite" if broken else "the priors, and the fixed parameters"
        raise ValueError(f"the likelihood is not finite at any of {_OTHER_STARTS} draws from the priors; check {cause}")


def _finite(energy: float, gradient: Vector) -> bool:
    return bool(np.isfinite(energy + gradient.sum()))


def _search(space: ParameterSpace, slope: Slope, point: Vector, axes: Vector, widest: Vector) -> Laplace:
    """``axes`` holds a guess at one standard deviation in each column, and ``widest`` bounds the answer."""
    for _ in range(_MOST_ROUNDS):
        point, gradient, axes = _descend(slope, point, axes)
        precision = curvature(space, slope, point, axes)
        axes = widest @ inverse_root(widest.T @ precision @ widest, _LEAST_PRECISION)
        still_to_gain = 0.5 * np.sum((axes.T @ gradient) ** 2)
        if still_to_gain < _CLOSE_ENOUGH * point.size:
            break
    if still_to_gain >= _NOT_CONVERGED:
        _name_the_wall(space, slope, point, axes)
    return Laplace(space, point, axes, bool(still_to_gain < _NOT_CONVERGED))


def _name_the_wall(space: ParameterSpace, slope: Slope, point: Vector, axes: Vector) -> None:
    """Raise ValueError if a short step in one parameter leads to a density that is not finite."""
    steps = _PROBE * np.diag(np.linalg.norm(axes, axis=1))
    for name, value, step in zip(space.names, space.evaluate(point)[1], steps, strict=True):
        if not (_finite(*slope(point + step)) and _finite(*slope(point - step))):
            raise ValueError(
                f"the best value of {name} is {value:.2g}, and right beside it the density is not finite; give {name} "
                "a prior that ends short of that value, or fix it at a number"
            )


def _descend(slope: Slope, point: Vector, axes: Vector) -> tuple[Vector, Vector, Vector]:
    """The lowest point that L-BFGS reaches, the gradient there, and its estimate of the axes."""
    start = slope(point)[0]

    def whitened(white: Vector) -> tuple[float, Vector]:
        energy, gradient = slope(point + axes @ white)
        return (energy - start, axes.T @ gradient) if _finite(energy, gradient) else (_WALL, np.zeros_like(white))

    energies = [0.0]

    def stop_when_level(intermediate_result: Any) -> None:
        energies.append(intermediate_result.fun)
        if energies[-2] - energies[-1] < _LEAST_GAIN:
            raise StopIteration

    options = {"maxiter": _MOST_STEPS, "maxcor": _MEMORY, "maxls": _LINE_TRIALS}
    found = minimize(whitened, 0 * point, method="L-BFGS-B", jac=True, callback=stop_when_level, options=options)
    point = point + axes @ found.x
    return point, slope(point)[1], axes @ np.linalg.cholesky(found.hess_inv.todense())


def curvature(space: ParameterSpace, slope: Slope, point: Vector, axes: Vector) -> Vector:
    """The Hessian, from the change of the gradient across each of the ``axes``. `jax.hessian` is slow to compile."""

    def across(axis: Vector) -> Vector:
        for step in (_PROBE, _PROBE / 10, _PROBE / 100):
            change = (slope(point + step * axis)[1] - slope(point - step * axis)[1]) / (2 * step)
            if np.isfinite(change).all():
                return change
        _name_the_wall(space, slope, point, axes)
        raise ValueError("the density is not finite beside its mode; narrow the priors, or fix some parameters")

    hessian = np.linalg.solve(axes.T, np.array([across(axis) for axis in axes.T]))
    return (hessian + hessian.T) / 2


def inverse_root(precision: Vector, floor: float) -> Vector:
    """Axes of one standard deviation, as columns, with the longest first. No precision counts as under ``floor``."""
    strengths, axes = eigh(precision, driver="ev")  # the other drivers wake BLAS threads, which then spin
    return axes / np.sqrt(np.maximum(strengths, floor))
