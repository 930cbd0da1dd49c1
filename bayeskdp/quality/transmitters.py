"""Echo that no scatterer made: another transmitter's spokes, and the radar's own test signal."""

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Sweep
from bayeskdp.physics.bands import band_of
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
_BEYOND_A_SPOKE = 5  # rays
_PURE_RHOHV = 0.96  # of the rain beside it
_RAIN_DBZ = 12.0  # weaker echo hides no source, and mixes with insects
_LONG_KM = 10.0  # of lowered RHOHV
_RAIN_ALLOWANCE = 1.5  # times the difference in Φdp that the rays' Z implies
_CORE_DBZ = 48.0  # behind such a core, the uneven filling of the beam lowers RHOHV as well
_ONSET = 3  # a source bends the phase from about a third of the range at which it shows in RHOHV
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
    return _over_the_weather(sweep, blocks, period) | _under_the_weather(sweep, blocks, period)


def _under_the_weather(sweep: Sweep, blocks: Blocks, period: float) -> Mask:
    """A source in wide rain shows only as rays of lower RHOHV, whose phase leaves that of the rain on both sides."""
    index = np.arange(len(blocks.mean))
    *_, left, right = sweep.neighbours.beside(index, _BEYOND_A_SPOKE, -1)
    left, right = np.where(left < 0, right, left), np.where(right < 0, left, right)
    # Where one side has no weather, the other speaks for both.
    sides = (
        np.where(blocks.weather[left], left[:, None], right[:, None]),
        np.where(blocks.weather[right], right[:, None], left[:, None]),
    )
    beside = np.stack(sides) * blocks.mean.shape[1] + np.arange(blocks.mean.shape[1])
    loss = blocks.rhohv.take(beside).min(axis=0) - blocks.rhohv
    compared = blocks.weather.take(beside[0]) & (left >= 0)[:, None] & (blocks.samples > 0)
    compared &= blocks.rhohv.take(beside).min(axis=0) > _PURE_RHOHV
    compared &= blocks.dbz.take(beside).min(axis=0) > _RAIN_DBZ
    mixed = compared & (loss > _RHOHV_LOSS)
    count = mixed.sum(axis=1)
    # A source gains on the weather with range, unlike insects, which fade.
    far = compared & (2 * np.cumsum(compared, axis=1) > compared.sum(axis=1, keepdims=True))
    suspects = (count * blocks.km > _LONG_KM) & ((mixed & far).sum(axis=1) > _DOMINANT_SHARE * far.sum(axis=1))
    rain = np.nancumsum(2 * blocks.km * band_of(sweep.band).kdp_in_rain(blocks.dbz), axis=1) if suspects.any() else loss
    spoke = np.zeros_like(suspects)
    for ray in np.flatnonzero(suspects):
        at = np.flatnonzero(mixed[ray])
        others = beside[:, ray, at]
        gaps = wrap(blocks.mean[ray, at] - blocks.mean.take(others), period)
        # A cell that only this ray crosses, or only its neighbours, makes a gap too; and a weak ray has a low RHOHV.
        unexplained = np.abs(gaps) - _RAIN_ALLOWANCE * np.abs(rain[ray, at] - rain.take(others))
        stronger = np.median(blocks.dbz[ray, at] - blocks.dbz.take(others).min(axis=0)) > 0
        suspects[ray] = (
            stronger and not (blocks.dbz[[ray, left[ray], right[ray]], : at[at.size // 2]] > _CORE_DBZ).any()
        )
        spoke[ray] = np.median(np.where(gaps[0] * gaps[1] > 0, unexplained.min(axis=0), 0)) > _OWN_PHASE / 2
    spoke = suspects & (sweep.neighbours.weighted_sum((spoke & suspects).astype(np.float32), (1.0,) * 5) > 0)
    return spoke[:, None] & (np.arange(mixed.shape[1]) >= mixed.argmax(axis=1)[:, None] // _ONSET)


def _over_the_weather(sweep: Sweep, blocks: Blocks, period: float) -> Mask:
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
