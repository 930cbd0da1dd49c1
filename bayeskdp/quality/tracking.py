"""Unfolding: of all the pieces of smooth phase on a ray, keep the series that its echo could have made.

The blocks of a ray are linked into chains wherever the step between them is one that the echo allows. A path through
the chains earns the weather that it takes in, and pays for each jump that the echo in between does not explain.
Dynamic programming finds the best path. An excursion, such as second trip, a side lobe or clutter, pays on the way up
and again on the way down, and is left out; a lasting step in long echo pays once, and stays.

The work is done on the coherent blocks alone, laid end to end, ray after ray.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, Band
from bayeskdp.quality.blocks import PURE_RHOHV, Blocks, Mask, has_neighbour, wrap, zero_unless
from bayeskdp.quality.survey import Survey
from bayeskdp.quality.weather import CORE_DBZ

# Bounds on what echo can do to the phase. They estimate nothing, and are wide enough for any calibration.
_RAIN_ALLOWANCE = 8.0  # times the Kdp that Z implies: 10 dB for small drops, calibration and a wet radome
_MIXED_ALLOWANCE, _MIXED_RHOHV = 2.0, (0.9, 0.96)  # the same where RHOHV is low, and the span over which it grows
_MOST_ALPHA = 1.8  # times the usual dB of attenuation for a degree, with hail or melting snow on the path
_ICE_KDP = 1.5  # times the Kdp of 40 dBZ of rain: the most that crystals give, of either sign
_DENDRITE_KDP = 2.0  # times that, which dendrites may add where RHOHV shows no second echo
_ICE_DBZ = (0.0, 15.0)  # thinner ice gives less
_STEEPEST = 40.0  # degrees/km: a Kdp of 20 degrees/km, more than X band has seen
_STEADY_RISE = 24.0  # degrees/km that count toward attenuation; more at once may be foreign echo
_MOST_DBZ = 80.0  # beyond this, every bound has reached the steepest
_DELTA = 5.0  # degrees between neighbouring blocks, from the δ of rain and melting snow
_CORE_DELTA, _CORE_SPAN = 15.0, (38.0, 50.0)  # degrees more from hail and resonant drops, growing over these dBZ
_NOISE_SDS, _NOISIEST = 3.0, 2.5  # the second in degrees: a wider error of a mean is a step inside the block
_LAG = 3  # blocks; a slope too gentle to show in one step shows over this many
_LARGEST_STEP = 0.45  # of the period

# The path's earnings and costs, in km of plain light rain. Chosen on simulated defects and on real scans.
_POOR_WORTH = 0.15  # of a block with a low RHOHV, or alone among clutter
_CORE_WORTH = 10.0  # strong echo is weather, whatever its phase
_LEAST_CHAIN = 0.5  # a chain worth less is no part of the search
_COST_PER_DEGREE, _MOST_COST = 0.8, 20.0  # of a jump beyond what the echo allows
_FOREIGN_WORTH = 1.5  # a chain left out that is worth this much is foreign echo, however weak
_MIXED_DBZ = 20.0  # in weaker echo, noise lowers RHOHV too
_EXCURSION = (4.0, 10.0)  # degrees below and above the pure weather on both sides; the δ of melting snow is positive
_RAMP_KM = 5.0  # from the first gate, within which a single ray's receiver may still be recovering
_LONG_GAP_KM = 3.0  # beyond this, a step is put down to unseen weather rather than to the Kdp at its ends


class Track(NamedTuple):
    """Arrays are (rays, blocks)."""

    accepted: Mask
    level: Field  # degrees, unfolded, offset removed; carried across the blocks that were not accepted
    leap: Field  # degrees² of Φdp that each block may add unseen
    ramp: Mask  # the steep part of the instrument's ramp
    foreign: Mask  # smooth phase that this echo cannot have made
    unexplained: Mask  # gaps across which the level changes by more than their echo allows

    def entries(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The rays that have an accepted block, and the first such block of each."""
        rays = np.flatnonzero(self.accepted.any(axis=1))
        return rays, self.accepted[rays].argmax(axis=1)


class _Room(NamedTuple):
    """In degrees: how far the phase may have risen or fallen from the antenna to a block's centre, and strayed."""

    rise: Field
    fall: Field
    slack: Field

    def at(self, index: NDArray | slice | tuple) -> "_Room":
        return _Room(*(values[index] for values in self))

    def excess(self, step: NDArray, before: "_Room") -> NDArray:
        """By how much a step of phase from the blocks ``before`` passes what the echo allows."""
        beyond = np.maximum(step - (self.rise - before.rise), -step - (self.fall - before.fall))
        return beyond - np.sqrt(self.slack**2 + before.slack**2)


def _share(values: Field, span: tuple[float, float]) -> Field:
    """From 0 to 1 over the span, and 0 where the value is missing."""
    return np.fmin(np.fmax((values - span[0]) * np.float32(1 / (span[1] - span[0])), 0), 1)


def _along_rays(values: Field, ray: NDArray[np.intp]) -> Field:
    """The running sum within each ray, up to each block's centre."""
    before = np.cumsum(values, dtype=np.float64) - values
    starts = np.flatnonzero(np.diff(ray, prepend=-1))
    return (before - np.repeat(before[starts], np.diff(starts, append=ray.size))).astype(np.float32) + values / 2


def _room(blocks: Blocks, band: Band, period: float) -> _Room:
    """For each coherent block. Echo without a usable phase makes room for the blocks behind it too."""
    at = np.flatnonzero(blocks.coherent | (blocks.dbz > _ICE_DBZ[0]))
    ray = at // blocks.mean.shape[1]
    dbz, rhohv, mean = (x.take(at) for x in (blocks.dbz, blocks.rhohv, blocks.mean))
    coherent = blocks.coherent.take(at)
    # Two echoes in one gate lower RHOHV and drag the phase about, so outside a core such a block may rise less.
    pure = np.maximum(1 - _share(-rhohv, (-_MIXED_RHOHV[1], -_MIXED_RHOHV[0])), _share(dbz, _CORE_SPAN))
    steps = np.zeros_like(mean)
    steps[1:] = wrap(np.diff(mean), period) * (coherent[1:] & coherent[:-1] & (np.diff(at + ray) == 1))
    behind_core = _along_rays(_share(dbz, _CORE_SPAN), ray) > 1  # where a low RHOHV is no sign of a second echo
    steady = (steps * np.maximum(pure, behind_core)).clip(-_STEADY_RISE * blocks.km, _STEADY_RISE * blocks.km)
    # Z may be low by the attenuation of the steady rise so far; and all along a blocked ray, whose phase outruns its Z.
    lost_db = np.float32(band.alpha) * np.maximum(_along_rays(steady, ray) - steady / 2, 0)
    rain = band.kdp_in_rain(np.minimum(dbz, _MOST_DBZ)).astype(np.float32, copy=False)
    outrun = (np.bincount(ray, steady) - _DELTA) / (2 * blocks.km * np.bincount(ray, np.fmax(rain, 0)) + 1)
    attenuated = np.exp(Z_POWER * NEPERS_PER_DB * np.minimum(_MOST_ALPHA * lost_db, _MOST_DBZ))
    rain *= np.maximum(attenuated, outrun.astype(np.float32)[ray])
    rain *= _MIXED_ALLOWANCE + (_RAIN_ALLOWANCE - _MIXED_ALLOWANCE) * pure
    ice = np.float32(_ICE_KDP * band.kdp_at_40dbz) * _share(dbz, _ICE_DBZ) * pure
    dendrites = zero_unless(rhohv > PURE_RHOHV, _DENDRITE_KDP * ice)
    rise = np.fmin(2 * (rain + ice + dendrites), _STEEPEST)  # without Z, anything may be rain

    kept = np.flatnonzero(coherent)
    core = np.maximum(_share(dbz + lost_db, _CORE_SPAN), np.isnan(dbz) / np.float32(2))[kept]
    noise = _NOISE_SDS**2 * np.minimum(blocks.variance.take(at[kept]), _NOISIEST**2)
    rise, fall = (_along_rays(x * blocks.km, ray)[kept] for x in (rise, 2 * ice))
    return _Room(rise, fall, np.sqrt(0.5 * (_DELTA + _CORE_DELTA * core) ** 2 + noise))


def follow(blocks: Blocks, survey: Survey, band: Band) -> Track:
    """``blocks`` are the survey's, with a mean that rises with range and has the offset removed."""
    shape, at = blocks.mean.shape, np.flatnonzero(blocks.coherent)
    ramp, period = np.broadcast_to(survey.in_ramp, shape), survey.period
    if not at.size:
        nothing, zeros = np.zeros(shape, bool), np.zeros(shape, np.float32)
        return Track(nothing, zeros, zeros, ramp, nothing, nothing)
    room, ray, mean = _room(blocks, band, period), at // shape[1], blocks.mean.take(at)
    steps, linked = np.zeros_like(mean), np.zeros(at.size, bool)
    steps[1:] = wrap(np.diff(mean), period, period / 6)
    linked[1:] = (np.diff(at + ray) == 1) & (room.at(np.s_[1:]).excess(steps[1:], room.at(np.s_[:-1])) <= 0)
    linked &= steps < _LARGEST_STEP * period
    climb = np.cumsum(steps * linked, dtype=np.float64)
    steep = _too_steep(room, climb, linked)
    linked &= ~(steep | np.roll(steep, 1))

    starts = np.flatnonzero(~linked)
    lengths = np.diff(starts, append=at.size)
    worth = np.add.reduceat(_worth(blocks, survey.verdict.company, at) * ~steep, starts)
    searched = np.flatnonzero(worth >= min(_LEAST_CHAIN, blocks.km / 2))
    first, last = starts[searched], (starts + lengths - 1)[searched]
    entered, jumped = np.full(starts.size, np.nan), np.zeros(starts.size, bool)
    chains = _Chains(
        ray[first], mean[first], climb[last] - climb[first], worth[searched], room.at(first), room.at(last)
    )
    entered[searched], jumped[searched] = _best_path(chains, period)
    levels = np.repeat(entered - climb[starts], lengths) + climb

    def on_blocks(chosen: NDArray) -> Mask:
        mask = np.zeros(shape, bool)
        mask.put(at[chosen], True)
        return mask

    on_path = np.isfinite(levels)
    left_out = np.flatnonzero(
        ~on_path & (np.repeat(worth >= _FOREIGN_WORTH, lengths) | (blocks.dbz.take(at) > _MIXED_DBZ))
    )
    path = _Path.through(at[on_path], levels[on_path], shape)
    far_off = np.abs(wrap(mean[left_out] - path.level(at[left_out]), period)) > 2 * _DELTA
    # A ray that starts far below the offset and climbs to it is on a ramp of its own.
    climbing = (levels < -2 * _DELTA) & (np.roll(steps, -1) > _DELTA / 2) & (at - ray * shape[1] < _RAMP_KM / blocks.km)
    stray = on_blocks(left_out[far_off])  # one such block alone is more often a gate of clutter
    seeds = on_blocks(steep | climbing | _excursions(blocks, at, levels, linked)) | (stray & has_neighbour(stray))
    foreign = _with_fringe(seeds | survey.clutter, blocks)
    # The first block after an unexplained jump makes way for it, so that the jump has a gap to lie in.
    jumps, accepted = on_blocks(starts[jumped]), on_blocks(on_path)
    accepted &= ~(foreign | (jumps & has_neighbour(accepted)))
    kept = accepted.take(at)
    level, leap, unexplained = _Path.through(at[kept], levels[kept], shape).across_gaps(jumps, blocks.km)
    return Track(accepted, level, leap, ramp, foreign, unexplained)


def _worth(blocks: Blocks, company: Field, at: NDArray[np.intp]) -> Field:
    company, core = company.take(at), blocks.dbz.take(at) > CORE_DBZ
    plain = np.maximum(company * blocks.weather.take(at), _POOR_WORTH)
    return blocks.km * plain * (1 + zero_unless(core, _CORE_WORTH * company))


def _too_steep(room: _Room, climb: NDArray, linked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The blocks inside a stretch whose steps are each possible, but not all in a row."""
    excess = room.at(np.s_[_LAG:]).excess(climb[_LAG:] - climb[:-_LAG], room.at(np.s_[:-_LAG]))
    inside = np.flatnonzero(excess > _DELTA)[:, None] + np.arange(1, _LAG + 1)
    steep = np.zeros_like(linked)
    steep[inside[linked[inside].all(axis=1), :-1]] = True
    return steep


def _excursions(blocks: Blocks, at: NDArray[np.intp], levels: NDArray, linked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Blocks of mixed echo that lie below or above the pure weather on both sides, by more than δ and noise."""
    rhohv, dbz, ray = blocks.rhohv.take(at), blocks.dbz.take(at), at // blocks.mean.shape[1]
    pure = np.flatnonzero((rhohv >= PURE_RHOHV) & linked & np.isfinite(levels))
    mixed = np.flatnonzero((rhohv < PURE_RHOHV) & (dbz > _MIXED_DBZ) & (dbz < CORE_DBZ))
    sides = np.searchsorted(pure, mixed) + np.array([[0], [1]])
    side_ray, side_level = np.r_[-1, ray[pure], -1][sides], np.r_[0, levels[pure], 0][sides]
    before, after = np.where(side_ray == ray[mixed], side_level, np.nan) - levels[mixed]
    below, above = np.add.outer(_EXCURSION, 2 * np.sqrt(blocks.variance.take(at[mixed])))
    found = np.zeros(at.size, bool)
    # Where the ray ends in mixed echo, only a fall can be told from rain.
    found[mixed] = (before > below) & ~(after < below) | (before < -above) & (after < -above)
    return found


def _with_fringe(foreign: Mask, blocks: Blocks) -> Mask:
    """Foreign echo bends the phase beyond where it is plain: by one block, and by two where RHOHV is low."""
    weak = ~(blocks.dbz > CORE_DBZ) & (blocks.samples > 0)
    foreign = foreign | (weak & (blocks.rhohv < PURE_RHOHV) & has_neighbour(foreign))
    return foreign | (weak & has_neighbour(foreign))


class _Chains(NamedTuple):
    """Each (chains,), in order along each ray."""

    ray: NDArray[np.intp]
    phase: Field  # of the first block, folded
    gain: NDArray  # degrees from the first block to the last
    worth: NDArray
    first: _Room
    last: _Room


def _best_path(chains: _Chains, period: float) -> tuple[NDArray, NDArray]:
    """For each chain, the level at which the best path enters it (NaN if it does not), and if that jump is unexplained.

    All rays advance together, one chain a turn. Column 0 of each table is the antenna, at level zero.
    """
    rays, row, count = np.unique(chains.ray, return_inverse=True, return_counts=True)
    rank = np.arange(row.size) - (np.cumsum(count) - count)[row] + 1
    shape = (rays.size, count.max(initial=0) + 1)
    score, leaves, entered = np.full(shape, -np.inf), np.zeros(shape), np.zeros(shape)
    parent, jumped = np.zeros(shape, np.intp), np.zeros(shape, bool)
    ends = _Room(*np.zeros((3, *shape), np.float32))
    for table, values in zip(ends, chains.last, strict=True):
        table[row, rank] = values
    score[:, 0], ends.slack[:, 0] = 0, _DELTA

    for turn in range(1, shape[1]):
        now = np.flatnonzero(rank == turn)
        rows = row[now]
        here, before = chains.first.at(now[:, None]), ends.at(np.s_[rows, :turn])
        likeliest = period / 6 + np.minimum((here.rise - before.rise) / _RAIN_ALLOWANCE, period / 6)
        step = wrap(chains.phase[now, None] - leaves[rows, :turn], period, likeliest)
        excess = here.excess(step, before)
        total = score[rows, :turn] - np.clip(_COST_PER_DEGREE * excess, 0, _MOST_COST)
        best = np.arange(now.size), total.argmax(axis=1)
        parent[rows, turn], jumped[rows, turn] = best[1], excess[best] > _DELTA
        score[rows, turn] = total[best] + chains.worth[now]
        entered[rows, turn] = leaves[rows, best[1]] + step[best]
        leaves[rows, turn] = entered[rows, turn] + chains.gain[now]

    taken, rows, column = np.zeros(shape, bool), np.arange(rays.size), score.argmax(axis=1)
    while column.any():
        taken[rows, column] = True
        column = parent[rows, column]
    return np.where(taken, entered, np.nan)[row, rank], (taken & jumped)[row, rank]


class _Path(NamedTuple):
    """Straight lines through the accepted blocks. Places count the blocks ray after ray, with two more on each ray:
    the antenna before it, at level zero, and an end after it, at its last level.
    """

    places: NDArray[np.intp]
    levels: NDArray
    shape: tuple[int, ...]  # (rays, blocks)

    @classmethod
    def through(cls, at: NDArray[np.intp], levels: NDArray, shape: tuple[int, ...]) -> "_Path":
        """``at`` are flat indices of blocks."""
        rays, width = np.arange(shape[0]), shape[1]
        bounds = np.searchsorted(at, np.arange(shape[0] + 1) * width)
        final = np.append(levels, 0)[np.where(np.diff(bounds) > 0, bounds[1:] - 1, -1)]
        where, antennas = np.c_[bounds[:-1], bounds[1:]].ravel(), rays * (width + 2)
        places = np.insert(at + 2 * (at // width) + 1, where, np.c_[antennas, antennas + width + 1].ravel())
        return cls(places, np.insert(levels, where, np.c_[0 * final, final].ravel()), shape)

    def level(self, at: NDArray[np.intp]) -> NDArray:
        return np.interp(at + 2 * (at // self.shape[1]) + 1, self.places, self.levels)

    def across_gaps(self, jumps: Mask, block_km: float) -> tuple[Field, Field, Mask]:
        """`Track`'s ``level``, ``leap`` and ``unexplained``."""
        rays, width = self.shape
        gaps = np.flatnonzero(np.diff(self.places) > 1)
        before, step = self.places[gaps], self.levels[gaps + 1] - self.levels[gaps]
        span = self.places[gaps + 1] - before - 1
        jumped = np.flatnonzero(jumps)
        crossed = np.diff(
            np.searchsorted(jumped + 2 * (jumped // width) + 1, [before, before + span + 1], "right"), axis=0
        )
        unexplained = crossed[0] > 0
        unseen = (span * block_km > _LONG_GAP_KM) | (before % (width + 2) == 0) | unexplained

        def over_gaps(values: NDArray) -> NDArray:
            lengths = np.diff(np.r_[0, np.c_[before + 1, before + 1 + span].ravel(), rays * (width + 2)])
            return np.repeat(np.append(np.c_[np.zeros_like(values), values], values.dtype.type(0)), lengths)

        level = np.interp(np.arange(rays * (width + 2), dtype=float), self.places, self.levels).astype(np.float32)
        fields = level, over_gaps((unseen * step**2 / span).astype(np.float32)), over_gaps(unexplained)
        level, leap, unexplained = (x.reshape(rays, -1)[:, 1:-1].copy() for x in fields)
        return level, leap, unexplained
