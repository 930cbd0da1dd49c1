"""The system phase: what the rays read where they enter weather, by azimuth and with its error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import band_of
from bayeskdp.quality.blocks import Blocks, rises, wrap
from bayeskdp.quality.steps import MAD_TO_SD, median_of_known
from bayeskdp.quality.survey import Survey
from bayeskdp.quality.weather import zdr_bias

_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # of a median, over that of a mean
_SMOOTH = 1 / 8  # of the period, from block to block
_ENOUGH_SURE = 0.1  # the rays with plain precipitation, over those with any, for the rest to be left out
_BLIND_KM = 4.0  # rain that rays enter within this reaches the radar
_CORE_DBZ = 38.0
_LONGEST_WAIT_KM = 4.0
_QUIET = 1.6  # times the usual spread within a block of plain precipitation
_HEAVY_DBZ = 45.0  # rain that spreads a block's phase by its own slope
_SAME_RANGE_KM = 2.0  # a ray whose plain precipitation begins within this of its first weather enters at that
_DOUBT = (0.0, 3.0, 6.0, 10.0, 20.0)  # degrees added to the error of few rays, as the echo that they enter grows poorer
_FEW_RAYS = 3.0  # at which that doubt has fallen by half
_BETWEEN_SWEEPS = 1.0  # degrees by which the offset differs with elevation; the real volumes that we have show 0.3 to 2
_OWN_OFFSET = 4.0  # standard errors from the volume's, beyond which a sweep keeps its own: another pulse, say
_POOR_ERROR = 1.8  # degrees; a sweep this unsure that differs so much has seen no rain

_WINDOWS = (3, 8, 20)  # rays on either side over which the offset may be taken as even
_SIGNIFICANCE = 2.5  # standard errors by which a window must predict better than the wider choice before it
_FEWEST_RAYS = 30
_FEWEST_IN_WINDOW = 3
_NEAR_KM = 10.0  # rays that enter within this, or sooner than the median ray, show the offset's course in azimuth
_EARLIEST = 0.1  # share of the rays
_WEATHER_COURSE = 0.5  # degrees of a course that may be the δ and Φdp of the rain at the entry, not the instrument's
_LARGEST_MISFIT = 10.0  # degrees; more is not the instrument's noise

_BIG_DROPS_DBZ = (25.0, 35.0)  # Zdr is believed more and more over this span; below it, a high one is insects or a bias
_WIDEST_ZDR = 2.5  # dB above the knee, where T-matrix δ levels off
_DELTA_ERROR = 0.6  # share of the δ from Zdr; its scatter in simulated rain with Zdr biased by 0.35 dB


class SharedOffset(NamedTuple):
    """In degrees of the rising phase."""

    phase: float
    error: float


class Entries(NamedTuple):
    """Where a sweep's rays enter weather. Degrees of the rising phase; ``centre`` is ``None`` without any weather."""

    centre: SharedOffset | None
    departures: Field  # (rays,) from the centre; NaN for a ray that does not show the offset
    delta: float  # the backscatter phase that Z and Zdr imply there


class Offset(NamedTuple):
    """In degrees of the rising phase. The system offset of a ray is ``phase + by_ray - delta``."""

    phase: float
    by_ray: Field
    delta: float
    error: float


def find_entries(sweep: Sweep, survey: Survey, sign: int) -> Entries:
    period, blocks = survey.period, survey.blocks._replace(mean=sign * survey.blocks.mean)
    departures, steps = np.full(len(blocks.mean), np.nan, np.float32), np.pad(rises(blocks, period), ((0, 0), (0, 1)))
    if not blocks.coherent.any():
        return Entries(None, departures, 0.0)
    rays, first, doubt = _entry_blocks(blocks, survey.verdict.sure, np.abs(steps) < _SMOOTH * period)
    # A ray that shows no usable phase until it is inside a distant core has gained Φdp on the way in.
    gentle = ~(blocks.dbz[rays, first] > _CORE_DBZ) | (sweep.range_km[0] + first * blocks.km < _BLIND_KM)
    if gentle.mean() > _ENOUGH_SURE:
        rays, first = rays[gentle], first[gentle]
    starts = blocks.mean[rays, first]
    nearer = first <= np.median(first)  # this half has the least unseen rain before it
    centre = np.angle(np.exp(2j * np.pi / period * starts[nearer]).sum()) * period / (2 * np.pi)
    middle = float(np.median(wrap(starts[nearer], period, centre)))
    away = wrap(starts - middle, period)
    # A ray that enters late, behind echo that was passed over, has gained some Φdp already.
    shown = (first <= np.quantile(first, _EARLIEST) + 1) | (first <= blocks.coherent[rays].argmax(axis=1) + 1)
    shown &= nearer | (first * blocks.km < _NEAR_KM)
    departures[rays[shown]] = away[shown]

    rays, first = rays[nearer], first[nearer]
    scatter = max(MAD_TO_SD * np.median(np.abs(away[nearer])), np.sqrt(np.median(blocks.variance[rays, first])))
    # A block's mean holds half of its own rise; and next to the radar, that of the gates before it too.
    entry_km = sweep.range_km[0] + (np.median(first) + 0.5) * blocks.km
    passed = max(entry_km / blocks.km, 0.5) if entry_km < _BLIND_KM else 0.5
    within = passed * max(np.median(np.nan_to_num(steps[rays, first])), 0)
    errors = (_MEDIAN_ERROR * scatter / np.sqrt(rays.size), within / 2, doubt * _FEW_RAYS / (_FEW_RAYS + rays.size))
    return Entries(
        SharedOffset(float(middle - within), math.hypot(*errors)), departures, _delta(sweep, blocks, rays, first)
    )


def _entry_blocks(blocks: Blocks, sure: NDArray, smooth: NDArray) -> tuple[NDArray, NDArray, float]:
    """The rays that enter the best kind of echo that the sweep has, the block at which each does, and the doubt."""

    def run(mask: NDArray) -> NDArray:
        return mask & np.pad(mask[:, 1:], ((0, 0), (0, 1)))

    if len(sure) < _FEW_RAYS:  # with no other ray to enter sooner, waiting for plain rain would miss too much Φdp
        sure = blocks.weather
    if sure.any():  # clutter shows as a wider spread than the rain has; a ray waits a little for it to end
        waited = np.arange(smooth.shape[1]) - smooth.argmax(axis=1)[:, None] > _LONGEST_WAIT_KM / blocks.km
        quiet = ~(blocks.spread > _QUIET * np.median(blocks.spread[sure])) | (blocks.dbz > _HEAVY_DBZ)
        smooth = smooth & (quiet | waited | (len(sure) < _FEW_RAYS))
    weather = run(smooth)
    kinds = (run(smooth & sure), weather, smooth & blocks.weather, blocks.weather, blocks.coherent)
    fewest = (_ENOUGH_SURE * weather.any(axis=1).sum(), 0, 0, 0, 0)
    entry, doubt = next((x, d) for x, d, n in zip(kinds, _DOUBT, fewest, strict=True) if x.any(axis=1).sum() > n)
    rays = np.flatnonzero(entry.any(axis=1))
    first = entry[rays].argmax(axis=1)
    # Heavy rain on the radar lowers RHOHV and has raised the phase by the time that plain rain begins.
    lead = np.arange(entry.shape[1]) >= first[:, None] - round(_SAME_RANGE_KM / blocks.km)
    return rays, ((weather[rays] | entry[rays]) & lead).argmax(axis=1), doubt


def _delta(sweep: Sweep, blocks: Blocks, rays: NDArray, first: NDArray) -> float:
    dbz, zdr = blocks.dbz[rays, first], blocks.zdr[rays, first]
    if not (known := np.isfinite(dbz + zdr)).any():
        return 0.0
    slope, knee = band_of(sweep.band).delta_from_zdr
    rain = np.interp(np.median(dbz[known]), _BIG_DROPS_DBZ, (0, 1))
    return float(rain * slope * np.clip(np.median(zdr[known]) - zdr_bias(blocks) - knee, 0, _WIDEST_ZDR))


def shared_offset(entries: Sequence[Entries], period: float) -> SharedOffset | None:
    """The weighted median of the sweeps' offsets."""
    centres = [x.centre for x in entries if x.centre]
    if len(centres) < 2:
        return centres[0] if centres else None
    phases, errors = np.array(centres).T
    weights = 1 / (errors**2 + _BETWEEN_SWEEPS**2)
    phases = wrap(phases, period, phases[weights.argmax()])
    order = np.argsort(phases)
    middle = order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    return SharedOffset(float(phases[middle]), float(_MEDIAN_ERROR / np.sqrt(weights.sum())))


def sweep_offset(
    entries: Entries, shared: SharedOffset | None, neighbours: Neighbours, period: float, with_delta: bool
) -> Offset:
    """The sweep's own offset, drawn toward the volume's as far as it is in doubt."""
    by_ray, course_error = _course(entries.departures, neighbours)
    phase, error = entries.centre or shared or SharedOffset(0.0, 0.0)
    if entries.centre and shared and shared != entries.centre:
        gap, variance = float(wrap(np.asarray(shared.phase - phase), period)), shared.error**2 + _BETWEEN_SWEEPS**2
        if abs(gap) < _OWN_OFFSET * math.sqrt(variance + error**2):
            pull = error**2 / (error**2 + variance)
            phase, error = phase + pull * gap, error * math.sqrt(1 - pull)
        elif error > max(_POOR_ERROR, shared.error):
            phase, error = shared.phase, math.sqrt(variance)
    delta = entries.delta * with_delta
    return Offset(phase, by_ray, delta, math.hypot(error, course_error, _DELTA_ERROR * delta))


def _course(departures: Field, neighbours: Neighbours) -> tuple[Field, float]:
    """The offset's course from ray to ray and its error, by the running median that best predicts a left-out ray.

    A median keeps a jump sharp. The next rays are left out too, since they share the ray's noise and its weather.
    """
    course, shown = np.zeros_like(departures), np.isfinite(departures)
    if shown.sum() < _FEWEST_RAYS:
        return course, 0.0

    def misfit(guess: Field | float) -> Field:
        return np.minimum(np.abs(departures - guess)[shown], _LARGEST_MISFIT)

    def median(rows: NDArray) -> tuple[Field, NDArray]:
        middle, count = median_of_known(rows)
        return np.where(count >= _FEWEST_IN_WINDOW, middle, 0).astype(np.float32), count

    sides = np.array(list(neighbours.beside(departures, _WINDOWS[-1] + 1, np.nan)))
    best, error = misfit(0.0), 0.0
    for reach in reversed(_WINDOWS):
        score = misfit(median(sides[2 : 2 * reach + 2])[0])
        if (best - score).mean() > _SIGNIFICANCE * (best - score).std() / math.sqrt(score.size):
            course, count = median(np.vstack([departures, sides[: 2 * reach]]))
            unseen = np.mean(count < _FEWEST_IN_WINDOW) * np.mean(course[shown] ** 2)
            noise = _MEDIAN_ERROR**2 * score.mean()  # of a median, from a mean absolute misfit
            best, error = score, math.sqrt(noise**2 / np.median(count[shown]) + min(unseen, _BETWEEN_SWEEPS**2))
    return course, math.hypot(error, min(course.std(), _WEATHER_COURSE))
