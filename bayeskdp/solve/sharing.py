"""Which errors neighbouring rays share, and random numbers that share them likewise.

Rays that lie in one cell of a randomly placed grid get the same random number. Each number stays exactly standard
normal, and two of them correlate by the chance that they fall in one cell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.beam import ray_spacing
from bayeskdp.rain.water import Water

# Chosen on the errors of simulated volumes.
_SHARE = 0.95  # the rest of a ray's error comes from its own noise
_USUAL_WIDTH_KM, _WIDTH_SD = 12.0, 0.25  # the prior of the median width, and the spread of its logarithm
_WIDTH_SPREAD = 1.5  # of the logarithm of one cell's width: rain varies on all scales
_CURVE_SD = 0.2  # share by which a measured covariance strays from the curve
_LAGS = (1, 2, 4, 8, 16)  # rays
_DISTANCES_KM = np.array([0, 0.5, 1, 2, 3, 5, 8, 12])
_TELLING_KDP = 0.1  # degrees/km; lighter rain says less of its drops
_TELLING_PAIRS = 100.0  # of blocks at one distance

_CELLS = 2**20  # numbers for the cells of one row, and as many for its rays
_PATCH_WIDTHS = (0.3, 1.0, 3.0)  # times the median, for a field of drop size; each has a third of its variance
_TABLE = 2**14  # random numbers that the cells of such a field look up


class Sharing(NamedTuple):
    share: float  # of the variance of a ray's error that it has in common with rays at no distance
    width_km: float  # the median width of the cells


def scan_angles(sweep: Sweep) -> NDArray[np.float64]:
    """Degrees along the scan: azimuth for a PPI and elevation for an RHI. Rays without angles lie a degree apart."""
    stated = [x for x in (sweep.azimuth, sweep.elevation) if x is not None and np.isfinite(x).all() and ray_spacing(x)]
    if not stated:
        return np.arange(len(sweep.phase), dtype=float)
    return max(stated, key=lambda angles: -abs(np.exp(1j * np.radians(angles)).mean()))


def learn_sharing(water: Water, angles: NDArray) -> Sharing:
    """Errors follow what the guide misses, and that is mostly the size of the drops: take the width from its field."""
    path, order = water.path, np.argsort(angles % 360)
    weight = path.contents.rain * water.kdp / (water.kdp + _TELLING_KDP) * (water.size != 0)
    size = weight * (water.size - (weight * water.size).sum() / (weight.sum() + 1e-9))
    size, weight, range_km = (path.spread_out(x)[order] for x in (size, weight, path.range_km))
    products, totals = np.zeros((2, _DISTANCES_KM.size - 1))
    for lag in _LAGS:
        apart = np.radians((angles[order][lag:] - angles[order][:-lag]) % 360)[:, None] * range_km[lag:]
        both = weight[lag:] * weight[:-lag] > 0
        products += np.histogram(apart[both], _DISTANCES_KM, weights=(size[lag:] * size[:-lag])[both])[0]
        totals += np.histogram(apart[both], _DISTANCES_KM, weights=(weight[lag:] * weight[:-lag])[both])[0]
    covariance, trust = products / (totals + 1e-9), totals / (totals + _TELLING_PAIRS)
    if not (variance := (trust * covariance**2).sum()) > 0:
        return Sharing(_SHARE, _USUAL_WIDTH_KM)

    widths = _USUAL_WIDTH_KM * np.geomspace(1 / 4, 4, 17)
    spread = np.exp(_WIDTH_SPREAD * ndtri(np.linspace(0.02, 0.98, 25)))
    distances = (_DISTANCES_KM[1:] + _DISTANCES_KM[:-1]) / 2
    curves = np.maximum(1 - distances[:, None] / (widths[:, None, None] * spread), 0).mean(axis=-1)
    explained = np.maximum(curves @ (trust * covariance), 0) ** 2 / (curves**2 @ trust * variance)
    cost = (1 - explained) * trust.sum() / _CURVE_SD**2 + (np.log(widths / _USUAL_WIDTH_KM) / _WIDTH_SD) ** 2
    return Sharing(_SHARE, float(widths[cost.argmin()]))


class Cells(NamedTuple):
    """The grid across the rays for each of (rows, draws)."""

    turn: Field  # degrees
    per_degree: Field  # cells; zero where every ray has a number of its own

    def streams(self, angles: NDArray, rays: NDArray[np.intp], rows: int) -> NDArray[np.uint32]:
        """As `statespace.kalman_draws` takes them: (rows, draws, rays)."""
        turned = angles[rays].astype(np.float32) + self.turn[:rows, :, None]
        turned -= 360 * np.floor(turned / 360)
        per_degree = self.per_degree[:rows, :, None]
        cell = np.where(per_degree > 0, (turned * per_degree).astype(np.uint32), (_CELLS + rays).astype(np.uint32))
        return cell + np.arange(cell.shape[1], dtype=np.uint32)[:, None] * np.uint32(2 * _CELLS)


def place_cells(sweep: Sweep, sharing: Sharing, rows: int, draws: int, rng: np.random.Generator) -> Cells:
    range_km = np.maximum(sweep.range_km[0] + sweep.gate_km * np.arange(rows), sweep.gate_km)[:, None]
    width_km = sharing.width_km * np.exp(_WIDTH_SPREAD * rng.standard_normal((rows, draws)))
    per_degree = np.minimum(np.radians(range_km) / width_km, _CELLS / 361) * (rng.random((rows, draws)) < sharing.share)
    return Cells(rng.uniform(0, 360, (rows, draws)).astype(np.float32), per_degree.astype(np.float32))


def patch_field(position_km: NDArray, sharing: Sharing, rng: np.random.Generator) -> Field:
    """Standard normal numbers at points of the plane, alike over some km."""
    total = np.zeros(position_km.shape, np.float32)
    for factor in _PATCH_WIDTHS:
        at = position_km * np.complex64(np.exp(2j * np.pi * rng.random()) / (factor * sharing.width_km))
        east, north = (np.floor(x + rng.random()).astype(np.intp) for x in (at.real, at.imag))
        total += rng.standard_normal(_TABLE, np.float32).take((east * 1031 + north) % _TABLE)
    return total / len(_PATCH_WIDTHS) ** 0.5
