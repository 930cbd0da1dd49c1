"""What the radar, not the weather, did to the phase: its period, sign, near-range ramp and offset."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.bands import band_of
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.blocks import Blocks, Mask, block_sums, wrap

_RAMP_SEARCH_KM = 8.0  # receiver recovery begins at the antenna
_RAMP_LIMIT_KM = 25.0  # the longest seen, at Corozal, has died away by 20 km
_RAMP_STEEP = 3.0  # degrees/km of phase; light rain gives under 1 at any band
_RAMP_STEEP_WITHOUT_Z = 12.0  # degrees/km; with no Z to rule rain out, more than rain gives all round a radar
_RAMP_FLAT = 0.2  # degrees/km, where a ramp is lost in light rain
_RAIN_ALLOWANCE = 6.0  # times the Kdp that Z implies: 8 dB for calibration and a wet radome
_TELLING_CHANGE = 10.0  # degrees; thunderstorm ice alone seldom lowers the phase by more
_BIG_DROPS_DBZ = (25.0, 35.0)  # Zdr is believed more and more over this span; below it, a high one is insects or a bias
_WIDEST_ZDR = 2.5  # dB above the knee, where T-matrix δ levels off
_DELTA_ERROR = 0.6  # share of the δ from Zdr; its scatter in simulated rain with Zdr biased by 0.35 dB
_MAD_TO_SD = 1.4826  # for a normal distribution


class Ramp(NamedTuple):
    """By block: the instrument's phase (degrees, zero where it has settled), and where it is too steep to use."""

    phase: Field
    steep: Mask


class Entry(NamedTuple):
    """In degrees. The system offset is ``phase - delta``, with the standard error ``error``."""

    phase: float
    delta: float
    error: float


def find_period(phase: Field) -> float:
    """180 if the values fill a span of 180 degrees and no more. A narrower span has no fold, so either serves."""
    low, high = np.fmin.reduce(phase, axis=None), np.fmax.reduce(phase, axis=None)
    return 180.0 if 160 < high - low <= 181 else 360.0


def _steps(blocks: Blocks, period: float) -> Field:
    """The rise from each block to the next, and NaN unless both are weather."""
    both = blocks.weather[:, 1:] & blocks.weather[:, :-1]
    return np.where(both, wrap(np.diff(blocks.mean, axis=1), period), np.nan)


def _median_by_block(values: Field) -> Field:
    """Over rays; zero where fewer than a tenth of them have a value."""
    ordered = np.sort(values, axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    middle = np.take_along_axis(ordered, np.stack([np.maximum(count - 1, 0) // 2, count // 2]), axis=0).mean(axis=0)
    return np.where(count > len(values) / 10, middle, 0)


def find_ramp(sweep: Sweep, blocks: Blocks, period: float) -> Ramp | None:
    """A change of phase near the radar that the rays share and that reflectivity cannot account for."""
    near = int(np.clip((_RAMP_LIMIT_KM - sweep.range_km[0]) / blocks.km, 0, blocks.mean.shape[1] - 1))
    searched = int(np.clip((_RAMP_SEARCH_KM - sweep.range_km[0]) / blocks.km, 0, near))
    if searched == 0:
        return None
    slopes = _steps(blocks, period)[:, :near] / blocks.km
    threshold: np.ndarray | float = _RAMP_STEEP_WITHOUT_Z
    if sweep.reflectivity is not None:
        dbz = np.fmax(sweep.reflectivity[:, : (searched + 1) * blocks.size], np.float32(-30))
        rain = block_sums(2 * band_of(sweep.band).kdp_in_rain(np.minimum(dbz, 70)), blocks.size) / blocks.size
        threshold = _RAMP_STEEP + _RAIN_ALLOWANCE * np.maximum(rain[:, 1:], rain[:, :-1])
    # One ray's noise can pass the threshold once, so the excess must add up to a real step.
    excess = np.abs(_median_by_block(slopes[:, :searched] / threshold)) - 1
    if np.maximum(excess, 0).sum() * blocks.km < (1 if len(slopes) > 10 else 3):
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


def find_sign(blocks: Blocks, period: float) -> int:
    """-1 if the rays that change most fall with range, 1 if they rise, and 0 if the sweep cannot tell."""
    steps = _steps(blocks, period)
    change = np.nansum(np.where(np.abs(steps) < period / 4, steps, 0), axis=1)
    fall, rise = np.quantile(change, [0.03, 0.97])
    if -fall > max(_TELLING_CHANGE, 2 * rise) and change.mean() < 0:
        return -1
    return int(rise > max(_TELLING_CHANGE, -fall))


def find_entry(blocks: Blocks, period: float, guide: Sweep | None) -> Entry:
    """The phase where rays enter weather. Its δ is what the ``guide``'s Z and Zdr imply there, and else zero."""
    steps = _steps(blocks, period)
    smooth = np.abs(steps) < period / 8
    for entry in (smooth[:, 1:] & smooth[:, :-1], smooth, blocks.weather, blocks.coherent):
        if entry.any():
            break
    else:
        return Entry(0.0, 0.0, 0.0)
    rays = np.flatnonzero(entry.any(axis=1))
    first = entry[rays].argmax(axis=1)
    # The nearer half has the least unseen rain before it.
    rays, first = (index[first <= np.median(first)] for index in (rays, first))
    starts = blocks.mean[rays, first]
    centre = np.angle(np.exp(2j * np.pi / period * starts).sum()) * period / (2 * np.pi)
    starts = wrap(starts, period, centre)
    middle = np.median(starts)
    noise = np.median(blocks.spread[rays, first] / np.sqrt(blocks.samples[rays, first]))
    scatter = max(_MAD_TO_SD * np.median(np.abs(starts - middle)), noise)
    # A block's mean already holds half of that block's rise.
    within = 0.5 * max(np.median(np.nan_to_num(np.pad(steps, ((0, 0), (0, 1)))[rays, first])), 0)
    delta = _entry_delta(guide, rays, first, blocks.size) if guide else 0.0
    errors = (scatter * np.sqrt(np.pi / 2 / rays.size), within / 2, _DELTA_ERROR * delta)
    return Entry(float(middle - within), delta, math.hypot(*errors))


def _entry_delta(sweep: Sweep, rays: NDArray, blocks: NDArray, size: int) -> float:
    """The backscatter phase of the rain in one block of each of these rays, in degrees."""
    if sweep.reflectivity is None or sweep.zdr is None:
        return 0.0
    at = rays[:, None], np.minimum(size * blocks[:, None] + np.arange(size), sweep.range_km.size - 1)
    dbz, zdr = sweep.reflectivity[at], sweep.zdr[at]
    if not (known := np.isfinite(dbz + zdr)).any():
        return 0.0
    slope, knee = band_of(sweep.band).delta_from_zdr
    rain = np.interp(np.median(dbz[known]), _BIG_DROPS_DBZ, (0, 1))
    return float(rain * slope * np.clip(np.median(zdr[known]) - knee, 0, _WIDEST_ZDR))
