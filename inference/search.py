"""The pieces of a Newton search that needs only values of its function, the energy, at many points at once."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

Vector = NDArray[np.float64]
Energy = Callable[[Vector], Vector]  # from points (count, size) to (count,); infinite where there is no density

_LINE_TRIALS = 6  # evaluations along one direction
_LEAST_CURVATURE = 0.05  # of the expected one; a step that shows less says nothing that BFGS can use


def inverse_root(precision: Vector, floor: float) -> Vector:
    """Axes of one standard deviation, as columns, with the longest first. No precision counts as under ``floor``."""
    strengths, axes = eigh(precision, driver="ev")  # the other drivers wake BLAS threads, which then spin
    return axes / np.sqrt(np.maximum(strengths, floor))


def quadratic(energy: Energy, point: Vector, axes: Vector, step: float, crossed: int) -> tuple[Vector, Vector]:
    """Gradient and Hessian along the columns of ``axes``. Cross terms are left at zero beyond the first ``crossed``."""
    size, steps = point.size, step * axes.T
    i, j = np.tril_indices(min(crossed, size), -1)
    found = energy(point + np.vstack([np.zeros(size), steps, -steps, steps[i] + steps[j]]))
    with np.errstate(invalid="ignore"):
        ahead, behind, both = np.split(found[1:] - found[0], [size, 2 * size])
        hessian = np.diag(ahead + behind)
        hessian[i, j] = hessian[j, i] = both - ahead[i] - ahead[j]
        return (ahead - behind) / (2 * step), hessian / step**2


def newton_direction(axes: Vector, visited: Sequence[tuple[Vector, Vector]]) -> Vector:
    """The step from the last of the ``visited`` points, each given with its gradient.

    ``axes`` whiten an estimate of the Hessian, which the changes of gradient correct by the BFGS update.
    """
    hessian = np.eye(len(axes))
    for (before, slope_before), (after, slope_after) in itertools.pairwise(visited):
        moved, change = np.linalg.solve(axes, after - before), axes.T @ (slope_after - slope_before)
        expected = hessian @ moved
        if moved @ change > _LEAST_CURVATURE * moved @ expected:
            hessian += np.outer(change, change) / (moved @ change) - np.outer(expected, expected) / (moved @ expected)
    return -axes @ np.linalg.solve(hessian, axes.T @ visited[-1][1])


def line_search(
    energy: Energy, point: Vector, direction: Vector, *, start: float, slope: float, longest: float
) -> tuple[float, float]:
    """A multiple of ``direction`` that lowers the energy from ``start``, and the energy there. Zero if none does."""
    best, length = (start, 0.0), min(1.0, longest)
    for _ in range(_LINE_TRIALS):
        value = float(energy(point[None] + length * direction)[0])
        best = min(best, (value, length))
        bend = (value - start - slope * length) / length**2  # of the parabola through this trial
        better = min(float(np.clip(-slope / (2 * max(bend, 1e-12)), length / 5, 3 * length)), longest)
        if best[1] and (abs(better - length) < 0.2 * length or best[1] != length):
            break
        length = better
    return best[1], best[0]
