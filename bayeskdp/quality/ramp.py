"""The climb of phase near the radar that a recovering receiver makes."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import band_of
from bayeskdp.quality.blocks import Blocks, Mask, block_sums, median_of_known

_RAMP_SEARCH_KM = 8.0  # receiver recovery begins at the antenna
_RAMP_LIMIT_KM = 25.0  # the longest seen, at Corozal, has died away by 20 km
_RAMP_STEEP = 3.0  # degrees/km of phase; light rain gives under 1 at any band
_RAMP_STEEP_WITHOUT_Z = 12.0  # degrees/km; with no Z to rule rain out, more than rain gives all round a radar
_RAMP_FLAT = 0.2  # degrees/km, where a ramp is lost in light rain
_RAIN_ALLOWANCE = 6.0  # times the Kdp that Z implies: 8 dB for calibration and a wet radome
_DBZ_LIMITS = (-30.0, 70.0)  # no echo, and the strongest that rain gives
_FEW_RAYS = 10  # of which the median is still noisy
_LEAST_EXCESS_KM = (3.0, 1.0)  # the slope's excess over the threshold, summed along range: for few rays and for many
_LEAST_SHARE = 0.1  # of the rays, which must have weather for their median to count


class Ramp(NamedTuple):
    """By block: the instrument's phase (degrees, zero where it has settled), and where it is too steep to use."""

    phase: Field
    steep: Mask


def _median_by_block(values: Field) -> Field:
    median, count = median_of_known(values.T)
    return np.where(count > _LEAST_SHARE * len(values), median, 0)


def find_ramp(sweep: Sweep, blocks: Blocks, rises: Field) -> Ramp | None:
    """A change of phase near the radar that the rays share and that reflectivity cannot account for."""
    near = int(np.clip((_RAMP_LIMIT_KM - sweep.range_km[0]) / blocks.km, 0, blocks.mean.shape[1] - 1))
    searched = int(np.clip((_RAMP_SEARCH_KM - sweep.range_km[0]) / blocks.km, 0, near))
    if searched == 0:
        return None
    slopes = rises[:, :near] / blocks.km
    threshold: np.ndarray | float = _RAMP_STEEP_WITHOUT_Z
    if sweep.reflectivity is not None:
        dbz = np.fmax(sweep.reflectivity[:, : (searched + 1) * blocks.size], np.float32(_DBZ_LIMITS[0]))
        kdp = band_of(sweep.band).kdp_in_rain(np.minimum(dbz, _DBZ_LIMITS[1]))
        rain = 2 * block_sums(kdp, blocks.size) / blocks.size
        threshold = _RAMP_STEEP + _RAIN_ALLOWANCE * np.maximum(rain[:, 1:], rain[:, :-1])
    # One ray's noise can pass the threshold once, so the excess must add up to a real step.
    excess = np.abs(_median_by_block(slopes[:, :searched] / threshold)) - 1
    if np.maximum(excess, 0).sum() * blocks.km < _LEAST_EXCESS_KM[len(slopes) > _FEW_RAYS]:
        return None

    # Rain only adds to the ramp, so follow the rays that change least.
    direction = np.sign(_median_by_block(slopes)[:searched].sum())
    change = direction * np.nansum(slopes - _median_by_block(slopes), axis=1)
    slope = _median_by_block(slopes[change <= np.median(change)])
    last_steep = max(np.flatnonzero(excess > 0)[-1], *np.flatnonzero(np.abs(slope[:searched]) > _RAMP_STEEP), 0)
    settled = (direction * slope < _RAMP_FLAT) & (np.arange(near) > last_steep)
    slope[np.logical_or.accumulate(settled)] = 0
    phase = np.zeros(blocks.mean.shape[1], np.float32)
    phase[:near] = -np.cumsum(slope[::-1])[::-1] * blocks.km
    return Ramp(phase, np.arange(phase.size) <= last_steep)
