"""Echo that no scatterer made: another transmitter's spokes, and the radar's own test signal."""

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Sweep
from bayeskdp.quality.blocks import Blocks, Mask, wrap

_FEWEST_RAYS = 10
_SAMPLE_RAYS = 64
# A test signal is a ring of strong echo with sharp edges, which no weather makes on all rays at once.
_FAINT_DBZ = 10.0  # weaker and missing echo count as this
_SHARP_DB = 10.0  # from one gate to the next
_RING_SHARE = 0.7  # of the rays
_WIDEST_RING_KM = 10.0

# A steady source gives the same power at every range, so its Z grows as the square of the range.
_NEAREST_KM = 3.0  # closer in, a receiver is still recovering
_FLOOR_QUANTILE = 0.1  # of a ray's power
_ON_FLOOR_DB = 1.5  # about the noise of a block's mean power
_TELLING_DB = 2.7  # the share of a ray that lies on its floor, times how far that is raised; weather stays under 2
_FEWEST_BLOCKS = 20
_RAISED_DB = 3.0  # above the floor of the rays on both sides
_BENDING_DB = 5.0  # above the floor, the source still makes a third of the power
_RHOHV_LOSS, _MIXED_SHARE = 0.015, 0.35  # against the weather beside it, in this share of the comparisons
_DOMINANT_SHARE = 0.7  # of its blocks on the floor; such a source leaves no weather to mix with
_OWN_PHASE = 10.0  # degrees from the weather beside it; a source that differs less does no harm
_COMPARED_SHARE = 0.2  # of the blocks beside it, which must hold weather for that comparison
_WIDEST_SPOKE = 8  # rays
_CLEAR_DB = 22.0  # above the floor, weather's phase is bent by under half a degree
_NOTHING_DB = -200.0


def injected_signal(sweep: Sweep) -> NDArray[np.bool_]:
    """The gates, (gates,), that hold one."""
    found = np.zeros(sweep.range_km.size, bool)
    if sweep.reflectivity is None or len(sweep.phase) < _FEWEST_RAYS:
        return found
    steps = np.diff(np.fmax(sweep.reflectivity[:: -(-len(sweep.phase) // _SAMPLE_RAYS)], _FAINT_DBZ), axis=1)
    ends = np.r_[np.flatnonzero((steps < -_SHARP_DB).mean(axis=0) > _RING_SHARE) + 1, found.size]
    for start in np.flatnonzero((steps > _SHARP_DB).mean(axis=0) > _RING_SHARE) + 1:
        end = ends[ends > start][0]
        after_blind_zone = not np.isfinite(sweep.reflectivity[:, :start]).any()
        found[start:end] = (end - start) * sweep.gate_km <= _WIDEST_RING_KM and not after_blind_zone
    return found


def interference(sweep: Sweep, blocks: Blocks, period: float) -> Mask:
    """The blocks in which a steady source is strong enough to bend the phase."""
    range_km = (sweep.range_km[:: blocks.size] + (blocks.size - 1) * sweep.gate_km / 2).astype(np.float32)
    power = blocks.dbz - 20 * np.log10(np.maximum(range_km, np.float32(blocks.km / 2)))
    far = np.where(range_km > _NEAREST_KM, power, np.float32(np.nan))
    count = np.isfinite(far).sum(axis=1)
    floor = np.sort(far, axis=1)[np.arange(len(far)), (_FLOOR_QUANTILE * count).astype(int)]
    floor[count < 1 / _FLOOR_QUANTILE] = _NOTHING_DB
    on_floor = np.abs(far - floor[:, None] - _ON_FLOOR_DB / 2) < _ON_FLOOR_DB
    share = on_floor.sum(axis=1) / np.maximum(count, 1)
    sides = np.array(list(sweep.neighbours.beside(np.arange(len(power)), _WIDEST_SPOKE, -1)))
    floors = np.where(sides >= 0, floor[sides], np.nan)
    # The lowest floor on each side, and the higher of the two; at the edge of a sector there is one side only.
    raised = floor - np.fmax(np.fmin.reduce(floors[0::2]), np.fmin.reduce(floors[1::2]))
    spoke = (raised > _RAISED_DB) & (share * np.minimum(raised, _CLEAR_DB) > _TELLING_DB) & (count >= _FEWEST_BLOCKS)
    for ray in np.flatnonzero(spoke):
        others = sides[floors[:, ray] < floor[ray] - _RAISED_DB, ray]
        bent = far[ray] < floor[ray] + _BENDING_DB
        compared = blocks.weather[others] & bent
        if compared.sum() <= _COMPARED_SHARE * others.size * bent.sum():
            spoke[ray] = False  # in clear air, unfolding rules a spoke out
            continue
        gap = np.median(np.abs(wrap(blocks.mean[others] - blocks.mean[ray], period))[compared])
        # A ray behind a narrow cell has another phase than its neighbours too, but no second echo to lower RHOHV.
        loss = (blocks.rhohv[others] - blocks.rhohv[ray])[compared]
        mixed = np.mean(~(loss < _RHOHV_LOSS)) > _MIXED_SHARE
        spoke[ray] = gap > _OWN_PHASE and (mixed or share[ray] > _DOMINANT_SHARE)
    return spoke[:, None] & ~(power > floor[:, None] + _CLEAR_DB)
