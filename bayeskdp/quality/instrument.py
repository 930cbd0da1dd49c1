"""What holds for a whole volume: the phase's period and sign, and the offset that its sweeps share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Sweep
from bayeskdp.quality.blocks import rises
from bayeskdp.quality.offset import Entries, SharedOffset, find_entries, shared_offset
from bayeskdp.quality.survey import Survey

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
    offset: SharedOffset | None  # of the phase times the sign
    entries: list[Entries]  # for each sweep


def find_period(overrides: Overrides, sweeps: Sequence[Sweep]) -> float:
    """180 if the values fill a span of 180 degrees and no more. A narrower span has no fold, so either serves."""
    if overrides.period:
        return float(overrides.period)
    low = np.fmin.reduce([np.fmin.reduce(sweep.phase, axis=None) for sweep in sweeps])
    high = np.fmax.reduce([np.fmax.reduce(sweep.phase, axis=None) for sweep in sweeps])
    return 180.0 if _HALF_TURN_SPAN[0] < high - low <= _HALF_TURN_SPAN[1] else 360.0


def find_instrument(overrides: Overrides, sweeps: Sequence[Sweep], surveys: Sequence[Survey]) -> Instrument:
    sign = overrides.phase_sign or _sign(np.concatenate(list(map(_change_in_rain, sweeps, surveys))))
    entries = [find_entries(sweep, survey, sign) for sweep, survey in zip(sweeps, surveys, strict=True)]
    return Instrument(sign, shared_offset(entries, surveys[0].period), entries)


def _change_in_rain(sweep: Sweep, survey: Survey) -> NDArray:
    """For each ray that has any, the change of phase in degrees, counted as far as the echo is surely rain."""
    blocks = survey.blocks
    steps = rises(blocks, survey.period)
    known = np.abs(steps) < _LARGEST_RISE * survey.period
    strength = np.nan_to_num(
        (np.fmax(blocks.dbz[:, 1:], blocks.dbz[:, :-1]) - _RAIN_DBZ[0]) / np.diff(_RAIN_DBZ), nan=1
    )
    rays = slice(None) if sweep.elevation is not None and np.ptp(sweep.elevation) > 1 else slice(1)
    height = sweep.beam_height_km(sweep.range_km[:: blocks.size][1:], rays)
    say = strength.clip(0, 1) ** 2 * np.interp(height, _RAIN_HEIGHTS_KM, (1, _LEAST_SAY))
    return np.where(known, steps * say * survey.verdict.company[:, 1:], 0).sum(axis=1)[known.any(axis=1)]


def _sign(changes: NDArray) -> int:
    if changes.size == 0:
        return 1
    falls = np.quantile(changes, _TELLING_RAYS) < -_TELLING_CHANGE
    return -1 if falls and changes.sum() < -_ONE_SIDED * np.abs(changes).sum() else 1
