"""Unfolding: follow the phase outward block by block, and believe only what weather could have done."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.quality.blocks import Blocks, Mask, has_neighbour, wrap

_TOLERANCE = 20.0  # degrees between neighbouring blocks, from noise and backscatter phase
_STEEPEST = 30.0  # degrees/km: a Kdp of 15 degrees/km, about the most that X band sees
_STURDY_RUN = 3  # linked blocks that may carry the phase to a new level
_PERSISTENT_RUN = 6  # linked blocks that are believed at any level
_LONG_GAP_KM = 3.0  # beyond this, a step is put down to unseen weather rather than to the Kdp at its ends
_START_KM = 10.0  # within which a single ray may still be climbing the instrument's ramp
_START_DEPTH, _START_SETTLED = 10.0, 3.0  # degrees below the offset: Φdp cannot be negative in rain


class Track(NamedTuple):
    """Arrays are (rays, blocks)."""

    accepted: Mask
    level: Field  # degrees, unfolded, offset removed; carried across the blocks that were not accepted
    leap: Field  # degrees² of Φdp that each block may add unseen
    ramp: Mask  # blocks dropped as a ramp of this ray alone


def _run_lengths(blocks: Blocks, period: float) -> np.ndarray:
    """For each weather block, the length of its chain of plausible steps. One bad block does not break a chain."""
    rays, count = blocks.mean.shape
    index = np.arange(count, dtype=np.int32)
    latest = np.maximum.accumulate(np.where(blocks.weather, index, -3), axis=1)
    previous = np.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-3)
    step = wrap(blocks.mean - _at(blocks.mean, np.maximum(previous, 0)), period)
    limit = np.minimum(_STEEPEST * blocks.km * (index - previous).astype(np.float32), period / 3)
    linked = (index - previous <= 2) & (step > -_TOLERANCE) & (step < np.maximum(limit, _TOLERANCE))
    chain = np.cumsum(blocks.weather & ~linked).reshape(rays, count)
    return np.bincount(chain[blocks.weather], minlength=chain.max() + 1)[chain] * blocks.weather


def follow(blocks: Blocks, period: float, first_km: float) -> Track:
    """``blocks.mean`` must rise with range and have the offset removed."""
    runs = _run_lengths(blocks, period)
    # A step is believed between a floor and a ceiling; for a sturdy run the ceiling grows with the gap before it.
    reach = np.where(runs >= _PERSISTENT_RUN, period / 3, _TOLERANCE).astype(np.float32) * blocks.coherent
    highest = np.where(runs >= _STURDY_RUN, np.float32(period / 2), reach)
    # Only where there is some echo can the phase have risen unseen.
    room = _STEEPEST * blocks.km * np.minimum(2 * blocks.samples / blocks.size, 1)
    accepted, levels = _walk(blocks, period, reach, highest, room)
    accepted &= blocks.weather | has_neighbour(accepted)
    ramp = _own_ramps(accepted, levels, int(np.clip((_START_KM - first_km) / blocks.km, 0, room.shape[1])))
    return _bridge(accepted & ~ramp, levels, ramp, blocks.km)


def _walk(blocks: Blocks, period: float, reach: Field, highest: Field, room: Field) -> tuple[Mask, Field]:
    """Whether each block's step from the last believed weather is believed, and the level that it leads to.

    The loop costs by its count of calls, so it works in turns about the likeliest step, where one call folds.
    """
    centre = period / 6

    def rows(degrees: Field) -> Field:
        return np.ascontiguousarray(degrees.T * np.float32(1 / period))

    means, floors, ceilings, caps = (rows(x - centre) for x in (blocks.mean, -reach, reach, highest))
    accepted, levels = np.zeros(means.shape, bool), np.zeros_like(means)
    level, tolerance = np.zeros_like(means[0]), np.full_like(means[0], (_TOLERANCE - centre) / period)
    allowed, shift = tolerance.copy(), np.full_like(level, centre / period)
    columns = (means, np.ascontiguousarray(blocks.weather.T), floors, ceilings, caps, rows(room), accepted, levels)
    for mean, weather, floor, ceiling, cap, more, believed, reached in zip(*columns, strict=True):
        allowed += more
        step = mean - level
        step -= np.rint(step)
        np.logical_and(step > floor, step < np.maximum(ceiling, np.minimum(allowed, cap)), out=believed)
        np.add(level, step + shift, out=reached)
        moves = believed & weather
        np.putmask(level, moves, reached)
        np.putmask(allowed, moves, tolerance)
    return np.ascontiguousarray(accepted.T), np.ascontiguousarray(levels.T * np.float32(period))


def _at(values: Field, blocks: NDArray[np.int32]) -> Field:
    """``np.take_along_axis`` along the rays, at a third of its cost."""
    return values.take(blocks + np.arange(0, values.size, values.shape[1])[:, None])


def _own_ramps(accepted: Mask, levels: Field, near: int) -> Mask:
    """The blocks of rays that start far below the offset and climb to it."""
    ramp = np.zeros_like(accepted)
    if near:
        start = np.where(accepted[:, :near], levels[:, :near], np.nan)
        arrived = np.logical_or.accumulate(start > -_START_SETTLED, axis=1)
        climbing = ((start < -_START_DEPTH) & ~arrived).any(axis=1) & arrived[:, -1]
        ramp[:, :near] = climbing[:, None] & ~arrived
    return ramp


def _bridge(accepted: Mask, levels: Field, ramp: Mask, block_km: float) -> Track:
    """Draw straight lines over the gaps, and share the square of each long gap's step among its blocks."""
    count = accepted.shape[1]
    index = np.arange(count, dtype=np.int32)
    before = np.maximum.accumulate(np.where(accepted, index, -1), axis=1)
    after = np.minimum.accumulate(np.where(accepted, index, count)[:, ::-1], axis=1)[:, ::-1]
    left = np.where(before >= 0, _at(levels, np.maximum(before, 0)), 0)
    right = np.where(after < count, _at(levels, np.minimum(after, count - 1)), left)
    span = np.maximum(after - before, 1).astype(np.float32)
    step = right - left
    level = left + step * ((index - before).astype(np.float32) / span)
    unseen = ((span - 1) * block_km > _LONG_GAP_KM) | (step < -_TOLERANCE) | (before < 0)
    leap = np.where(unseen & ~accepted, step**2 / np.maximum(span - 1, 1), 0)
    return Track(accepted, level, leap.astype(np.float32), ramp)
