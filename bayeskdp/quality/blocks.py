"""A coarse view of a sweep: the circular mean of the phase over blocks of about a kilometre."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep

Mask = NDArray[np.bool_]

_BLOCK_KM = 1.0  # Φdp rises by at most some 40 degrees over this, well inside the shorter period
FEWEST_GATES = 4  # in a block; with fewer, noise too often looks coherent
_LOWEST_RHOHV = 0.7  # below this even hail cores are rare, and the phase noise passes 15 degrees
_WEATHER_RHOHV = 0.88  # block mean; insects, birds and clutter seldom hold it for a kilometre
_WIDEST_SPREAD = 25.0  # degrees, circular standard deviation in a block of weather; noise has 50 and more


class Blocks(NamedTuple):
    """Arrays are (rays, blocks), except ``candidate``, which is (rays, gates)."""

    size: int  # gates
    km: float
    candidate: Mask  # gates with a phase and an RHOHV that weather could have
    samples: Field  # of those gates
    mean: Field  # degrees, folded
    spread: Field  # degrees
    coherent: Mask
    weather: Mask  # coherent, and with the RHOHV of precipitation


def wrap(degrees: NDArray, period: float, centre: float = 0.0) -> NDArray:
    """Fold into the one period about ``centre``."""
    return degrees - period * np.rint((degrees - centre) * (1 / period))


def zero_unless(mask: Mask, values: Field) -> Field:
    """``np.where(mask, values, 0)`` at a quarter of the cost: it multiplies the bits, so that NaN goes too."""
    return (values.astype(np.float32, copy=False).view(np.int32) * mask).view(np.float32)


def has_neighbour(mask: Mask) -> Mask:
    """Along the ray. A lone gate or block near the track is more often noise than weather."""
    beside = np.zeros_like(mask)
    beside[:, 1:] = mask[:, :-1]
    beside[:, :-1] |= mask[:, 1:]
    return beside


def block_sums(values: NDArray, size: int) -> Field:
    """Sum (rays, gates) over blocks of ``size`` gates; the last block may be short."""
    rays, gates = values.shape
    if gates % size:
        values = np.pad(values, ((0, 0), (0, -gates % size)))
    # One small product for each ray: a single large one would wake BLAS's threads, which then spin on every core.
    return values.reshape(rays, -1, size).astype(np.float32, copy=False) @ np.ones(size, np.float32)


def to_gates(values: NDArray, size: int, gates: int) -> NDArray:
    """Each block's value at each of its gates."""
    return np.repeat(values, size, axis=-1)[..., :gates]


def interpolate_to_gates(values: Field, size: int, gates: int) -> Field:
    """Straight lines between the centres of the blocks."""
    padded = np.pad(values, ((0, 0), (1, 1)), mode="edge")
    position = (np.arange(size, dtype=np.float32) + 0.5) / size - 0.5
    weights = np.stack([np.maximum(-position, 0), 1 - np.abs(position), np.maximum(position, 0)])
    triples = np.stack([padded[:, :-2], values, padded[:, 2:]], axis=-1).astype(np.float32, copy=False)
    return (triples @ weights).reshape(len(values), -1)[:, :gates]


def summarise(sweep: Sweep, period: float) -> Blocks:
    size = max(round(_BLOCK_KM / sweep.gate_km), FEWEST_GATES)
    candidate = np.isfinite(sweep.phase)
    if sweep.rhohv is not None:
        candidate &= ~(sweep.rhohv < _LOWEST_RHOHV)
    to_radians = np.float32(2 * np.pi / period)
    angle = zero_unless(candidate, sweep.phase) * to_radians
    count = block_sums(candidate, size)
    sines, cosines = block_sums(np.sin(angle), size), block_sums(np.cos(angle) * candidate, size)
    length = np.clip(np.sqrt(sines**2 + cosines**2) / np.maximum(count, 1), 1e-6, 1)
    spread = np.sqrt(-2 * np.log(length)) / to_radians
    coherent = (count >= max(0.4 * size, 3)) & (spread < min(_WIDEST_SPREAD, period / 10))
    weather = coherent
    if sweep.rhohv is not None:
        rhohv = block_sums(np.fmin(sweep.rhohv, np.float32(1)) * candidate, size)
        weather = coherent & (rhohv > _WEATHER_RHOHV * count)
    mean = np.arctan2(sines, cosines) / to_radians
    return Blocks(size, size * sweep.gate_km, candidate, count, mean, spread, coherent, weather)
