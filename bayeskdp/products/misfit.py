"""Checking the answer: one factor, measured on each stretch of ray, by which the phase departs from the model.

Under the right model each gate's surprise, its forecast error over the forecast's spread, is an independent standard
normal number. Over a stretch, both their spread and their sum then have known sizes. Where either is larger, the
intervals and the draws of Kdp and Φdp are widened by that factor.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.covariates.windows import along_rays
from bayeskdp.quality.blocks import block_sums, to_gates, zero_unless
from bayeskdp.quality.control import CleanPhase

FLAGGED_FROM = 1.5  # factor, from which KDP_FLAG marks a gate
_STRETCH = (1.0, 1.0, 1.0)  # the blocks that are judged together
_SPREAD_SDS = 4.0  # standard errors by which a stretch's spread must pass that of the forecast
_SUM_SDS = 2.5  # the same for its sum; the model's own noise does so in one stretch of a hundred
_WIDEST = 30.0
_TELLING_SHARE = 0.02  # of a scan's gates; some clutter misfits in any
_FEWEST_GATES = 500
_AGREEING = (0.6, 1.45)  # the usual surprise of a scan; from day to day, real radars give 0.8 to 1.3


class MisfitCount(NamedTuple):
    """What the warnings need of one sweep."""

    flagged: int
    gates: int  # with an estimate
    usual_surprise: float  # a robust standard deviation; NaN with too few gates


class Misfit(NamedTuple):
    at: NDArray[np.intp]  # flat indices of the gates with a factor above 1
    factor: Field  # at each of those
    tally: MisfitCount

    def widen(self, values: Field, centre: Field, keep_positive: bool = False) -> None:
        """Move ``values`` away from ``centre`` in place. Misfit does not make negative Kdp possible in rain."""
        old, middle = values.take(self.at), centre.take(self.at)
        new = middle + self.factor * (old - middle)
        values.put(self.at, np.where(old >= 0, np.maximum(new, 0), new) if keep_positive else new)


def measure_misfit(surprise: Field, clean: CleanPhase) -> Misfit:
    """``surprise`` is (rays, gates)."""
    size, known = clean.blocks.size, clean.used & np.isfinite(surprise)
    surprise = zero_unless(known, surprise)
    count, total, squares = (along_rays(block_sums(x, size), _STRETCH) for x in (known, surprise, surprise**2))
    enough = np.count_nonzero(known) >= _FEWEST_GATES and (count > size).any()
    count = np.maximum(count, 1)
    spread = squares / count
    usual = float(np.sqrt(np.median(spread[count > size]))) if enough else np.nan
    variance = np.maximum(spread / (1 + _SPREAD_SDS * np.sqrt(2 / count)), total**2 / (count * _SUM_SDS**2))
    # The smoother carries a misfit to the blocks beside it. A scan that is noisier throughout is so everywhere.
    variance = np.maximum(variance, along_rays(variance, (0.5, 0.0, 0.5)))
    factor = np.sqrt(variance).clip(usual if usual > _AGREEING[1] else 1, _WIDEST)

    at = np.flatnonzero(to_gates(factor > 1, size, surprise.shape[1]) & clean.echo)
    ray, gate = np.divmod(at, surprise.shape[1])
    factor = factor[ray, gate // size]
    flagged = int(np.count_nonzero(factor > FLAGGED_FROM))
    return Misfit(at, factor, MisfitCount(flagged, int(np.count_nonzero(clean.echo)), usual))


def misfit_notes(sweeps: list[MisfitCount]) -> list[str]:
    """One warning for a whole scan."""
    judged = [x for x in sweeps if np.isfinite(x.usual_surprise)]
    usual = float(np.average([x.usual_surprise for x in judged], weights=[x.gates for x in judged])) if judged else 1
    if not _AGREEING[0] <= usual <= _AGREEING[1]:
        effect = "the intervals are widened to match" if usual > 1 else "the intervals are wider than they need be"
        return [
            f"this scan disagrees with its parameters (radar.json, if one was given): its phase is {usual:.1f} "
            f"times as noisy as they forecast, so {effect}; fit again on scans of this radar and pulse setting"
        ]
    if (share := sum(x.flagged for x in sweeps) / max(sum(x.gates for x in sweeps), 1)) > _TELLING_SHARE:
        return [
            f"the phase does not fit the model at {share:.0%} of the scan's gates: their intervals are widened by "
            "KDP_MISFIT, and KDP_FLAG marks them as misfit"
        ]
    return []
