"""The quick route: the posterior's mode, and a Gaussian about it.

The search takes its derivatives from differences of the likelihood, since differentiating the filter would take
longer to compile than the whole search takes to run. Differences also give each gate's own score. The scores' outer
product estimates the Fisher information, so that the steps are nearly Newton's (Berndt, Hall, Hall and Hausman 1974).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from inference.likelihood import Likelihood
from inference.priors import Priors
from inference.search import Vector, inverse_root, line_search, newton_direction, quadratic
from inference.space import ParameterSpace
from statespace import Model, Rays
from statespace.threads import in_threads, pool

_MOST_STEPS = 60  # of one search; most take under ten
_MEMORY = 7  # points whose gradients correct the Fisher information
_LONGEST_STEP = 2.0  # prior standard deviations along any axis, which keeps a step where float32 works
_ROUGHLY_THERE = 2.0  # log density; once a step on the first batch of rays gains less, the other batches join
_CLOSE_ENOUGH = 0.025  # log density for each parameter: a twentieth of what a usual draw lies below the mode
_NOT_CONVERGED = 5.0  # log density still to gain; less than the typical set lies below the mode
_NUDGE = 0.05  # standard deviations, the step for a gradient: about 100 times the float32 noise of a likelihood
_PROBE = 0.5  # standard deviations, the step for curvature: far above float32 noise, and where the mass is
_CROSSED_AXES = 12  # the least certain ones, between which curvature is measured; the cost grows as their square
_PRIOR_PROBE = 0.2  # standard deviations, the same for the prior, which has less noise
_FIRST_WIDTH = 0.1  # of the prior's; a guess at the posterior's, for the first differences
_LEAST_PRECISION = 0.5  # of the prior's at its mode
_WIDEST_PRIOR = 1e3  # standard deviation; an improper prior has none
_HALF_WAY = 200  # evaluations at which the progress bar shows half
# Values tried for each coordinate before the search for the prior's mode, since a prior may lie anywhere.
_LADDER = np.concatenate([[0], np.geomspace(1e-3, 1e4, 31), -np.geomspace(1e-3, 1e4, 31)])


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


class _Posterior:
    """The energy, which is the negative log posterior, on the first ``batches`` of rays."""

    def __init__(self, space: ParameterSpace, likelihood: Likelihood, progress: Callable[[float], None] | None) -> None:
        self._space, self._likelihood, self._progress = space, likelihood, progress
        self.batches, self._evaluations = 1, 0

    def _by_gate(self, positions: Vector, reduce: Callable[[NDArray], NDArray]) -> NDArray:
        def one(values: Vector) -> NDArray:
            return reduce(self._likelihood.by_gate(self._space.named(values), self.batches))

        rows = np.array(in_threads(one, self._space.evaluate(positions)[1]))
        self._evaluations += len(positions)
        if self._progress:
            self._progress(self._evaluations / (self._evaluations + _HALF_WAY))
        return rows

    def energy(self, positions: Vector) -> Vector:
        energy = self._space.energy(positions) - self._by_gate(positions, lambda gates: gates.sum(dtype=np.float64))
        return np.where(np.isfinite(energy), energy, np.inf)

    def slope(self, point: Vector, axes: Vector, prior_scale: Vector) -> tuple[Vector, Vector]:
        """The gradient, and the Fisher information plus the prior's curvature. Differences are taken along ``axes``."""
        gates = self._by_gate(point + _NUDGE * np.vstack([np.zeros_like(point), axes.T]), np.ravel)
        scores = np.nan_to_num((gates[1:] - gates[0]) / _NUDGE, posinf=0, neginf=0)
        information = np.einsum("ig,jg->ij", scores, scores)  # as a matrix product it wakes BLAS threads, which spin
        # A one-sided difference is off by half a step times the curvature.
        gradient = -scores.sum(axis=1, dtype=np.float64) - 0.5 * _NUDGE * np.diag(information)
        pull, bend = quadratic(self._space.energy, point, prior_scale, _PRIOR_PROBE, point.size)
        from_axes, from_prior = np.linalg.inv(axes), np.linalg.inv(prior_scale)
        precision = from_axes.T @ information @ from_axes + from_prior.T @ bend @ from_prior
        return from_axes.T @ gradient + from_prior.T @ pull, precision


def _prior_mode(space: ParameterSpace) -> tuple[Vector, Vector]:
    """The mode of the prior, and axes of one standard deviation there."""
    size = len(space.names)
    point, axes = np.zeros(size), np.eye(size)
    for axis in axes:
        point = point + axis * _LADDER[np.argmin(space.energy(point + np.outer(_LADDER, axis)))]
    for _ in range(_MOST_STEPS):
        gradient, hessian = quadratic(space.energy, point, axes, _PRIOR_PROBE, size)
        if not np.isfinite(hessian).all():
            raise ValueError("the priors have no finite density about their centre")
        root = inverse_root(hessian, 0.25)  # an axis at most doubles in one step
        step, axes = -root.T @ gradient, axes @ root
        trials = point + np.outer(0.5 ** np.arange(8), axes @ step)
        point = trials[np.argmin(space.energy(trials))]
        if (step @ step < 1e-4 and np.allclose(hessian, np.eye(size), atol=0.2)) or abs(axes).max() > _WIDEST_PRIOR:
            break
    return point, axes


def _held_to_prior(precision: Vector, prior_scale: Vector) -> Vector:
    """Axes of one standard deviation. In a direction that the data leave flat, they keep about the prior's width."""
    return prior_scale @ inverse_root(prior_scale.T @ precision @ prior_scale, _LEAST_PRECISION)


def _descend(
    posterior: _Posterior, point: Vector, axes: Vector, prior_scale: Vector, least_gain: float
) -> tuple[Vector, Vector]:
    """Step downhill until a step gains under ``least_gain``. Returns the point and the axes of the information."""
    energy, visited = float(posterior.energy(point[None])[0]), []
    if not np.isfinite(energy):
        raise ValueError("the likelihood is not finite at the centre of the priors; check priors and covariates")
    for _ in range(_MOST_STEPS):
        gradient, precision = posterior.slope(point, axes, prior_scale)
        axes = _held_to_prior(precision, prior_scale)
        visited.append((point, gradient))
        direction = newton_direction(axes, visited[-_MEMORY:])
        slope = float(gradient @ direction)
        longest = _LONGEST_STEP / max(np.abs(np.linalg.solve(prior_scale, direction)).max(), 1e-9)
        length, lower = line_search(posterior.energy, point, direction, start=energy, slope=slope, longest=longest)
        gain, energy, point = energy - lower, lower, point + length * direction
        if gain < least_gain:
            if -slope / 2 < _NOT_CONVERGED or len(visited) == 1:
                break
            visited.clear()  # the step fell far short of its promise, so try one without the BFGS update
    return point, axes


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
    return prior_laplace(space) if rays is None else laplace_in(space, model, rays, progress)


def prior_laplace(space: ParameterSpace) -> Laplace:
    return Laplace(space, *_prior_mode(space), True)


def laplace_in(
    space: ParameterSpace, model: Model, rays: Rays, progress: Callable[[float], None] | None = None
) -> Laplace:
    """`fit_laplace`. Fits that share a ``space`` compile its priors once."""
    likelihood = Likelihood(model, rays)
    # The filter compiles on one core while the priors do on another.
    compiled = pool().submit(likelihood.by_gate, space.named(np.ones(len(space.names))), 1)
    point, prior_scale = _prior_mode(space)
    compiled.result()

    posterior, axes = _Posterior(space, likelihood, progress), _FIRST_WIDTH * prior_scale
    if len(likelihood.batches) > 1:
        point, axes = _descend(posterior, point, axes, prior_scale, _ROUGHLY_THERE)
    posterior.batches = len(likelihood.batches)
    point, axes = _descend(posterior, point, axes, prior_scale, _CLOSE_ENOUGH * point.size)

    gradient, hessian = quadratic(posterior.energy, point, axes, _PROBE, _CROSSED_AXES)
    if not np.isfinite(hessian).all():
        return Laplace(space, point, axes, False)
    from_axes = np.linalg.inv(axes)
    scale = _held_to_prior(from_axes.T @ hessian @ from_axes, prior_scale)
    remaining = 0.5 * np.sum((scale.T @ from_axes.T @ gradient) ** 2)
    return Laplace(space, point, scale, bool(remaining < _NOT_CONVERGED))
