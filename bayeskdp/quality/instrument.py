"""What holds for a whole volume: the scale of RHOHV, the phase's period and sign, and the offset of its sweeps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Sweep
from bayeskdp.quality.blocks import sample_of_rays, zero_unless
from bayeskdp.quality.offset import Offset, find_offsets
from bayeskdp.quality.survey import Survey

_SAMPLE_RAYS = 48
_CLEAR_DBZ = 15.0  # stronger echo is seldom noise or insects
_STEADY_PHASE = 5.0  # degrees from a gate to each of the next two
_FEWEST_STEADY, _LEAST_STEADY = 100, 0.15  # gates, and their share of the clear echo: clutter and chaff have fewer
_TOP = 0.95  # the quantile of those gates' RHOHV that is compared
_USUAL_TOP, _SOUND_TOPS = 0.997, (0.97, 1.03)  # the real radars that we have lie between 0.975 and 1.005

_HALF_TURN_SPAN = (160.0, 181.0)  # degrees that the values fill where the period is 180
_TELLING_CHANGE = 5.0  # degrees in rain; noise and δ give less
_TELLING_RAYS = 0.03  # share of the rays that must change by that much
_ONE_SIDED = 0.3  # the net change over the sum of the rays' changes, for the fall to be the rule
_RAIN_DBZ = (10.0, 35.0)  # an echo's say on the sign grows over this span: ice, whose Kdp can be negative, is weak
_RAIN_HEIGHTS_KM = (4.0, 7.0)  # above sea level; its say fades over this span for the same reason
_LEAST_SAY = 0.05  # of high echo, for a scan that has nothing lower
_LARGEST_RISE = 0.25  # of the period, from block to block; more may be a fold


class Instrument(NamedTuple):
    sign: int  # -1 where the phase falls with range in rain
    offsets: list[Offset]  # of each sweep's phase times the sign


def find_rhohv_scale(sweeps: Sequence[Sweep]) -> float:
    """The factor by which RHOHV is off, or 1 if it is sound or the volume cannot tell.

    The phase is steady from gate to gate only where the true RHOHV is near 1, so such gates show the top of the scale.
    """
    samples, clear_gates = [np.zeros(0, np.float32)], 0
    for sweep in sweeps:
        if sweep.rhohv is not None:
            rays = sample_of_rays(sweep, _SAMPLE_RAYS)
            rhohv, even = sweep.rhohv[rays, 1:-1], np.abs(np.diff(sweep.phase[rays], axis=1)) < _STEADY_PHASE
            clear = (rhohv > 0) & (sweep.reflectivity is None or sweep.reflectivity[rays, 1:-1] > _CLEAR_DBZ)
            samples.append(rhohv[clear & even[:, 1:] & even[:, :-1]])
            clear_gates += int(clear.sum()) * (sweep.reflectivity is not None)
    if (steady := np.concatenate(samples)).size < max(_FEWEST_STEADY, _LEAST_STEADY * clear_gates):
        return 1.0
    top = float(np.sort(steady)[int(_TOP * steady.size)])
    return 1.0 if _SOUND_TOPS[0] < top < _SOUND_TOPS[1] else top / _USUAL_TOP


def rescaled(sweep: Sweep, rhohv_scale: float) -> Sweep:
    if rhohv_scale == 1 or sweep.rhohv is None:
        return sweep
    detected = sweep.detected | {"rhohv_scale": f"{rhohv_scale:.2f}"}
    return replace(sweep, rhohv=sweep.rhohv / np.float32(rhohv_scale), detected=detected)


def find_period(overrides: Overrides, sweeps: Sequence[Sweep]) -> float:
    """180 if the values fill a span of 180 degrees and no more. A narrower span has no fold, so either serves."""
    if overrides.period:
        return float(overrides.period)
    low = np.fmin.reduce([np.fmin.reduce(sweep.phase, axis=None) for sweep in sweeps])
    high = np.fmax.reduce([np.fmax.reduce(sweep.phase, axis=None) for sweep in sweeps])
    return 180.0 if _HALF_TURN_SPAN[0] < high - low <= _HALF_TURN_SPAN[1] else 360.0


def find_instrument(overrides: Overrides, sweeps: Sequence[Sweep], surveys: Sequence[Survey]) -> Instrument:
    sign = overrides.phase_sign or _sign(np.concatenate(list(map(_change_in_rain, sweeps, surveys))))
    if overrides.offset is None:
        return Instrument(sign, find_offsets(sweeps, surveys, sign))
    return Instrument(sign, [Offset(sign * overrides.offset, np.zeros(len(x.phase), np.float32), 0.0) for x in sweeps])


def _change_in_rain(sweep: Sweep, survey: Survey) -> NDArray:
    """For each ray that has any, the change of phase in degrees, counted as far as the echo is surely rain."""
    blocks = survey.blocks
    known = np.abs(survey.rises) < _LARGEST_RISE * survey.period
    strength = np.fmin((blocks.dbz - _RAIN_DBZ[0]) / (_RAIN_DBZ[1] - _RAIN_DBZ[0]), 1).clip(0)  # 1 without Z
    rays = slice(None) if sweep.elevation is not None and np.ptp(sweep.elevation) > 1 else slice(1)
    low = np.interp(sweep.beam_height_km(sweep.range_km[:: blocks.size], rays), _RAIN_HEIGHTS_KM, (1, _LEAST_SAY))
    say = strength**2 * survey.verdict.company * low.astype(np.float32)
    return zero_unless(known, survey.rises * say).sum(axis=1)[known.any(axis=1)]


def _sign(changes: NDArray) -> int:
    falls = np.count_nonzero(changes < -_TELLING_CHANGE) > _TELLING_RAYS * changes.size
    return -1 if falls and changes.sum() < -_ONE_SIDED * np.abs(changes).sum() else 1
