"""Quality control: from measured phase to unfolded phase at the gates that saw weather.

Z and Zdr only veto: they rule out echo that is alive, or a change of phase that the echo cannot have made. Nothing
here estimates their biases or corrects them.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import band_of
from bayeskdp.quality import smoothed
from bayeskdp.quality.blocks import (
    Blocks,
    Mask,
    any_in_window,
    has_neighbour,
    interpolate_to_gates,
    sample_of_rays,
    to_gates,
    wrap,
)
from bayeskdp.quality.flags import FLAG_TYPE, Flag
from bayeskdp.quality.instrument import Instrument, find_instrument, find_period
from bayeskdp.quality.survey import Survey, survey_sweep
from bayeskdp.quality.tracking import Track, follow
from bayeskdp.quality.weather import CORE_DBZ

_OUTLIER = 30.0  # degrees from the track: beyond any backscatter phase plus noise; milder ones are the model's job
_WIDEST_HOLE_KM = 3.0  # inside echo, over which Kdp is still estimated
_HIDING_DBZ = 20.0  # about 0.5 mm/h: weaker echo that is rejected hides no rain to speak of
_SAMPLE_RAYS = 16
_SIGNED_FROM = -5.0  # degrees; a file with lower values keeps its phase about zero, and not from zero up


@dataclass(frozen=True)
class CleanPhase:
    """A sweep's phase after quality control. Arrays are (rays, gates)."""

    phase: Field  # degrees, unfolded, rising, offset removed; NaN where not used
    used: Mask
    echo: Mask  # where an estimate is given: the used gates, and short holes among them
    flags: NDArray[np.uint16]
    blocks: Blocks
    track: Track
    period: float
    sign: int
    offset: float  # degrees of the measured phase
    offset_by_ray: Field  # (rays,) degrees of the rising phase that each ray's offset has on top
    offset_error: float  # degrees, for any one ray
    entry_delta: float | None  # as `Offset.delta`
    ramp_km: float  # range out to which an instrument's ramp was removed; 0 for none
    steps_km: tuple[float, ...]  # ranges at which a step of the instrument's was removed
    smoothed: bool  # by the radar's processor

    @functools.cached_property
    def rough(self) -> Field:
        """A first guess at Φdp, at every gate."""
        return interpolate_to_gates(self.track.level, self.blocks.size, self.phase.shape[1])


def clean_phase(sweep: Sweep, overrides: Overrides) -> CleanPhase:
    """`clean_in_volume` for a sweep on its own."""
    survey = survey_sweep(sweep, find_period(overrides, [sweep]))
    return clean_in_volume(0, sweep, survey, find_instrument(overrides, [sweep], [survey]))


def clean_in_volume(number: int, sweep: Sweep, survey: Survey, instrument: Instrument) -> CleanPhase:
    """``number`` is the sweep's place in ``instrument.offsets``."""
    period, sign, size, gates = survey.period, instrument.sign, survey.blocks.size, sweep.range_km.size
    offset = instrument.offsets[number]
    entry = (offset.phase + offset.by_ray)[:, None]
    blocks = survey.blocks._replace(mean=sign * survey.blocks.mean - entry)
    track = follow(blocks, survey, band_of(sweep.band))

    phase, near_track = _unfolded(survey, sign, entry, track.level)
    reasons = _reasons(survey, track)
    near_weather = (track.accepted | has_neighbour(track.accepted & blocks.weather)) & (reasons == 0)
    used = blocks.candidate & to_gates(near_weather, size, gates) & near_track
    if size > 1:
        used &= has_neighbour(used)  # a lone gate near the track is more often noise than weather
    np.copyto(phase, np.nan, where=~used)

    reasons = to_gates(reasons, size, gates)
    echo = _estimated(sweep, survey, used) & ~to_gates(survey.interference | survey.clutter, size, gates)
    if is_smoothed := smoothed.is_smoothed(sweep, used, period):
        blocks = blocks._replace(spread=np.maximum(blocks.spread, smoothed.RAW_NOISE))
    return CleanPhase(
        phase=phase,
        used=used,
        echo=echo,
        flags=_flags(sweep, survey, track, reasons, used, echo),
        blocks=blocks,
        track=track,
        period=period,
        sign=sign,
        offset=_as_measured(sign * offset.phase, sweep, period),
        offset_by_ray=offset.by_ray,
        offset_error=float(np.hypot(offset.error, survey.steps.error)) if used.any() else 0.0,
        entry_delta=offset.delta,
        ramp_km=survey.ramp_km,
        steps_km=survey.steps.at_km,
        smoothed=is_smoothed,
    )


def _unfolded(survey: Survey, sign: int, entry: Field, level: Field) -> tuple[Field, Mask]:
    """Each gate's phase in the turn that is nearest to the track, and whether it lies near the track."""
    measured, period = survey.phase if sign == 1 else -survey.phase, survey.period
    # These arrays are changed in place, since fresh memory costs more than the sums.
    turns = interpolate_to_gates(level + entry, survey.blocks.size, measured.shape[1])
    turns -= measured
    turns *= 1 / period
    phase = np.rint(turns)
    turns -= phase
    phase *= period
    phase += measured
    phase -= entry
    return phase, np.abs(turns, out=turns) < _OUTLIER / period


def _reasons(survey: Survey, track: Track) -> NDArray[np.uint8]:
    """The flags of the blocks that are ruled out as a whole."""
    reasons = np.zeros(track.accepted.shape, np.uint8)
    for flag, mask in (
        (Flag.NOT_WEATHER | Flag.FOREIGN_PHASE, track.foreign),
        (Flag.NOT_WEATHER | Flag.BIOLOGICAL, survey.verdict.living),
        (Flag.NOT_WEATHER | Flag.INTERFERENCE, survey.interference),
        (Flag.INSTRUMENT_RAMP, track.ramp),
    ):
        reasons[mask] = flag
    return reasons


def _estimated(sweep: Sweep, survey: Survey, used: Mask) -> Mask:
    """The used gates, the short holes among them that hold echo, and the gates of a core that lie as near to them."""
    widest = math.ceil(_WIDEST_HOLE_KM / sweep.gate_km)
    ahead = any_in_window(np.pad(used, ((0, 0), (widest, widest))), widest + 1)
    echo = ~any_in_window(~ahead, widest + 1)
    if sweep.reflectivity is not None:
        echo &= survey.possible | np.isfinite(sweep.reflectivity)
        echo |= (sweep.reflectivity > CORE_DBZ) & (ahead[:, :-widest] | ahead[:, widest:])
    return echo


def _flags(
    sweep: Sweep, survey: Survey, track: Track, reasons: NDArray[np.uint8], used: Mask, echo: Mask
) -> NDArray[np.uint16]:
    size, present, possible = survey.blocks.size, np.isfinite(sweep.phase), survey.possible
    by_gate = survey.injected * np.uint8(Flag.NOT_WEATHER | Flag.INTERFERENCE)
    by_gate |= survey.steps.unusable * np.uint8(Flag.INSTRUMENT_RAMP)
    low_bits = (reasons | by_gate) * possible.view(np.uint8)
    for flag, mask in (
        (Flag.NOT_WEATHER, possible & ~used & (low_bits == 0)),
        (Flag.NO_PHASE, ~present),
        (Flag.LOW_RHOHV, present & ~possible),
        (Flag.NO_ESTIMATE, ~echo),
    ):
        low_bits |= mask.view(np.uint8) * np.uint8(flag)

    # Rain may lie under rejected echo that is strong enough, and under the clutter that the radar filtered out of Z.
    hiding = np.zeros_like(used) if sweep.rhohv is None else survey.filtered & has_neighbour(survey.filtered)
    if sweep.reflectivity is not None:
        hiding |= (sweep.reflectivity > _HIDING_DBZ) & (reasons & np.uint8(Flag.BIOLOGICAL) == 0)
    hiding &= ~echo
    if sweep.unmeasured is not None:
        hiding |= sweep.unmeasured
    flags = low_bits.astype(FLAG_TYPE)
    np.bitwise_or(flags, FLAG_TYPE(Flag.NOT_MEASURED), out=flags, where=hiding)
    rays = track.unexplained.any(axis=1)
    flags[rays] |= to_gates(track.unexplained[rays], size, flags.shape[1]) * FLAG_TYPE(Flag.UNEXPLAINED_STEP)
    return flags


def _as_measured(offset: float, sweep: Sweep, period: float) -> float:
    """The offset in the interval that the file's own values occupy."""
    lowest = np.nan_to_num(np.fmin.reduce(sweep.phase[sample_of_rays(sweep, _SAMPLE_RAYS)], axis=None))
    return float(wrap(np.asarray(offset), period, 0.0 if lowest < _SIGNED_FROM else period / 2))
