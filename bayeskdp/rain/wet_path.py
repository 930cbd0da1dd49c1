"""The blocks of a sweep that may hold liquid water, laid end to end, with their posterior Kdp and their moments."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, band_of
from bayeskdp.physics.beam import ray_spacing
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import Mask, block_sums, to_gates, zero_unless
from bayeskdp.quality.contents import BeamContents
from bayeskdp.quality.flags import Flag
from bayeskdp.quality.heights import block_range_km, elevations

LAPSE_RATE = 4.5  # °C/km: that of warm saturated air, whose wet-bulb temperature the drops have
_WARMEST_C = 28.0  # of rain
_LEAST_LIQUID = 0.01  # share of the beam
_FLATTEST = 0.1  # cos² of the elevation, so 72°; steeper beams see drops as round and tell nothing of their Kdp
_ZDR_LIMITS = (-12.0, 8.0)  # dB; attenuated rain stays inside
_GAP_ALLOWANCE = 3.0  # times the Kdp that the Z of a gap implies: 5 dB for small drops and calibration
_GAP_SD = 0.6  # share of the step across a long gap that may be rain which the radar did not see


class Gaps(NamedTuple):
    """The two-way loss where there is no estimate of Kdp, in dB and (rays, blocks)."""

    loss: Field  # only as much as both the phase and the rain in the gap vouch for
    so_far: Field
    sd: Field  # of what the steps so far may hide besides


@dataclass(frozen=True)
class WetPath:
    """Each array has one value for each block, ray after ray."""

    shape: tuple[int, int]  # (rays, blocks) of the whole sweep
    gates: int  # of a ray
    block_gates: int
    gate_km: float
    gaps: Gaps
    index: NDArray[np.intp]  # into (rays, blocks)
    ray: NDArray[np.intp]
    kdp: Field  # degrees/km as a level beam would see it, averaged over the gates with an estimate
    kdp_sd: Field
    phidp_sd: Field  # degrees, at the first gate; zero where that has no estimate
    length_km: Field  # of those gates
    dbz: Field  # as measured; NaN where there is none
    zdr: Field
    gap_loss: Field  # dB, up to the block
    level_share: Field  # cos² of the elevation: what is left of Kdp and Zdr
    range_km: Field
    area_km2: Field
    temperature_c: Field
    contents: BeamContents

    @cached_property
    def _counts(self) -> NDArray[np.intp]:
        return np.bincount(self.ray, minlength=self.shape[0])

    @cached_property
    def _starts(self) -> NDArray[np.intp]:
        """Of the rays that have blocks."""
        return (np.cumsum(self._counts) - self._counts)[self._counts > 0]

    def so_far(self, values: Field, share: float = 0.5) -> Field:
        """The sum along each ray, up to this share of each block."""
        steps = values.copy()
        # Each ray begins by taking off the last one's total, so that one long sum serves them all.
        steps[..., self._starts[1:]] -= np.add.reduceat(values, self._starts, axis=-1)[..., :-1]
        np.cumsum(steps, axis=-1, out=steps)
        return steps if share == 1 else steps - (1 - share) * values

    def highest_so_far(self, values: Field) -> Field:
        return self.carried(values).take(self.index)

    def by_ray(self, values: Field) -> NDArray[np.float64]:
        sums = np.zeros((*values.shape[:-1], self.shape[0]))
        sums[..., self._counts > 0] = np.add.reduceat(values, self._starts, axis=-1)
        return sums

    def at_blocks(self, by_ray: NDArray) -> NDArray:
        return np.repeat(by_ray, self._counts, axis=-1)

    def thinned(self, most: int) -> "WetPath":
        """Evenly spaced rays with about so many blocks, each standing for the area of those left out."""
        stride = max(-(-self.index.size // most), 1)
        kept = np.flatnonzero(self.at_blocks((np.cumsum(self._counts > 0) - 1) % stride == 0))
        arrays: dict = {
            name: x.take(kept) for name, x in vars(self).items() if isinstance(x, np.ndarray) and name[0] != "_"
        }
        arrays["area_km2"] *= stride
        return replace(self, contents=BeamContents(*(x.take(kept) for x in self.contents)), **arrays)

    def spread_out(self, values: Field, fill: float = 0.0) -> Field:
        """As (rays, blocks)."""
        whole = np.full(self.shape, fill, np.float32)
        whole.ravel()[self.index] = values
        return whole

    def carried(self, values: Field) -> Field:
        """As (rays, blocks), each with the highest value of its ray so far."""
        return np.maximum.accumulate(self.spread_out(values), axis=1)

    def to_gates(self, blocks: Field) -> Field:
        return to_gates(blocks, self.block_gates, self.gates)

    def ramp_to_gates(self, ends: Field) -> Field:
        """Straight lines from zero through the values at the ends of the blocks."""
        share = np.arange(1, self.block_gates + 1, dtype=np.float32) / self.block_gates
        pairs = np.zeros((*ends.shape, 2), np.float32)
        pairs[:, 1:, 0], pairs[..., 1] = ends[:, :-1], ends
        return (pairs @ np.array([1 - share, share])).reshape(len(ends), -1)[:, : self.gates]

    def at_gates(self, values: Field, fill: float = 0.0) -> Field:
        return self.to_gates(self.spread_out(values, fill))


def wet_path(prepared: Prepared, kdp: Field, kdp_sd: Field | None, phidp_sd: Field | None) -> WetPath:
    """The posterior is (rays, gates), with NaN where there is no estimate. A window filter has no errors."""
    sweep, blocks, contents = prepared.sweep, prepared.clean.blocks, prepared.contents
    size, known = blocks.size, np.isfinite(kdp)
    counts = block_sums(known, size)
    index = np.flatnonzero((counts > 0) & (contents.ice < 1 - _LEAST_LIQUID))
    (ray, block), count = np.divmod(index, counts.shape[1]), counts.take(index)

    def mean(values: Field) -> Field:
        return block_sums(zero_unless(known, values), size).take(index) / count

    block_kdp = block_sums(zero_unless(known, kdp), size) / np.maximum(counts, 1)
    level_share = np.maximum(np.cos(np.radians(elevations(sweep))) ** 2, _FLATTEST)[ray]
    range_km, gaps = block_range_km(sweep, size)[block], _gaps(prepared, counts == 0, block_kdp)
    step = max(ray_spacing(angles) for angles in (sweep.azimuth, elevations(sweep)) if angles is not None)
    # A window filter's error is taken as that of a slope between the blocks on either side.
    noise = np.sqrt(blocks.variance.take(index)) + 0.1 if kdp_sd is None or phidp_sd is None else np.zeros(0)
    return WetPath(
        shape=counts.shape,
        gates=kdp.shape[1],
        block_gates=size,
        gate_km=sweep.gate_km,
        gaps=gaps,
        index=index,
        ray=ray,
        kdp=block_kdp.take(index) / level_share,
        kdp_sd=(noise / (8**0.5 * blocks.km) if kdp_sd is None else mean(kdp_sd)) / level_share,
        phidp_sd=noise if phidp_sd is None else np.fmax(phidp_sd[:, ::size].take(index), 0),
        length_km=count * sweep.gate_km,
        dbz=_mean_dbz(prepared, index),
        zdr=blocks.zdr.take(index).clip(*_ZDR_LIMITS),
        gap_loss=gaps.so_far.take(index),
        level_share=level_share,
        range_km=range_km,
        area_km2=count * np.abs(range_km) * float(sweep.gate_km * np.radians(step or 1.0)),
        temperature_c=np.clip(-LAPSE_RATE * contents.above_km.take(index), 0, _WARMEST_C),
        contents=BeamContents(*(share.take(index) for share in contents)),
    )


def _mean_dbz(prepared: Prepared, index: NDArray[np.intp]) -> Field:
    """Averaged as Kdp is, so that the two stay comparable across the edge of a cell, and without clutter."""
    dbz, clean, per_db = prepared.sweep.reflectivity, prepared.clean, Z_POWER * NEPERS_PER_DB
    if dbz is None:
        return np.full(index.size, np.nan, np.float32)
    seen = clean.used & np.isfinite(dbz)
    power, count = (
        block_sums(x, clean.blocks.size).take(index) for x in (zero_unless(seen, np.exp(per_db * dbz)), seen)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.log(power / count) / per_db


def _beside(values: Field, covered: Mask) -> Field:
    """At each covered block, the larger of the nearest uncovered rays' values at its range; zero elsewhere."""
    rays, found = np.arange(len(values))[:, None], np.zeros_like(values)
    for way in (slice(None), slice(None, None, -1)):
        nearest = np.maximum.accumulate(np.where(covered[way], 0, rays), axis=0)
        found = np.maximum(found, np.take_along_axis(values[way], nearest, axis=0)[way])
    return found * covered


def _gaps(prepared: Prepared, empty: Mask, kdp: Field) -> Gaps:
    track, blocks, band = prepared.clean.track, prepared.clean.blocks, band_of(prepared.sweep.band)
    rise, liquid = np.diff(track.level, axis=1, prepend=track.level[:, :1]), 1 - prepared.contents.ice
    liquid *= liquid > _LEAST_LIQUID
    # The Z of foreign echo says nothing of the rain under it, so the rays beside it stand in.
    covered = empty & (track.foreign | (prepared.clean.flags[:, :: blocks.size] & Flag.INTERFERENCE > 0))
    under = 2 * blocks.km * _beside(kdp, covered)
    at = np.flatnonzero(empty & (rise > 0) & ~(track.unexplained | track.ramp))
    implied = 2 * blocks.km * band.kdp_in_rain(blocks.dbz.take(at) + band.alpha * track.level.take(at))
    allowed = np.where(covered.take(at), under.take(at), _GAP_ALLOWANCE * np.fmax(implied, 0))
    loss = np.zeros_like(rise)
    loss.ravel()[at] = band.alpha * liquid.take(at) * np.minimum(rise.take(at), allowed)
    hidden = (
        _GAP_SD**2 * np.cumsum(track.leap * (rise > 0) * liquid**2, axis=1) + np.cumsum(under * liquid, axis=1) ** 2
    )
    return Gaps(loss, np.cumsum(loss, axis=1), band.alpha * np.sqrt(hidden))
