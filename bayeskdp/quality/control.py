"""Quality control: from measured phase to unfolded phase at the gates that saw weather.

It works from the phase and RHOHV. Reflectivity only tells an instrument's ramp from rain, and says which holes in
the phase lie inside echo. For the guided model, Z and Zdr also tell the offset from the δ of rain on the radar.
"""

import enum
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality import instrument
from bayeskdp.quality.blocks import Blocks, Mask, has_neighbour, interpolate_to_gates, summarise, to_gates, wrap
from bayeskdp.quality.tracking import Track, follow

_OUTLIER = 30.0  # degrees from the track: beyond any backscatter phase plus noise; milder ones are the model's job
_WIDEST_HOLE_KM = 3.0  # inside echo, over which Kdp is still estimated


FLAG_TYPE = np.uint8


class Flag(enum.IntFlag):
    """The bits of ``KDP_FLAG``. Zero means that the gate's phase was used."""

    NO_PHASE = 1
    LOW_RHOHV = 2
    NOT_WEATHER = 4
    INSTRUMENT_RAMP = 8
    NO_ESTIMATE = 16


@dataclass(frozen=True)
class CleanPhase:
    """A sweep's phase after quality control. Arrays are (rays, gates)."""

    phase: Field  # degrees, unfolded, rising, offset removed; NaN where not used
    used: Mask
    echo: Mask  # where an estimate is given: the used gates, and short holes among them
    flags: NDArray[np.uint8]
    rough: Field  # a first guess at Φdp, everywhere
    blocks: Blocks
    track: Track
    period: float
    sign: int
    sign_evident: bool  # false where the phase changes too little to show it
    offset: float  # degrees of the measured phase
    offset_error: float  # degrees
    ramp_km: float  # range out to which an instrument's ramp was removed; 0 for none


def clean_phase(sweep: Sweep, overrides: Overrides, *, entry_delta: bool = False) -> CleanPhase:
    """With ``entry_delta``, the δ that Z and Zdr imply where the rays begin is not taken for the offset."""
    period = float(overrides.period or instrument.find_period(sweep.phase))
    blocks = summarise(sweep, period)
    gates, size = sweep.range_km.size, blocks.size

    phase, in_ramp, ramp_km = sweep.phase, np.zeros(blocks.mean.shape[1], bool), 0.0
    if ramp := instrument.find_ramp(sweep, blocks, period):
        phase, in_ramp = phase - interpolate_to_gates(ramp.phase[None], size, gates), ramp.steep
        blocks = blocks._replace(
            mean=blocks.mean - ramp.phase, coherent=blocks.coherent & ~in_ramp, weather=blocks.weather & ~in_ramp
        )
        ramp_km = float(sweep.range_km[0] + blocks.km * np.flatnonzero(in_ramp | (ramp.phase != 0))[-1] + blocks.km)
    evident_sign = overrides.phase_sign or instrument.find_sign(blocks, period)
    sign = evident_sign or 1
    blocks = blocks._replace(mean=sign * blocks.mean)
    if overrides.offset is None:
        entry = instrument.find_entry(blocks, period, sweep if entry_delta else None)
    else:
        entry = instrument.Entry(sign * overrides.offset, 0.0, 0.0)
    # δ is added afterwards, so that every model gets the same gates and their fits can be compared.
    track = follow(blocks._replace(mean=blocks.mean - entry.phase), period, float(sweep.range_km[0]))
    track, offset = track._replace(level=track.level + entry.delta), entry.phase - entry.delta

    rough = interpolate_to_gates(track.level, size, gates)
    with np.errstate(invalid="ignore"):
        deviation = wrap((phase if sign == 1 else -phase) - offset - rough, period)
    in_ramp = in_ramp | track.ramp
    near_weather = to_gates((track.accepted | has_neighbour(track.accepted & blocks.weather)) & ~in_ramp, size, gates)
    used = blocks.candidate & near_weather & (np.abs(deviation) < _OUTLIER)
    used &= has_neighbour(used)

    echo = _close_holes(used, round(_WIDEST_HOLE_KM / sweep.gate_km))
    if sweep.reflectivity is not None:
        echo &= used | np.isfinite(sweep.reflectivity)
    flags = _flags(np.isfinite(sweep.phase), blocks.candidate, to_gates(in_ramp, size, gates), used, echo)
    phase = np.where(used, rough + deviation, np.float32(np.nan))
    offset = _as_measured(sign * offset, sweep.phase, period)
    return CleanPhase(
        phase, used, echo, flags, rough, blocks, track, period, sign, bool(evident_sign), offset, entry.error, ramp_km
    )


def _close_holes(used: Mask, widest: int) -> Mask:
    """Morphological closing along the rays, with windows built by doubling."""

    def any_in_window(mask: Mask) -> Mask:
        width = 1
        while width <= widest:
            shift = min(width, widest + 1 - width)
            mask, width = mask[:, shift:] | mask[:, :-shift], width + shift
        return mask

    return ~any_in_window(~any_in_window(np.pad(used, ((0, 0), (widest, widest)))))


def _flags(present: Mask, candidate: Mask, in_ramp: Mask, used: Mask, echo: Mask) -> NDArray[np.uint8]:
    causes = {
        Flag.NO_PHASE: ~present,
        Flag.LOW_RHOHV: present & ~candidate,
        Flag.NOT_WEATHER: candidate & ~(used | in_ramp),
        Flag.INSTRUMENT_RAMP: candidate & in_ramp,
        Flag.NO_ESTIMATE: ~echo,
    }
    flags = np.zeros(used.shape, np.uint8)
    for flag, mask in causes.items():
        flags += mask.view(np.uint8) * np.uint8(flag)
    return flags


def _as_measured(offset: float, phase: Field, period: float) -> float:
    """The offset in the interval that the file's own values occupy."""
    lowest = np.nan_to_num(np.fmin.reduce(phase[:: max(len(phase) // 16, 1)], axis=None))
    return float(wrap(np.asarray(offset), period, 0.0 if lowest < -5 else period / 2))
