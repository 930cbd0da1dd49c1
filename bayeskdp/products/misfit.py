"""Checking the answer: where the phase departs from the model's forecast, the intervals are widened and flagged.

Under the right model each gate's surprise, its forecast error over the forecast's spread, is an independent standard
normal number. Over a stretch, both their spread and their sum then have known sizes.
"""

from collections.abc import MutableMapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.quality.blocks import Mask, block_sums, to_gates, zero_unless
from bayeskdp.quality.control import CleanPhase

_REACH = 1  # blocks on either side that form a stretch
_SPREAD_SDS = 4.0  # standard errors by which a stretch's spread must pass that of the forecast
_SUM_SDS = 2.5  # the same for its sum; the model's own noise does so in one stretch of a hundred
_FLAGGED_FROM = 1.5  # factor on the intervals
_LOW_START = 0.1  # degrees; less is inside any interval
_WIDEST = 30.0
_TELLING_SHARE = 0.02  # of a scan's gates; some clutter misfits in any
_FEWEST_GATES = 500
_AGREEING = (0.6, 1.45)  # the usual surprise of a scan; from day to day, real radars give 0.8 to 1.3


class Misfit(NamedTuple):
    flagged: Mask  # (rays, gates)
    gates: int  # with an estimate
    usual_surprise: float  # a robust standard deviation; NaN with too few gates


def widen_misfits(fields: MutableMapping[str, NDArray], surprise: Field, clean: CleanPhase) -> Misfit:
    """Widen the intervals of Kdp and Φdp in place. ``surprise`` is (rays, gates)."""
    size, gates = clean.blocks.size, surprise.shape[1]
    known = clean.used & np.isfinite(surprise)
    surprise = zero_unless(known, surprise)
    count, total, squares = (_over_stretch(block_sums(x, size)) for x in (known, surprise, surprise**2))
    spread = squares / np.maximum(count, 1)
    usual = float(np.sqrt(np.median(spread[count > size]))) if known.sum() >= _FEWEST_GATES else np.nan
    count = np.maximum(count, 1)
    variance = np.maximum(spread / (1 + _SPREAD_SDS * np.sqrt(2 / count)), total**2 / (count * _SUM_SDS**2))
    # The smoother carries a misfit to the blocks beside it. A scan that is noisier throughout is so everywhere.
    variance = np.maximum(variance, np.maximum(np.roll(variance, 1, axis=1), np.roll(variance, -1, axis=1)) / 2)
    factor = np.sqrt(variance.clip(1, _WIDEST**2))
    least = np.float32(usual if usual > _AGREEING[1] else 1)

    at = np.flatnonzero(to_gates((factor > 1) | (least > 1), size, gates) & clean.echo)
    ray, gate = np.divmod(at, gates)
    wider = np.maximum(factor[ray, gate // size], least)
    for name in ("KDP", "PHIDP"):
        centre = fields[f"{name}_EST"].take(at)
        fields[f"{name}_SD"].put(at, wider * fields[f"{name}_SD"].take(at))
        for edge in (fields[f"{name}_LOWER"], fields[f"{name}_UPPER"]):
            old = edge.take(at)
            new = centre + wider * (old - centre)
            edge.put(at, np.where(old >= 0, np.maximum(new, 0), new) if name == "KDP" else new)
    _allow_for_low_starts(fields, clean)
    flagged = np.zeros(surprise.shape, bool)
    flagged.put(at, factor[ray, gate // size] > _FLAGGED_FROM * least)
    return Misfit(flagged, int(np.count_nonzero(clean.echo)), usual)


def _allow_for_low_starts(fields: MutableMapping[str, NDArray], clean: CleanPhase) -> None:
    """Φdp cannot be negative where a ray enters echo. If it is, that ray's offset is off by about as much."""
    start = fields["PHIDP_EST"][np.arange(len(clean.echo)), clean.echo.argmax(axis=1)]
    rays = np.flatnonzero(start < -_LOW_START)
    fields["PHIDP_UPPER"][rays] -= start[rays, None]
    fields["PHIDP_SD"][rays] = np.sqrt(fields["PHIDP_SD"][rays] ** 2 + start[rays, None] ** 2 / 2)


def _over_stretch(sums: Field) -> Field:
    padded = np.pad(sums, ((0, 0), (_REACH, _REACH)))
    return np.sum([padded[:, shift : shift + sums.shape[1]] for shift in range(2 * _REACH + 1)], axis=0)


class MisfitCount(NamedTuple):
    """What the warnings need of one sweep."""

    flagged: int
    gates: int
    usual_surprise: float


def count_of(misfit: Misfit) -> MisfitCount:
    return MisfitCount(int(np.count_nonzero(misfit.flagged)), misfit.gates, misfit.usual_surprise)


def misfit_notes(sweeps: list[MisfitCount]) -> list[str]:
    """One warning of each kind for a whole scan."""
    notes, gates = [], sum(x.gates for x in sweeps)
    if (share := sum(x.flagged for x in sweeps) / max(gates, 1)) > _TELLING_SHARE:
        notes.append(
            f"the phase does not fit the model at {share:.0%} of the scan's gates: their bands are widened, and "
            "KDP_FLAG marks them as misfit"
        )
    if judged := [x for x in sweeps if np.isfinite(x.usual_surprise)]:
        usual = float(np.average([x.usual_surprise for x in judged], weights=[x.gates for x in judged]))
        if not _AGREEING[0] <= usual <= _AGREEING[1]:
            effect = "the bands are widened to match" if usual > 1 else "the bands are wider than they need be"
            notes.append(
                f"this scan disagrees with its parameters (radar.json, if one was given): its phase is {usual:.1f} "
                f"times as noisy as they forecast, so {effect}; fit again on scans of this radar and pulse setting"
            )
    return notes
