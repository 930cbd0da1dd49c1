"""Steps of phase at one range that all rays share, as at a change from the short pulse to the long one."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.blocks import Mask, wrap

MAD_TO_SD = 1.4826  # for a normal distribution

_SAMPLE_RAYS = 180
_FEWEST_RAYS = 20  # with weather at that range
_LOWEST_RHOHV = 0.9
_TREND_GATES = 9  # over which the slope that weather gives is taken as even
_LEAST_STEP = 1.2  # degrees; less is lost in the δ of rain
_SIGNIFICANCE = 5.0  # standard errors of the median step
_MOST_SCATTER = 1.6  # times the usual one among rays; weather's steps differ from ray to ray, an instrument's do not
_SIDE_KM, _SIDE_GATES = 1.0, 6  # the longer is read on either side, to see that the step lasts
_LASTING = (0.6, 3.0)  # the lasting step over the sharpest part of it
_FIRST_GATES = 3  # a step after so few is junk from the transmitted pulse
_LEAST_JUNK = 4.0  # degrees; there a step cannot be seen to last, so it must be larger
_SHAPE_ERROR = 0.2  # degrees, besides noise, since the phase around a step is no straight line


class Steps(NamedTuple):
    phase: Field  # (gates,) degrees to subtract, zero beyond the last step
    unusable: NDArray[np.bool_]  # (gates,) on a step
    at_km: tuple[float, ...]
    error: float  # degrees


def median_of_known(values: Field) -> tuple[Field, NDArray[np.intp]]:
    """The median over the first axis, NaN where nothing is known, and how many values it rests on."""
    ordered = np.sort(values, axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    middle = np.take_along_axis(ordered, np.stack([np.maximum(count - 1, 0) // 2, count // 2]), axis=0)
    return middle.mean(axis=0), count


def find_steps(sweep: Sweep, candidate: Mask, period: float) -> Steps:
    gates, rays = sweep.range_km.size, slice(None, None, -(-len(sweep.phase) // _SAMPLE_RAYS))
    found = Steps(np.zeros(gates, np.float32), np.zeros(gates, bool), (), 0.0)
    good = candidate[rays] if sweep.rhohv is None else candidate[rays] & ~(sweep.rhohv[rays] < _LOWEST_RHOHV)
    enough = np.flatnonzero(good.sum(axis=0) >= _FEWEST_RAYS)
    if enough.size < _TREND_GATES:
        return found
    phase = np.where(good[:, : enough[-1] + 1], sweep.phase[rays, : enough[-1] + 1], np.float32(np.nan))
    rises = wrap(np.diff(phase, axis=1), period)
    rise, count = median_of_known(rises)
    rise[count < _FEWEST_RAYS] = np.nan
    around = sliding_window_view(np.pad(rise, _TREND_GATES // 2, constant_values=np.nan), _TREND_GATES)
    excess = np.nan_to_num(rise - median_of_known(around.T)[0])
    side = max(round(_SIDE_KM / sweep.gate_km), _SIDE_GATES)

    for gate in sorted(np.flatnonzero(np.abs(excess) > _LEAST_STEP).tolist(), key=lambda at: -abs(excess[at])):
        near = slice(max(gate - side, 0), gate + side + 1)
        scatter = MAD_TO_SD * median_of_known(np.abs(rises[:, near] - rise[near]))[0]
        own = scatter[gate - near.start]
        if found.unusable[near].any() or abs(excess[gate]) < _SIGNIFICANCE * own * np.sqrt(np.pi / 2 / count[gate]):
            continue
        if gate < enough[0] + _FIRST_GATES:
            found.unusable[: gate + 1] |= abs(excess[gate]) > _LEAST_JUNK
        elif own <= _MOST_SCATTER * np.nanmedian(scatter):
            size, error = _lasting_step(phase, gate, side, period)
            if _LASTING[0] < size / excess[gate] < _LASTING[1]:
                found.phase[: gate + 1] -= size
                found.unusable[gate : gate + 2] = True
                at_km = (*found.at_km, float(sweep.range_km[gate]) + sweep.gate_km / 2)
                found = found._replace(at_km=at_km, error=float(np.hypot(found.error, error)))
    return found


def _lasting_step(phase: Field, gate: int, side: int, period: float) -> tuple[float, float]:
    """The size and error of a step after ``gate``, fitted with a straight line to the rays' median profile."""
    at = np.r_[max(gate - side, 0) : gate, gate + 2 : min(gate + 2 + side, phase.shape[1])]
    relative = wrap(phase[:, at] - phase[:, gate, None], period)
    relative -= median_of_known(relative[:, at < gate].T)[0][:, None]
    profile = median_of_known(relative)[0]
    at, profile = at[np.isfinite(profile)], profile[np.isfinite(profile)]
    if min(np.sum(at < gate), np.sum(at > gate)) < _FIRST_GATES:
        return 0.0, 0.0
    design = np.stack([at > gate, at - gate, np.ones_like(at)], axis=1).astype(float)
    fitted = np.linalg.lstsq(design, profile)[0]
    variance = np.sum((profile - design @ fitted) ** 2) / (at.size - 3) * np.linalg.inv(design.T @ design)[0, 0]
    return float(fitted[0]), float(np.sqrt(variance + _SHAPE_ERROR**2))
