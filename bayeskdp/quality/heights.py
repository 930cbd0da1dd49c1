"""The beam on the blocks of quality control, about a kilometre long."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.beam import BEAM_SD, EFFECTIVE_EARTH_RADIUS_KM
from bayeskdp.quality.control import CleanPhase

_USUAL_ELEVATION = 0.5  # degrees, where a sweep states none


class Beam(NamedTuple):
    range_km: Field  # (blocks,)
    height_km: Field  # (rays, blocks), of the axis above sea level
    spread_km: Field  # (blocks,), the standard deviation of the beam's weight in height


def elevations(sweep: Sweep) -> Field:
    """Degrees, for each ray."""
    stated = np.full(len(sweep.phase), np.nan) if sweep.elevation is None else sweep.elevation
    return np.where(np.isfinite(stated), stated, _USUAL_ELEVATION).astype(np.float32)


def block_range_km(sweep: Sweep, size: int) -> Field:
    return (sweep.range_km[::size] + 0.5 * (size - 1) * sweep.gate_km).astype(np.float32)


def beam_of(sweep: Sweep, size: int, rays: slice = slice(None)) -> Beam:
    """The geometry of blocks of ``size`` gates."""
    range_km = block_range_km(sweep, size)
    angle = np.radians(elevations(sweep)[rays])[:, None]
    curvature = (range_km * np.cos(angle)) ** 2 / np.float32(2 * EFFECTIVE_EARTH_RADIUS_KM)
    height = np.float32(sweep.altitude_km) + range_km * np.sin(angle) + curvature
    return Beam(range_km, height, np.abs(range_km) * np.float32(BEAM_SD))


def block_kdp(clean: CleanPhase, rays: slice = slice(None)) -> Field:
    """A rough Kdp in degrees/km from the blocks on either side, and NaN where one of them is missing."""
    level = np.where(clean.track.accepted[rays], clean.track.level[rays], np.float32(np.nan))
    kdp = np.full_like(level, np.nan)
    kdp[:, 1:-1] = (level[:, 2:] - level[:, :-2]) / np.float32(4 * clean.blocks.km)
    return kdp


def logistic(x: NDArray) -> NDArray:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def share_above(level_km: NDArray | float, height_km: NDArray, spread_km: NDArray) -> NDArray:
    """Of a Gaussian beam. The logistic curve is within 0.01 of the normal one, and much faster."""
    return logistic(1.702 * (height_km - level_km) / spread_km)
