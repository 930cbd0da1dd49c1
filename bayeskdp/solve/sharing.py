"""Which errors neighbouring rays share, and random numbers that share them likewise.

Rays that lie in one cell of a randomly placed grid get the same random number. Each number stays exactly standard
normal, and two of them correlate by the chance that they fall in one cell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.beam import ray_spacing

# Chosen on the errors of simulated volumes.
_SHARE = 0.95  # of the variance of a ray's error; the rest comes from its own noise
_WIDTH_KM = 12.0  # the median width of the cells
_WIDTH_SPREAD = 1.5  # of the logarithm of one cell's width: rain varies on all scales

_CELLS = 2**20  # numbers for the cells of one row, and as many for its rays
_PATCH_WIDTHS = (0.3, 1.0, 3.0)  # times the median, for a field of drop size; each has a third of its variance
_TABLE = 2**14  # random numbers that the cells of such a field look up


def scan_angles(sweep: Sweep) -> NDArray[np.float64]:
    """Degrees along the scan: azimuth for a PPI and elevation for an RHI. Rays without angles lie a degree apart."""
    stated = [x for x in (sweep.azimuth, sweep.elevation) if x is not None and np.isfinite(x).all() and ray_spacing(x)]
    if not stated:
        return np.arange(len(sweep.phase), dtype=float)
    return max(stated, key=lambda angles: -abs(np.exp(1j * np.radians(angles)).mean()))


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


def place_cells(sweep: Sweep, rows: int, draws: int, rng: np.random.Generator) -> Cells:
    range_km = np.maximum(sweep.range_km[0] + sweep.gate_km * np.arange(rows), sweep.gate_km)[:, None]
    width_km = _WIDTH_KM * np.exp(_WIDTH_SPREAD * rng.standard_normal((rows, draws)))
    per_degree = np.minimum(np.radians(range_km) / width_km, _CELLS / 361) * (rng.random((rows, draws)) < _SHARE)
    return Cells(rng.uniform(0, 360, (rows, draws)).astype(np.float32), per_degree.astype(np.float32))


def patch_field(position_km: NDArray, rng: np.random.Generator) -> Field:
    """Standard normal numbers at points of the plane, alike over some km."""
    total = np.zeros(position_km.shape, np.float32)
    for factor in _PATCH_WIDTHS:
        at = position_km * np.complex64(np.exp(2j * np.pi * rng.random()) / (factor * _WIDTH_KM))
        east, north = (np.floor(x + rng.random()).astype(np.intp) for x in (at.real, at.imag))
        total += rng.standard_normal(_TABLE, np.float32).take((east * 1031 + north) % _TABLE)
    return total / len(_PATCH_WIDTHS) ** 0.5
