"""The beam and its moments on the blocks of quality control, about a kilometre long."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.geometry import EFFECTIVE_EARTH_RADIUS_KM
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.control import CleanPhase

# Of the two-way pattern of a one-degree beam: a Gaussian of the width 1° / (4 √ln 2). Files seldom give theirs.
_BEAM_SD = float(np.radians(1.0) / (4 * np.sqrt(np.log(2))))
_USUAL_ELEVATION = 0.5  # degrees, where a sweep states none
_GATES_READ = 4  # of each block; more would cost time and add little, since the weather varies more than the noise


class BlockMoments(NamedTuple):
    """Means over the gates whose phase was used, each (rays, blocks) and NaN where there is none."""

    dbz: Field
    zdr: Field
    rhohv: Field


class Beam(NamedTuple):
    range_km: Field  # (blocks,)
    height_km: Field  # (rays, blocks), of the axis above sea level
    spread_km: Field  # (blocks,), the standard deviation of the beam's weight in height


def elevations(sweep: Sweep) -> Field:
    """Degrees, for each ray."""
    stated = np.full(len(sweep.phase), np.nan) if sweep.elevation is None else sweep.elevation
    return np.where(np.isfinite(stated), stated, _USUAL_ELEVATION).astype(np.float32)


def beam_of(sweep: Sweep, size: int, rays: slice = slice(None)) -> Beam:
    """The geometry of blocks of ``size`` gates."""
    range_km = (sweep.range_km[::size] + 0.5 * (size - 1) * sweep.gate_km).astype(np.float32)
    angle = np.radians(elevations(sweep)[rays])[:, None]
    curvature = (range_km * np.cos(angle)) ** 2 / np.float32(2 * EFFECTIVE_EARTH_RADIUS_KM)
    height = np.float32(sweep.altitude_km) + range_km * np.sin(angle) + curvature
    return Beam(range_km, height, np.abs(range_km) * np.float32(_BEAM_SD))


def block_moments(sweep: Sweep, clean: CleanPhase, rays: slice = slice(None), zdr: bool = True) -> BlockMoments:
    size, used = clean.blocks.size, clean.used[rays]
    shape = (len(used), -(-used.shape[1] // size))
    offsets = np.unique((np.arange(_GATES_READ) + 0.5) * size // _GATES_READ).astype(int)

    def mean(moment: Field | None) -> Field:
        total, count = np.zeros((2, *shape), np.float32)
        for offset in offsets if moment is not None else ():
            values = moment[rays, offset::size]  # type: ignore[index]
            known = used[:, offset::size] & np.isfinite(values)
            total[:, : values.shape[1]] += np.where(known, values, np.float32(0))
            count[:, : values.shape[1]] += known
        with np.errstate(invalid="ignore"):
            return total / count

    return BlockMoments(mean(sweep.reflectivity), mean(sweep.zdr if zdr else None), mean(sweep.rhohv))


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
