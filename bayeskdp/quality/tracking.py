"""Unfolding: of all the pieces of smooth phase on a ray, keep the series that its echo could have made.

The blocks of a ray are linked into chains wherever the step between them is one that the echo allows. A path through
the chains earns the weather that it takes in, and pays for each jump that the echo in between does not explain.
Dynamic programming finds the best path. An excursion, such as second trip, a side lobe or clutter, pays on the way up
and again on the way down, and is left out; a lasting step in strong echo pays once, and stays.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, Band
from bayeskdp.quality.blocks import Blocks, Mask, has_neighbour, wrap
from bayeskdp.quality.weather import around

# What echo can do to the phase.
_RAIN_ALLOWANCE = 8.0  # times the Kdp that Z implies: 10 dB for small drops, calibration and a wet radome
_MIXED_ALLOWANCE, _MIXED_RHOHV = 2.0, (-0.96, -0.9)  # the same as RHOHV falls from the one to the other
_ROUNDS, _LONGEST_PATH = 4, 400.0  # degrees; each round follows the phase further into a storm that blinds the radar
_NOISIEST = 2.5  # degrees for a block's mean; a wider spread is a step inside the block, not noise
_MOST_ALPHA = 1.8  # times the usual dB of attenuation for a degree, with hail or melting snow on the path
_ICE_KDP = 1.5  # times the Kdp of 40 dBZ of rain: the most that crystals give, of either sign
_ICE_DBZ = (0.0, 15.0)  # thinner ice gives less
_STEEPEST = 40.0  # degrees/km: a Kdp of 20 degrees/km, more than X band has seen
_STEADY_RISE = 8.0  # degrees/km that count toward a ray's own rise; more at once may be foreign echo
_DELTA = 5.0  # degrees between neighbouring blocks, from the δ of rain and melting snow
_CORE_DELTA = 15.0  # degrees more in a core, from hail and resonant drops
_CORE_DBZ = (38.0, 50.0)
_MELTING_DBZ, _MELTING_RHOHV = (20.0, 30.0), (0.95, 0.98)  # strong and low: half as much more
_NOISE_SDS = 3.0
_LAG = 3  # blocks; a slope too gentle to show in one step shows over this many
_LARGEST_STEP = 0.45  # of the period

# The path's earnings and costs, in km of plain light rain.
_POOR_WORTH = 0.15  # of a block with a low RHOHV, or alone among clutter
_NO_Z_WORTH = 0.5  # where the radar's own filter has censored Z
_CORE_WORTH = 10.0  # strong echo is weather, whatever its phase
_STRONG_DBZ = (35.0, 42.0)
_LEAST_CHAIN = 0.5  # a chain worth less is no part of the search
_COST_PER_DEGREE, _MOST_COST = 0.8, 20.0  # of a jump beyond what the echo allows
_FOREIGN_WORTH = 1.5  # a chain left out that is worth this much is reported, and taints the blocks beside it
_PATCH = 8  # of the 25 blocks around, that lie off the path in a patch of foreign echo

_LONG_GAP_KM = 3.0  # beyond this, a step is put down to unseen weather rather than to the Kdp at its ends
_START_KM = 10.0  # within which a single ray may still be climbing the instrument's ramp
_START_DEPTH, _START_SETTLED = 10.0, 3.0  # degrees below the offset: Φdp cannot be negative in rain


class Track(NamedTuple):
    """Arrays are (rays, blocks)."""

    accepted: Mask
    level: Field  # degrees, unfolded, offset removed; carried across the blocks that were not accepted
    leap: Field  # degrees² of Φdp that each block may add unseen
    ramp: Mask  # blocks dropped as a ramp of this ray alone
    foreign: Mask  # smooth phase that this echo cannot have made
    unexplained: Mask  # gaps across which the level changes by more than their echo allows


class _Room(NamedTuple):
    """In degrees, each (rays, blocks): how far the phase may have risen or fallen by a block's centre, and strayed."""

    rise: Field
    fall: Field
    slack: Field

    def excess(self, step: NDArray, before: NDArray, after: NDArray) -> NDArray:
        """By how much a step between two blocks, given by their flat indices, passes what the echo allows."""
        slack = np.hypot(self.slack.take(before), self.slack.take(after))
        rise, fall = (x.take(after) - x.take(before) for x in (self.rise, self.fall))
        return np.maximum(step - rise, -step - fall) - slack


class _Chains(NamedTuple):
    """Each (chains,), in order along each ray. ``first`` and ``last`` are flat indices of blocks."""

    first: NDArray[np.intp]
    last: NDArray[np.intp]
    worth: NDArray


def _share(values: Field, span: tuple[float, float]) -> Field:
    """From 0 to 1 over the span, and 0 where the value is missing."""
    return np.fmin(np.fmax((values - span[0]) * np.float32(1 / (span[1] - span[0])), 0), 1)


def _room(blocks: Blocks, band: Band, period: float) -> _Room:
    linked = np.pad(blocks.coherent[:, 1:] & blocks.coherent[:, :-1], ((0, 0), (1, 0)))
    steps = wrap(np.diff(blocks.mean, axis=1, prepend=np.float32(0)), period) * linked
    measured = np.fmax(np.float32(2 * blocks.km) * band.kdp_in_rain(blocks.dbz), 0)
    # Two echoes in one gate lower RHOHV and drag the phase about, so outside a core such a block may rise less.
    pure = np.maximum(1 - _share(-blocks.rhohv, _MIXED_RHOHV), _share(blocks.dbz, _CORE_DBZ))
    allowance = _MIXED_ALLOWANCE + (_RAIN_ALLOWANCE - _MIXED_ALLOWANCE) * pure
    # A blocked ray rises by far more than its Z implies, all along.
    steady = (steps * pure).clip(-_STEADY_RISE * blocks.km, _STEADY_RISE * blocks.km)
    blocked = np.maximum(steady.sum(axis=1) - _DELTA, 0) / (measured.sum(axis=1) + 1)
    least = allowance * measured * np.maximum(blocked, 1)[:, None]
    # Z is corrected with the rise before each block, as far as that rise was itself possible.
    rise, path = least, np.zeros_like(steps)
    for _ in range(_ROUNDS):
        possible = steps.clip(-rise - _DELTA, rise + _DELTA)
        path = np.clip(np.cumsum(possible, axis=1) - possible, 0, _LONGEST_PATH)
        regained = np.exp(np.float32(Z_POWER * NEPERS_PER_DB * _MOST_ALPHA * band.alpha) * path)
        rise = np.maximum(least, allowance * measured * regained)
    ice = np.float32(2 * blocks.km * _ICE_KDP * band.kdp_at_40dbz) * _share(blocks.dbz, _ICE_DBZ) * pure
    # Without Z anything may be rain: where the phase is sound, or anywhere in a ray that has no Z at all.
    no_z = np.isnan(blocks.dbz)
    unknown = no_z & (no_z.all(axis=1, keepdims=True) & (blocks.samples > 0) | blocks.weather & linked)
    rise = np.where(unknown, _STEEPEST * blocks.km, np.minimum(rise + ice, _STEEPEST * blocks.km))

    dbz = blocks.dbz + np.float32(band.alpha) * path
    melting = _share(dbz, _MELTING_DBZ) * _share(-blocks.rhohv, (-_MELTING_RHOHV[1], -_MELTING_RHOHV[0]))
    core = np.maximum(_share(dbz, _CORE_DBZ), np.maximum(melting, unknown) / 2)
    # A few gates can agree by chance, so a block is taken to be as noisy as the blocks beside it.
    own = np.pad(blocks.variance * blocks.coherent, ((0, 0), (1, 1)))
    variance = np.minimum(np.maximum(own[:, 1:-1], (own[:, 2:] + own[:, :-2]) / 2), _NOISIEST**2)
    slack = np.sqrt(0.5 * (_DELTA + _CORE_DELTA * core) ** 2 + _NOISE_SDS**2 * variance)
    rise, ice = (np.cumsum(x, axis=1) - x / 2 for x in (rise, ice))
    return _Room(rise, ice, slack)


def _worth(blocks: Blocks, company: Field) -> Field:
    plain = np.where(blocks.weather, np.maximum(company, _POOR_WORTH), np.float32(_POOR_WORTH))
    plain *= np.where(np.isnan(blocks.dbz) & np.isfinite(blocks.dbz).any(axis=1, keepdims=True), _NO_Z_WORTH, 1)
    return blocks.km * plain * (1 + (_CORE_WORTH - 1) * _share(blocks.dbz, _STRONG_DBZ) * company)


def follow(blocks: Blocks, company: Field, neighbours: Neighbours, band: Band, period: float, first_km: float) -> Track:
    """``blocks.mean`` must rise with range and have the offset removed."""
    room, shape = _room(blocks, band, period), blocks.mean.shape
    at = np.flatnonzero(blocks.coherent)
    mean = blocks.mean.take(at)
    steps = wrap(np.diff(mean, prepend=np.float32(0)), period, period / 6)
    earlier = np.roll(at, 1)
    linked = (at - earlier == 1) & (at % shape[1] > 0) & (room.excess(steps, earlier, at) <= 0)
    linked &= steps < _LARGEST_STEP * period
    climb = np.cumsum(steps * linked, dtype=np.float64)
    steep = _too_steep(room, at, climb, np.cumsum(~linked))
    linked &= ~(steep | np.roll(steep, 1))

    chain, starts = np.cumsum(~linked) - 1, np.flatnonzero(~linked)
    worth = np.bincount(chain, _worth(blocks, company).take(at) * ~steep, starts.size)
    ends = np.r_[starts[1:], at.size][: starts.size] - 1
    searched = np.flatnonzero(worth >= min(_LEAST_CHAIN, blocks.km / 2))
    chains = _Chains(at[starts[searched]], at[ends[searched]], worth[searched])
    entered, unexplained = np.full(starts.size, np.nan), np.zeros(starts.size, bool)
    gains = (climb[ends] - climb[starts])[searched]
    entered[searched], unexplained[searched] = _best_path(chains, gains, blocks.mean, room, period)

    def on_blocks(values: NDArray) -> NDArray:
        field = np.zeros(shape, values.dtype)
        field.put(at, values)
        return field

    levels = on_blocks(np.nan_to_num(entered[chain] + climb - climb[starts][chain]).astype(np.float32))
    accepted = on_blocks(np.isfinite(entered)[chain])
    far_off = np.abs(wrap(blocks.mean - _bridge(accepted, levels)[0], period)) > 2 * _DELTA
    foreign = on_blocks(steep) | (on_blocks((np.isnan(entered) & (worth >= _FOREIGN_WORTH))[chain]) & far_off)
    # The first block after an unexplained jump makes way for it, so that the jump has a gap to lie in.
    jumps = on_blocks(unexplained[chain] & ~linked)
    foreign |= _excursions(accepted, blocks, levels, room)
    stray = blocks.coherent & ~accepted & far_off
    foreign |= stray & (around(neighbours, stray) >= _PATCH)
    # Foreign echo fades out into the weather, and bends the phase for a block or two beyond where it is plain.
    weak = accepted & ~(blocks.dbz > _STRONG_DBZ[1])
    foreign |= weak & has_neighbour(foreign)
    foreign |= weak & has_neighbour(foreign) & (blocks.rhohv < _MELTING_RHOHV[1])
    ramp = _own_ramps(accepted, levels, int(np.clip((_START_KM - first_km) / blocks.km, 0, shape[1])))
    accepted &= ~(foreign | ramp | (jumps & has_neighbour(accepted)))

    # What was too short for the search is kept if it lies on the path.
    line = _bridge(accepted, levels)[0]
    away = wrap(blocks.mean - line, period)
    on_path = blocks.coherent & ~(accepted | foreign | ramp | jumps) & (np.abs(away) < _DELTA + _NOISE_SDS)
    on_path &= (blocks.weather & (company > 0.5)) | has_neighbour(accepted)
    accepted |= on_path
    level, step, before, after = _bridge(accepted, np.where(on_path, line + away, levels))

    span = np.maximum(after - before - 1, 1).astype(np.float32)
    crossed = np.pad(np.cumsum(jumps, axis=1), ((0, 0), (1, 1)), mode="edge")
    crossed[:, 0] = 0
    unexplained = ~accepted & (_at(crossed, after + 1) > _at(crossed, before + 1))
    unseen = ~accepted & ((span * blocks.km > _LONG_GAP_KM) | (before < 0) | unexplained)
    return Track(accepted, level, np.where(unseen, step**2 / span, np.float32(0)), ramp, foreign, unexplained)


def _excursions(accepted: Mask, blocks: Blocks, levels: Field, room: _Room) -> Mask:
    """Blocks that lie further above the rest of their ray than the phase can fall, with the slopes up to them."""
    anchors = accepted & blocks.weather & has_neighbour(accepted)
    raised = levels + room.fall
    ahead = np.where(anchors, raised + room.slack, np.inf)
    # The higher of two in a row, so that one stray block does not condemn the ray before it.
    ahead[:, :-1] = np.maximum(ahead[:, :-1], ahead[:, 1:])
    height = raised - np.minimum.accumulate(ahead[:, ::-1], axis=1)[:, ::-1]
    found = accepted & (height > room.slack + _DELTA)
    if found.any():
        for _ in range(_LAG):
            found |= accepted & has_neighbour(found) & (height > 0)
    return found


def _too_steep(room: _Room, at: NDArray, climb: NDArray, chain: NDArray) -> NDArray[np.bool_]:
    """The blocks inside a stretch whose steps are each possible, but not all in a row."""
    same = chain[_LAG:] == chain[:-_LAG]
    starts = np.flatnonzero(same & (room.excess(climb[_LAG:] - climb[:-_LAG], at[:-_LAG], at[_LAG:]) > _DELTA))
    steep = np.zeros(at.size, bool)
    steep[starts[:, None] + np.arange(1, _LAG)] = True
    return steep


def _best_path(chains: _Chains, gains: NDArray, mean: Field, room: _Room, period: float) -> tuple[NDArray, NDArray]:
    """For each chain, the level at which the best path enters it (NaN if it does not), and if that jump is unexplained.

    All rays advance together, one chain a turn. Column 0 of each table is the antenna, at level zero.
    """
    width = mean.shape[1]
    rays, row, count = np.unique(chains.first // width, return_inverse=True, return_counts=True)
    rank = np.arange(row.size) - (np.cumsum(count) - count)[row] + 1
    shape = (rays.size, count.max(initial=0) + 1)
    score, leaves, entered = np.full(shape, -np.inf), np.zeros(shape), np.zeros(shape)
    parent, jumped = np.zeros(shape, np.intp), np.zeros(shape, bool)
    score[:, 0] = 0
    # What holds at the end of each chain: the room used up so far, and the slack.
    rise, fall, slack = np.zeros((3, *shape), np.float32)
    for table, values in zip((rise, fall, slack), room, strict=True):
        table[row, rank] = values.take(chains.last)
    slack[:, 0] = _DELTA

    for turn in range(1, shape[1]):
        now = np.flatnonzero(rank == turn)
        rows, first = row[now], chains.first[now, None]
        up, down = room.rise.take(first) - rise[rows, :turn], room.fall.take(first) - fall[rows, :turn]
        likeliest = period / 6 + np.minimum(up / _RAIN_ALLOWANCE, period / 6)
        step = wrap(mean.take(first) - leaves[rows, :turn], period, likeliest)
        excess = np.maximum(step - up, -step - down) - np.hypot(slack[rows, :turn], room.slack.take(first))
        total = score[rows, :turn] - np.clip(_COST_PER_DEGREE * excess, 0, _MOST_COST)
        best = np.arange(now.size), total.argmax(axis=1)
        parent[rows, turn], jumped[rows, turn] = best[1], excess[best] > _DELTA
        score[rows, turn] = total[best] + chains.worth[now]
        entered[rows, turn] = leaves[rows, best[1]] + step[best]
        leaves[rows, turn] = entered[rows, turn] + gains[now]

    taken, rows, column = np.zeros(shape, bool), np.arange(rays.size), score.argmax(axis=1)
    while column.any():
        taken[rows, column] = True
        column = parent[rows, column]
    return np.where(taken, entered, np.nan)[row, rank], (taken & jumped)[row, rank]


def _at(values: NDArray, blocks: NDArray[np.int32]) -> NDArray:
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


def _bridge(accepted: Mask, levels: Field) -> tuple[Field, Field, NDArray, NDArray]:
    """Straight lines over the gaps; with each gap's step, and the accepted blocks before and after it."""
    count = accepted.shape[1]
    index = np.arange(count, dtype=np.int32)
    before = np.maximum.accumulate(np.where(accepted, index, -1), axis=1)
    after = np.minimum.accumulate(np.where(accepted, index, count)[:, ::-1], axis=1)[:, ::-1]
    left = np.where(before >= 0, _at(levels, np.maximum(before, 0)), 0)
    step = np.where(after < count, _at(levels, np.minimum(after, count - 1)), left) - left
    share = (index - before).astype(np.float32) / np.maximum(after - before, 1).astype(np.float32)
    return left + step * share, step, before, after
