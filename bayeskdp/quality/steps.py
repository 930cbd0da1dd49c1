"""Steps of phase at one range that all rays share, as at a change from the short pulse to the long one."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.blocks import Mask, median_of_known, sample_of_rays, wrap, zero_unless

# Chosen on simulated defects, such that none of the real scans that we have shows a step.
_SAMPLE_RAYS = 144
_FEWEST_RAYS = 20  # with weather at that range
_LOWEST_RHOHV = 0.9
_TREND_GATES = 9  # over which the slope that weather gives is taken as even
_LEAST_STEP = 1.2  # degrees; less is lost in the δ of rain
_SIGNIFICANCE = 4.0  # standard errors
_SIDE_KM, _SIDE_GATES = 1.5, 6  # the longer is read on either side, to see that the step lasts
_FIRST_GATES, _LEAST_JUNK = 3, 4.0  # a step of so many degrees after so few gates is junk from the transmitted pulse
_OUTLIER = 45.0  # degrees; a larger rise counts as this, so that a few gates of clutter hide no step
_LASTING = (0.6, 4.0)  # the lasting step over the sharpest part of it
_SHAPE_ERROR = 0.15  # degrees, besides noise, since the phase around a step is no straight line


class Steps(NamedTuple):
    phase: Field  # (gates,) degrees to subtract, zero beyond the last step
    unusable: NDArray[np.bool_]  # (gates,) on a step
    at_km: tuple[float, ...]
    error: float  # degrees


def find_steps(sweep: Sweep, candidate: Mask, period: float) -> Steps:
    """A step is sharp in the rays' mean rise from gate to gate, and lasts in a fit to the gates on either side."""
    gates, rays = sweep.range_km.size, sample_of_rays(sweep, _SAMPLE_RAYS)
    found = Steps(np.zeros(gates, np.float32), np.zeros(gates, bool), (), 0.0)
    good = candidate if sweep.rhohv is None else candidate & ~(sweep.rhohv < _LOWEST_RHOHV)
    paired = good[rays, 1:] & good[rays, :-1]
    if (count := paired.sum(axis=0, dtype=np.uint8)).max() < _FEWEST_RAYS:
        return found
    rises = wrap(zero_unless(paired, np.diff(sweep.phase[rays], axis=1)), period).clip(-_OUTLIER, _OUTLIER)
    count = np.where(count < _FEWEST_RAYS, np.nan, count)
    rise = rises.sum(axis=0) / count
    error = np.sqrt(np.maximum(np.einsum("ij,ij->j", rises, rises) / count - rise**2, 0) / count)
    around = sliding_window_view(np.pad(rise, _TREND_GATES // 2, constant_values=np.nan), _TREND_GATES)
    excess = rise - median_of_known(around)[0]
    sharp = np.flatnonzero(np.abs(excess) > np.maximum(_LEAST_STEP, _SIGNIFICANCE * error))
    side = max(round(_SIDE_KM / sweep.gate_km), _SIDE_GATES)

    for gate in sharp[np.argsort(-np.abs(excess[sharp]))]:
        if found.unusable[max(gate - side, 0) : gate + side].any():
            continue
        if gate < np.argmax(count > 0) + _FIRST_GATES:
            found.unusable[: gate + 1] |= abs(excess[gate]) > _LEAST_JUNK
            continue
        size, size_error = _lasting_step(sweep.phase, good, gate, side, period)
        if _LASTING[0] < size / excess[gate] < _LASTING[1] and abs(size) > _SIGNIFICANCE * size_error:
            found.phase[: gate + 1] -= size
            found.unusable[gate : gate + 2] = True
            at_km = (*found.at_km, float(sweep.range_km[gate]) + sweep.gate_km / 2)
            found = found._replace(at_km=at_km, error=float(np.hypot(found.error, size_error)))
    return found


def _lasting_step(phase: Field, good: Mask, gate: int, side: int, period: float) -> tuple[float, float]:
    """The size and error of a step after ``gate``, from a straight line with a step that is fitted to each ray."""
    at = np.r_[max(gate - side, 0) : gate, gate + 2 : min(gate + 2 + side, phase.shape[1])]
    known = good[:, at] & good[:, gate, None]
    rays = np.minimum(known[:, at < gate].sum(axis=1), known[:, at > gate].sum(axis=1)) >= _SIDE_GATES * 2 / 3
    if rays.sum() < _FEWEST_RAYS:
        return 0.0, 0.0
    known = known[rays]
    values = zero_unless(known, wrap(phase[rays][:, at] - phase[rays, gate, None], period))
    design = known[..., None] * np.stack([at > gate, at - gate, np.ones_like(at)], axis=1)
    fitted = np.linalg.pinv(design) @ values[..., None]
    # Rays count by how well the line fits them, but none for more than twice the usual ray.
    misfit = ((values - (design @ fitted)[..., 0]) ** 2).sum(axis=1) / known.sum(axis=1) ** 2
    weights = 1 / (misfit + np.median(misfit) + 1e-6)
    weights /= weights.sum()
    size = weights @ fitted[:, 0, 0]
    return float(size), float(np.hypot(np.linalg.norm(weights * (fitted[:, 0, 0] - size)), _SHAPE_ERROR))
