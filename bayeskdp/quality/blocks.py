"""A coarse view of a sweep: the circular mean of the phase, and the mean moments, over blocks of about a kilometre."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep

Mask = NDArray[np.bool_]

FEWEST_GATES = 4  # in a block, where gates are short enough; with fewer, noise too often looks coherent
MAD_TO_SD = 1.4826  # from the median absolute deviation of a normal distribution
RAIN_RHOHV = 0.95  # a block above this holds mostly one kind of precipitation
PURE_RHOHV = 0.975  # and above this, no second echo that could bend its phase by more than a few degrees
_BLOCK_KM = 1.0  # Φdp rises by at most some 40 degrees over this, well inside the shorter period
_LONGEST_BLOCK_KM = 2.1  # a cell is about this wide
_WEATHER_RHOHV = 0.88  # block mean; birds and clutter seldom hold it for a kilometre
_WIDEST_SPREAD = 25.0  # degrees, circular standard deviation in a block of weather; noise has 50 and more
_WIDEST_SHARE = 0.1  # of the period, for the same: noise that folds at 180 degrees looks calmer
_LEAST_FILLED = 0.4  # share of a block's gates that must have a phase
_QUIET_SPREAD = 3.0  # degrees; the most that noise gives at the RHOHV of rain
_NO_ECHO_DBZ = -100.0  # below any radar's noise
_PACKED_BLOCKS = 128  # in a row


class Blocks(NamedTuple):
    """Arrays are (rays, blocks), except ``candidate``, which is (rays, gates). A moment is NaN where it is missing."""

    size: int  # gates
    km: float
    candidate: Mask  # gates whose phase could be the weather's
    samples: Field  # the number of those
    mean: Field  # degrees, folded
    spread: Field  # degrees
    coherent: Mask
    weather: Mask  # coherent, and with the RHOHV of precipitation
    dbz: Field
    zdr: Field
    rhohv: Field  # of the candidates

    @property
    def variance(self) -> Field:
        """Of ``mean``, in degrees²."""
        return self.spread**2 / np.maximum(self.samples - 1, 1)

    def without(self, dropped: Mask) -> "Blocks":
        return self._replace(coherent=self.coherent & ~dropped, weather=self.weather & ~dropped)


def wrap(degrees: NDArray, period: float, centre: NDArray | float = 0.0) -> NDArray:
    """Fold into the one period about ``centre``."""
    turns = np.asarray(centre - degrees)  # one array, changed in place: a new one costs more than the sums
    turns *= 1 / period
    np.rint(turns, out=turns)
    turns *= period
    turns += degrees
    return turns


def zero_unless(mask: Mask, values: Field) -> Field:
    """``np.where(mask, values, 0)`` at a quarter of the cost: it multiplies the bits, so that NaN goes too."""
    return (values.astype(np.float32, copy=False).view(np.int32) * mask).view(np.float32)


def has_neighbour(mask: Mask) -> Mask:
    """Whether the gate or block before or after, on the same ray, is in the mask."""
    if mask.shape[1] < 2:
        return np.zeros_like(mask)
    beside = np.empty(mask.shape, bool)
    np.logical_or(mask.ravel()[:-2], mask.ravel()[2:], out=beside.ravel()[1:-1])
    beside[:, 0], beside[:, -1] = mask[:, 1], mask[:, -2]
    return beside


def any_in_window(mask: Mask, width: int) -> Mask:
    """For each run of ``width`` along the rays, built by doubling. The result is shorter by ``width - 1``."""
    covered = 1
    while covered < width:
        shift = min(covered, width - covered)
        mask, covered = mask[:, shift:] | mask[:, :-shift], covered + shift
    return mask


def median_of_known(values: Field) -> tuple[Field, NDArray[np.intp]]:
    """The median of each row, NaN where nothing is known, and how many values it rests on."""
    ordered, rows = np.sort(values), np.arange(len(values))
    count = np.isfinite(ordered).sum(axis=1)
    return (ordered[rows, np.maximum(count - 1, 0) // 2] + ordered[rows, count // 2]) / 2, count


def sample_of_rays(sweep: Sweep, most: int) -> slice:
    """At most this many rays, evenly spread."""
    return slice(None, None, -(-len(sweep.phase) // most))


def _in_blocks(values: NDArray, size: int, fill: float = 0) -> NDArray:
    """(rays, gates) as (rays, blocks, size). The last block is filled up with ``fill``."""
    if missing := -values.shape[1] % size:
        values = np.concatenate([values, np.full((len(values), missing), fill, values.dtype)], axis=1)
    return values.reshape(len(values), values.shape[1] // size, size)


def block_sums(values: NDArray, size: int) -> Field:
    """Sum (rays, gates) over blocks of ``size`` gates; the last block may be short."""
    # One small product for each ray: a single large one would wake BLAS's threads, which then spin on every core.
    return _in_blocks(values, size).astype(np.float32, copy=False) @ np.ones(size, np.float32)


def to_gates(values: NDArray, size: int, gates: int) -> NDArray:
    """Each block's value at each of its gates."""
    if values.itemsize == 1:  # a block's bytes are copied as one item, which is five times as fast as repeating them
        table = np.repeat(np.arange(256, dtype=np.uint8), size).view(f"V{size}")
        return table.take(values.view(np.uint8)).view(values.dtype)[..., :gates]
    return np.repeat(values, size, axis=-1)[..., :gates]


def interpolate_to_gates(values: Field, size: int, gates: int) -> Field:
    """Straight lines between the centres of the blocks."""
    padded = np.concatenate([values[:, :1], values, values[:, -1:]], axis=1)
    position = (np.arange(size, dtype=np.float32) + 0.5) / size - 0.5
    weights = np.stack([np.maximum(-position, 0), 1 - np.abs(position), np.maximum(position, 0)])
    triples = np.stack([padded[:, :-2], values, padded[:, 2:]], axis=-1).astype(np.float32, copy=False)
    return (triples @ weights).reshape(len(values), -1)[:, :gates]


def block_size(gate_km: float) -> int:
    most = max(int(_LONGEST_BLOCK_KM / gate_km), 1)
    return max(round(_BLOCK_KM / gate_km), min(FEWEST_GATES, most))


def summarise(sweep: Sweep, phase: Field, candidate: Mask, period: float) -> Blocks:
    """``phase`` is the sweep's, or that with the instrument's steps taken out."""
    size, to_radians = block_size(sweep.gate_km), np.float32(2 * np.pi / period)
    # Most blocks of most sweeps are empty, so the others are packed into rows of their own.
    holding = block_sums(
        candidate if sweep.reflectivity is None else candidate | (sweep.reflectivity > _NO_ECHO_DBZ), size
    )
    live = np.flatnonzero(holding > 0)
    live = np.resize(live, (-(-live.size // _PACKED_BLOCKS), _PACKED_BLOCKS))

    def packed(values: NDArray, fill: float = 0) -> NDArray:
        return _in_blocks(values, size, fill).reshape(-1, size).take(live, axis=0).reshape(-1, _PACKED_BLOCKS * size)

    def unpacked(values: Field | float, empty: float) -> Field:
        field = np.full(holding.shape, empty, np.float32)
        field.ravel()[live] = values
        return field

    def mean_of(moment: Field | None, where: Mask | None = None) -> Field:
        if moment is None:
            return unpacked(np.nan, np.nan)
        known = np.isfinite(values := packed(moment, np.nan))
        known = known if where is None else known & where
        with np.errstate(invalid="ignore"):
            return unpacked(block_sums(zero_unless(known, values), size) / block_sums(known, size), np.nan)

    taken = packed(candidate)
    angle = zero_unless(taken, packed(phase))
    angle *= to_radians
    count, sines = block_sums(taken, size), block_sums(np.sin(angle), size)
    cosines = block_sums(np.cos(angle, out=angle), size) - (size - count)  # the other gates have an angle of zero
    mean, samples = unpacked(np.arctan2(sines, cosines) / to_radians, 0), unpacked(count, 0)
    rhohv = np.minimum(mean_of(sweep.rhohv, taken), 1)
    if size >= FEWEST_GATES:
        length = np.clip(np.sqrt(sines**2 + cosines**2) / np.maximum(count, 1), 1e-6, 1)
        spread = unpacked(np.sqrt(-2 * np.log(length)) / to_radians, period)
        filled = samples >= max(_LEAST_FILLED * size, FEWEST_GATES - 1)
    else:
        spread, filled = _roughness(np.where(samples > 0, mean, np.nan), period), samples > 0
        spread = np.where(rhohv > RAIN_RHOHV, np.minimum(spread, _QUIET_SPREAD), spread)
    coherent = filled & (spread < min(_WIDEST_SPREAD, _WIDEST_SHARE * period))
    weather = coherent & ~(rhohv <= _WEATHER_RHOHV)
    dbz, zdr = mean_of(sweep.reflectivity), mean_of(sweep.zdr)
    return Blocks(size, size * sweep.gate_km, candidate, samples, mean, spread, coherent, weather, dbz, zdr, rhohv)


def _roughness(mean: Field, period: float) -> Field:
    """The spread of blocks too short to show their own, from how the phase bends across the blocks beside them."""
    steps = np.abs(wrap(np.diff(mean, axis=1, prepend=np.float32(np.nan), append=np.float32(np.nan)), period))
    smaller, larger = np.fmin(steps[:, 1:], steps[:, :-1]), np.fmax(steps[:, 1:], steps[:, :-1])
    # Rain makes both steps alike or one of them small; noise makes them large and unlike.
    return np.nan_to_num(np.sqrt(smaller * np.maximum(larger - smaller, smaller / 4)), nan=period).astype(np.float32)


def rises(blocks: Blocks, period: float) -> Field:
    """The rise from each block to the next, and NaN unless both are weather."""
    rise = np.full_like(blocks.mean, np.nan)
    both = blocks.weather[:, 1:] & blocks.weather[:, :-1]
    np.copyto(rise[:, :-1], wrap(blocks.mean[:, 1:] - blocks.mean[:, :-1], period), where=both)
    return rise
