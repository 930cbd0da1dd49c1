"""Echo that no scatterer made: another transmitter's spokes, and the radar's own test signal."""

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Sweep
from bayeskdp.quality.blocks import RAIN_RHOHV, Blocks, Mask, median_of_known, sample_of_rays, wrap

# Chosen on simulated defects, such that none of the real scans that we have sets them off.
_FEWEST_RAYS, _SAMPLE_RAYS = 10, 32
_FAINT_DBZ = 12.0  # weaker echo is not compared: noise and insects lower its RHOHV
_SHARP_DB = 10.0  # from one gate to the next
_MOST = 0.7  # share of the rays of a ring, or of the blocks of a spoke, that must show the sign
_WIDEST_RING_KM = 10.0
_BEYOND_A_SPOKE = 5  # rays
_RHOHV_LOSS = 0.015  # against the rain on both sides
_MORE_LOSS = 0.025  # that is asked of a ray without a phase of its own, and again of one with a core
_SHORTEST_SPOKE_KM = 6.0
_OWN_PHASE = 3.0  # degrees from the rain on both sides
_LEAST_SOURCE_DB = -17.0  # as dBZ at 1 km; the receiver's own noise lies below it
_CORE_DBZ = 45.0  # behind such a core, the uneven filling of the beam lowers RHOHV and moves the phase too
_NEAREST_KM = 3.0  # closer in, the receiver is still recovering
_EXPOSED_DB = 10.0  # above the source, which then still makes a tenth of the power
_CLEAR_DB = 22.0  # above the source, weather's phase is bent by under half a degree


def injected_signal(sweep: Sweep) -> NDArray[np.bool_]:
    """The gates, (gates,), of a ring of strong echo with sharp edges, which no weather makes on most rays at once."""
    found = np.zeros(sweep.range_km.size, bool)
    if sweep.reflectivity is None or len(sweep.phase) < _FEWEST_RAYS:
        return found
    steps = np.diff(np.fmax(sweep.reflectivity[sample_of_rays(sweep, _SAMPLE_RAYS)], _FAINT_DBZ), axis=1)
    ends = np.r_[np.flatnonzero((steps < -_SHARP_DB).mean(axis=0) > _MOST) + 1, found.size]
    for start in np.flatnonzero((steps > _SHARP_DB).mean(axis=0) > _MOST) + 1:
        end = ends[ends > start][0]
        after_blind_zone = not np.isfinite(sweep.reflectivity[:, :start]).any()
        found[start:end] = (end - start) * sweep.gate_km <= _WIDEST_RING_KM and not after_blind_zone
    return found


def interference(sweep: Sweep, blocks: Blocks, period: float) -> Mask:
    """The blocks in which a steady source bends the phase of rain.

    A source gives the same power at every range, so it sets a floor under its ray. Where the echo is near
    that floor, RHOHV is lower than in the rain on both sides, and the phase leaves theirs.
    In clear air, unfolding rules a spoke out.
    """
    spokes = np.zeros_like(blocks.weather)
    range_km = max(sweep.range_km[0], 0) + blocks.km * (np.arange(spokes.shape[1], dtype=np.float32) + 0.5)
    power = blocks.dbz - 20 * np.log10(range_km, dtype=np.float32)
    far = power[:, np.searchsorted(range_km, _NEAREST_KM) :]
    floor = np.fmin.reduce(far, axis=1, keepdims=True, initial=np.nan)
    sides = sweep.neighbours.within(_BEYOND_A_SPOKE)[:, [0, -1]].T
    sides = np.where(sides < 0, sides[::-1], sides)  # at the edge of a sector, one side speaks for both
    rays = np.flatnonzero((floor[:, 0] > _LEAST_SOURCE_DB) & (sides[0] >= 0))
    if not rays.size:
        return spokes

    sides = sides[:, rays]
    rain = blocks.weather[sides] & (blocks.dbz[sides] > _FAINT_DBZ) & (blocks.rhohv[sides] > RAIN_RHOHV)
    compared = (power[rays] < floor[rays] + _EXPOSED_DB) & rain.any(axis=0)

    def least_difference(difference: NDArray) -> NDArray:
        """The median along each ray, against the side that it differs from least."""
        return median_of_known(np.fmin(*np.where(rain & compared, difference, np.nan)))[0]

    loss = least_difference(blocks.rhohv[sides] - np.nan_to_num(blocks.rhohv[rays]))
    gap = least_difference(np.abs(wrap(blocks.mean[sides] - blocks.mean[rays], period)))
    doubts = np.add(gap < _OWN_PHASE, (blocks.dbz[rays] > _CORE_DBZ).any(axis=1), dtype=int)
    found = loss > _RHOHV_LOSS + _MORE_LOSS * doubts
    found &= compared.sum(axis=1) * blocks.km > _SHORTEST_SPOKE_KM
    spokes[rays[found]] = (power < floor + _CLEAR_DB)[rays[found]]
    return spokes
