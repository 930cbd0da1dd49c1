"""Quality control: from measured phase to unfolded phase at the gates that saw weather.

Z and Zdr only veto: they rule out echo that is alive, or a change of phase that the echo cannot have made. For a
model that reads them anyway, they also tell the offset from the δ of rain on the radar.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import band_of
from bayeskdp.quality import smoothed
from bayeskdp.quality.blocks import Blocks, Mask, has_neighbour, interpolate_to_gates, to_gates, wrap
from bayeskdp.quality.flags import FLAG_TYPE, Flag
from bayeskdp.quality.instrument import Instrument, find_instrument, find_period
from bayeskdp.quality.offset import Offset, sweep_offset
from bayeskdp.quality.survey import Survey, survey_sweep
from bayeskdp.quality.tracking import Track, follow

_OUTLIER = 30.0  # degrees from the track: beyond any backscatter phase plus noise; milder ones are the model's job
_WIDEST_HOLE_KM = 3.0  # inside echo, over which Kdp is still estimated
_CORE_DBZ = 40.0  # the edge of a core matters most, so the estimate reaches as far into one without a phase
_SAMPLE_RAYS = 16
_SIGNED_FROM = -5.0  # degrees; a file with lower values keeps its phase about zero, and not from zero up


@dataclass(frozen=True)
class CleanPhase:
    """A sweep's phase after quality control. Arrays are (rays, gates)."""

    phase: Field  # degrees, unfolded, rising, offset removed; NaN where not used
    used: Mask
    echo: Mask  # where an estimate is given: the used gates, and short holes among them
    flags: NDArray[np.uint16]
    rough: Field  # a first guess at Φdp, everywhere
    blocks: Blocks
    track: Track
    period: float
    sign: int
    offset: float  # degrees of the measured phase
    offset_by_ray: Field  # (rays,) degrees of the rising phase that each ray's offset has on top
    offset_error: float  # degrees, for any one ray
    ramp_km: float  # range out to which an instrument's ramp was removed; 0 for none
    steps_km: tuple[float, ...]  # ranges at which a step of the instrument's was removed
    smoothed: bool  # by the radar's processor


def clean_phase(sweep: Sweep, overrides: Overrides, *, entry_delta: bool = False) -> CleanPhase:
    """`clean_in_volume` for a sweep on its own."""
    survey = survey_sweep(sweep, find_period(overrides, [sweep]))
    return clean_in_volume(overrides, entry_delta, 0, sweep, survey, find_instrument(overrides, [sweep], [survey]))


def clean_in_volume(
    overrides: Overrides, entry_delta: bool, number: int, sweep: Sweep, survey: Survey, instrument: Instrument
) -> CleanPhase:
    """``number`` is the sweep's place in ``instrument.entries``.

    With ``entry_delta``, the δ that Z and Zdr imply where the rays begin is not taken for the offset.
    """
    period, sign, size, gates = survey.period, instrument.sign, survey.blocks.size, sweep.range_km.size
    if overrides.offset is None:
        offset = sweep_offset(instrument.entries[number], instrument.offset, sweep.neighbours, period, entry_delta)
    else:
        offset = Offset(sign * overrides.offset, np.zeros(len(sweep.phase), np.float32), 0.0, 0.0)
    entry = (offset.phase + offset.by_ray)[:, None]
    blocks = survey.blocks._replace(mean=sign * survey.blocks.mean - entry)
    track = follow(
        blocks, survey.verdict.company, sweep.neighbours, band_of(sweep.band), period, float(sweep.range_km[0])
    )
    # δ is added afterwards, so that every model gets the same gates and their fits can be compared.
    track = track._replace(level=track.level + offset.delta)

    rough = interpolate_to_gates(track.level, size, gates)
    with np.errstate(invalid="ignore"):
        deviation = wrap((survey.phase if sign == 1 else -survey.phase) - (entry - offset.delta) - rough, period)
    reasons = _reasons(survey, track)
    near_weather = (track.accepted | has_neighbour(track.accepted & blocks.weather)) & (reasons == 0)
    by_gate = survey.injected * FLAG_TYPE(Flag.NOT_WEATHER | Flag.INTERFERENCE)
    by_gate |= survey.steps.unusable * FLAG_TYPE(Flag.INSTRUMENT_RAMP)
    used = blocks.candidate & to_gates(near_weather, size, gates) & (np.abs(deviation) < _OUTLIER) & (by_gate == 0)
    used &= has_neighbour(used) | (size == 1)

    echo = _close_holes(used, round(_WIDEST_HOLE_KM / sweep.gate_km))
    if survey.interference.any():
        echo &= ~to_gates(survey.interference, size, gates)
    if sweep.reflectivity is not None:
        echo &= used | np.isfinite(sweep.reflectivity)
        if (lost := (sweep.reflectivity > _CORE_DBZ) & ~echo).any():
            rays, reach = np.flatnonzero(lost.any(axis=1)), math.ceil(_WIDEST_HOLE_KM / sweep.gate_km)
            echo[rays] |= lost[rays] & _any_in_window(np.pad(used[rays], ((0, 0), (reach, reach))), 2 * reach)
    flags = _flags(np.isfinite(sweep.phase), blocks.candidate, to_gates(reasons, size, gates) | by_gate, used, echo)
    if sweep.unmeasured is not None:
        flags |= sweep.unmeasured * FLAG_TYPE(Flag.NOT_MEASURED)
    if track.unexplained.any():
        flags |= to_gates(track.unexplained * FLAG_TYPE(Flag.UNEXPLAINED_STEP), size, gates)
    if is_smoothed := smoothed.is_smoothed(sweep, used, period):
        blocks = blocks._replace(spread=np.maximum(blocks.spread, smoothed.RAW_NOISE))
    return CleanPhase(
        phase=np.where(used, rough + deviation, np.float32(np.nan)),
        used=used,
        echo=echo,
        flags=flags,
        rough=rough,
        blocks=blocks,
        track=track,
        period=period,
        sign=sign,
        offset=_as_measured(sign * (offset.phase - offset.delta), sweep.phase, period),
        offset_by_ray=offset.by_ray,
        offset_error=float(np.hypot(offset.error, survey.steps.error)),
        ramp_km=survey.ramp_km,
        steps_km=survey.steps.at_km,
        smoothed=is_smoothed,
    )


def _reasons(survey: Survey, track: Track) -> NDArray[np.uint16]:
    """The flags of the blocks that are ruled out as a whole."""
    reasons = np.zeros(track.accepted.shape, FLAG_TYPE)
    for flag, mask in (
        (Flag.NOT_WEATHER | Flag.FOREIGN_PHASE, track.foreign),
        (Flag.NOT_WEATHER | Flag.BIOLOGICAL, survey.verdict.living),
        (Flag.NOT_WEATHER | Flag.INTERFERENCE, survey.interference),
        (Flag.INSTRUMENT_RAMP, survey.in_ramp | track.ramp),
    ):
        reasons[mask] = flag
    return reasons


def _any_in_window(mask: Mask, widest: int) -> Mask:
    """For each run of ``widest + 1`` gates, built by doubling. The result is shorter by ``widest``."""
    width = 1
    while width <= widest:
        shift = min(width, widest + 1 - width)
        mask, width = mask[:, shift:] | mask[:, :-shift], width + shift
    return mask


def _close_holes(used: Mask, widest: int) -> Mask:
    """Morphological closing along the rays."""
    return ~_any_in_window(~_any_in_window(np.pad(used, ((0, 0), (widest, widest))), widest), widest)


def _flags(present: Mask, candidate: Mask, reasons: NDArray[np.uint16], used: Mask, echo: Mask) -> NDArray[np.uint16]:
    flags = reasons * candidate
    causes = {
        Flag.NO_PHASE: ~present,
        Flag.LOW_RHOHV: present & ~candidate,
        Flag.NOT_WEATHER: candidate & ~used & (reasons == 0),
        Flag.NO_ESTIMATE: ~echo,
    }
    low_bits = np.zeros(used.shape, np.uint8)
    for flag, mask in causes.items():
        low_bits += mask.view(np.uint8) * np.uint8(flag)
    return flags | low_bits


def _as_measured(offset: float, phase: Field, period: float) -> float:
    """The offset in the interval that the file's own values occupy."""
    lowest = np.nan_to_num(np.fmin.reduce(phase[:: max(len(phase) // _SAMPLE_RAYS, 1)], axis=None))
    return float(wrap(np.asarray(offset), period, 0.0 if lowest < _SIGNED_FROM else period / 2))
