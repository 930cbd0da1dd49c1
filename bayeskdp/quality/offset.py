"""The system phase: what the rays read where they enter weather, by azimuth and with its error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import band_of
from bayeskdp.quality.blocks import MAD_TO_SD, Blocks, Mask, median_of_known, wrap
from bayeskdp.quality.survey import Survey
from bayeskdp.quality.weather import CORE_DBZ

# Chosen on simulated volumes and on the real scans that we have.
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # of a median, over that of a mean
_SMOOTH = 1 / 8  # of the period, from block to block
_ENOUGH = 0.1  # share of the rays that must enter the better kind of echo, for the rest to be left out
_NEAR_KM = 4.0  # rain that rays enter within this reaches the radar
_LEAD_KM = 2.0  # of any weather before plain precipitation, from which a ray counts as having entered
# Degrees of phase of its own that plain precipitation, any weather, or any echo may have. All rays share it.
_DOUBT = (0.0, 4.0, 20.0)
_FEW_RAYS = 3  # with fewer, as in a file of one ray, any weather counts as plain
_DELTA_KNEE, _DELTA_SLOPE = 0.4, 1.5  # degrees of the usual δ below which drops are too small for any; its gain above
_BETWEEN_SWEEPS = 1.0  # degrees by which the offset differs with elevation; the real volumes show 0.3 to 2
_POOR_ERROR = 1.8  # degrees; a sweep that is this unsure of its offset has seen next to no rain

_WINDOWS = (20, 8, 3)  # rays on either side over which the offset may be taken as even
_SIGNIFICANCE = 2.5  # standard errors by which a window must predict better than the wider choice before it
_FEWEST_RAYS, _FEWEST_IN_WINDOW = 30, 3
_EARLY_KM = 10.0  # rays that enter within this, or sooner than the median ray, show the offset's course in azimuth
_WEATHER_COURSE = 0.5  # degrees of a course that may be the δ and Φdp of the rain at the entry, not the instrument's
_LARGEST_MISFIT = 10.0  # degrees; more is not the instrument's noise


class Offset(NamedTuple):
    """In degrees of the rising phase. The system offset of a ray is ``phase + by_ray``."""

    phase: float
    by_ray: Field
    error: float  # for any one ray
    delta: float | None = None  # the backscatter phase taken off at the entry; None if the offset is not from there


def find_offsets(sweeps: Sequence[Sweep], surveys: Sequence[Survey], sign: int) -> list[Offset]:
    """Each sweep has its own offset, but one with too little rain takes that of the surest sweep."""
    offsets = [_own_offset(sweep, survey, sign) for sweep, survey in zip(sweeps, surveys, strict=True)]
    best = min(offsets, key=lambda offset: offset.error)
    shared_error = math.hypot(best.error, _BETWEEN_SWEEPS)
    return [
        x._replace(phase=best.phase, error=shared_error, delta=None) if x.error > max(_POOR_ERROR, shared_error) else x
        for x in offsets
    ]


def _own_offset(sweep: Sweep, survey: Survey, sign: int) -> Offset:
    period, blocks = survey.period, survey.blocks
    departures = np.full(len(blocks.mean), np.nan, np.float32)
    if not blocks.coherent.any():
        return Offset(0.0, np.zeros_like(departures), period)
    rays, first, doubt = _entries(blocks, survey.verdict.sure, np.abs(survey.rises) < _SMOOTH * period)
    # A ray that shows no usable phase until it is inside a distant core has gained Φdp on the way in.
    gentle = ~(blocks.dbz[rays, first] > CORE_DBZ) | (sweep.range_km[0] + first * blocks.km < _NEAR_KM)
    if gentle.mean() > _ENOUGH:
        rays, first = rays[gentle], first[gentle]
    starts = sign * blocks.mean[rays, first]
    nearer = first <= np.median(first)  # this half has the least unseen rain before it
    centre = np.angle(np.exp(2j * np.pi / period * starts[nearer]).sum()) * period / (2 * np.pi)
    middle = float(np.median(wrap(starts[nearer], period, centre)))
    away = wrap(starts - middle, period)
    # A ray that enters late, behind echo that was passed over, has gained some Φdp already.
    shown = (first <= np.quantile(first, _ENOUGH) + 1) | (first <= blocks.coherent.argmax(axis=1)[rays] + 1)
    shown &= nearer | (first * blocks.km < _EARLY_KM)
    departures[rays[shown]] = away[shown]
    by_ray, course_error = _course(departures, sweep.neighbours)

    at = rays[nearer], first[nearer]
    scatter = max(MAD_TO_SD * np.median(np.abs(away[nearer])), np.median(blocks.spread[at]) / math.sqrt(blocks.size))
    # A block's mean holds half of its own rise; and next to the radar, that of the gates before it too.
    entry_km = sweep.range_km[0] + (np.median(at[1]) + 0.5) * blocks.km
    passed = max(entry_km / blocks.km, 0.5) if entry_km < _NEAR_KM else 0.5
    rise = max(np.median(np.nan_to_num(sign * survey.rises[at])), 0)
    # Rain that raises the phase so fast has a backscatter phase too. Both parts are known to about a third.
    usual_delta = band_of(sweep.band).delta_from_kdp * math.sqrt(rise / (2 * blocks.km))
    delta, gained_error = _DELTA_SLOPE * max(usual_delta - _DELTA_KNEE, 0), (passed * rise + usual_delta) / 3
    error = math.hypot(_MEDIAN_ERROR * scatter / np.sqrt(nearer.sum()), doubt, gained_error, course_error)
    return Offset(float(middle - passed * rise - delta), by_ray, error, delta)


def _entries(blocks: Blocks, sure: Mask, smooth: Mask) -> tuple[NDArray, NDArray, float]:
    """The rays that enter the best kind of echo that the sweep has, the block at which each does, and the doubt."""
    # With no other ray to enter sooner, waiting for plain rain would miss too much Φdp.
    plain = smooth & (sure | (len(sure) < _FEW_RAYS))
    plain[:, :-1] &= plain[:, 1:]
    if plain.any(axis=1).sum() > _ENOUGH * smooth.any(axis=1).sum():
        entry, doubt = plain, _DOUBT[0]
    else:
        entry, doubt = (smooth, _DOUBT[1]) if smooth.any() else (blocks.coherent, _DOUBT[2])
    rays = np.flatnonzero(entry.any(axis=1))
    # Weather is not sure until it is clear of the insects before it, and has gained some Φdp by then. So the entry is
    # moved back, but not into the clutter beside the radar.
    earliest = np.maximum(entry.argmax(axis=1) - round(_LEAD_KM / blocks.km), _NEAR_KM / blocks.km)
    return rays, (entry | smooth & (np.arange(entry.shape[1]) >= earliest[:, None])).argmax(axis=1)[rays], doubt


def _course(departures: Field, neighbours: Neighbours) -> tuple[Field, float]:
    """The offset's course from ray to ray and its error, by the running median that best predicts a left-out ray.

    A median keeps a jump sharp. The next rays are left out too, since they share the ray's noise and its weather.
    """
    course, shown = np.zeros_like(departures), np.isfinite(departures)
    if shown.sum() < _FEWEST_RAYS:
        return course, 0.0

    def misfit(guess: Field | float) -> Field:
        return np.minimum(np.abs(departures - guess)[shown], _LARGEST_MISFIT)

    def median(chosen: NDArray[np.bool_]) -> tuple[Field, NDArray]:
        middle, count = median_of_known(around.compress(chosen, axis=1))
        return np.where(count >= _FEWEST_IN_WINDOW, middle, np.float32(0)), count

    most = _WINDOWS[0] + 1
    around, apart = np.append(departures, np.float32(np.nan))[neighbours.within(most)], abs(np.r_[-most : most + 1])
    best, error = misfit(0.0), 0.0
    for reach in _WINDOWS:
        score = misfit(median((apart > 1) & (apart <= reach + 1))[0])
        if (best - score).mean() > _SIGNIFICANCE * (best - score).std() / math.sqrt(score.size):
            course, count = median(apart <= reach)
            unseen = np.mean(count < _FEWEST_IN_WINDOW) * np.mean(course[shown] ** 2)
            noise = _MEDIAN_ERROR**2 * score.mean()  # of a median, from a mean absolute misfit
            best, error = score, math.sqrt(noise**2 / np.median(count[shown]) + min(unseen, _BETWEEN_SWEEPS**2))
    return course, math.hypot(error, min(course.std(), _WEATHER_COURSE))
