"""The blocks of a sweep that hold echo, laid end to end, so that nothing is computed for the rest."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER
from bayeskdp.physics.drops import LAPSE_RATE, WARMEST_RAIN_C
from bayeskdp.quality.blocks import Mask, block_sums, to_gates, zero_unless
from bayeskdp.quality.contents import contents_by_height
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.heights import beam_of, elevations
from bayeskdp.quality.melting import MeltingLayer
from bayeskdp.rain.blockage import RANGE_EDGES_KM, edge_before

_FLATTEST = 0.1  # cos² of the elevation, so 72°; steeper beams see drops as round and tell nothing of their Kdp
_ZDR_LIMITS = (-12.0, 8.0)  # dB; attenuated rain stays inside
_PHASE_SD = 0.3  # degrees that δ adds to the noise of a block; chosen
_PURE_RHOHV = 0.93  # chosen: rain keeps it even where the signal is weak
_NEAREST_KM, _FARTHEST_KM = 2.0, 150.0  # receivers recover inside the first; beyond the second the beam is 2.6 km wide


@dataclass(frozen=True)
class Echo:
    """Each array has one value for each block, ray after ray."""

    shape: tuple[int, int]  # (rays, blocks) of the whole sweep
    gates: int  # of a ray
    block_gates: int
    block_km: float
    spacing: float  # degrees between the rays
    index: NDArray[np.intp]  # into (rays, blocks)
    ray: NDArray[np.intp]
    range_km: Field
    cell: NDArray[np.intp]  # into (rays, `RANGE_EDGES_KM`)
    above_km: Field  # the top of the melting layer
    by_height: Field  # (5, blocks): a `BeamContents` from the height alone
    temperature_c: Field
    level_share: Field  # cos² of the elevation: what is left of Kdp and Zdr
    dbz: Field  # as measured; NaN where there is none
    zdr: Field
    rhohv: Field
    phase: Field  # degrees, cleaned
    rise: Field  # degrees since the ray's last block with echo, without steps that no echo explains
    slope: Field  # degrees/km: a rough Kdp from the blocks on either side
    phase_variance: Field  # degrees²
    whole: Mask  # quality control kept the block's phase, and it has a Z

    @cached_property
    def _counts(self) -> NDArray[np.intp]:
        return np.bincount(self.ray, minlength=self.shape[0])

    @cached_property
    def _starts(self) -> NDArray[np.intp]:
        """Of the rays that have blocks."""
        return (np.cumsum(self._counts) - self._counts)[self._counts > 0]

    @cached_property
    def pure(self) -> Mask:
        """The blocks whose moments may be taken at their word."""
        return self.whole & ~(self.rhohv < _PURE_RHOHV) & (self.range_km > _NEAREST_KM) & (self.range_km < _FARTHEST_KM)

    @property
    def slope_sd(self) -> Field:
        """Degrees/km, of `slope`."""
        return (np.sqrt(self.phase_variance) + _PHASE_SD) / (8**0.5 * self.block_km)

    def so_far(self, values: Field, share: float = 0.5) -> Field:
        """The sum along each ray, up to this share of each block."""
        steps = values.copy()
        # Each ray begins by taking off the last one's total, so that one long sum serves them all.
        steps[..., self._starts[1:]] -= np.add.reduceat(steps, self._starts, axis=-1)[..., :-1]
        return np.maximum(np.cumsum(steps, axis=-1, out=steps) - (1 - share) * values, 0)

    def by_ray(self, values: Field) -> Field:
        sums = np.zeros((*values.shape[:-1], self.shape[0]), np.float32)
        sums[..., self._counts > 0] = np.add.reduceat(values, self._starts, axis=-1)
        return sums

    def every(self, stride: int) -> "Echo":
        """One in so many of the rays."""
        kept = np.flatnonzero(self.ray % stride == 0)
        arrays = {x.name: value for x in fields(self) if isinstance(value := getattr(self, x.name), np.ndarray)}
        thinned: dict = {name: x.take(kept, axis=-1) for name, x in arrays.items()}
        return replace(self, spacing=stride * self.spacing, **thinned)

    def spread_out(self, values: Field, fill: float = 0.0) -> Field:
        """As (rays, blocks)."""
        whole = np.full(self.shape, fill, np.float32)
        whole.ravel()[self.index] = values
        return whole

    def to_gates(self, blocks: NDArray) -> NDArray:
        """From (rays, blocks) to (rays, gates)."""
        return to_gates(blocks, self.block_gates, self.gates)

    def at_gates(self, values: Field, fill: float = 0.0) -> Field:
        return self.to_gates(self.spread_out(values, fill))

    def gates_of(self, field: NDArray) -> NDArray:
        """From (rays, gates) to (blocks, gates of a block)."""
        return _gates_of(field, self.block_gates, self.index)


def _gates_of(field: NDArray, size: int, index: NDArray[np.intp]) -> NDArray:
    if short := -field.shape[1] % size:
        field = np.pad(field, ((0, 0), (0, short)), mode="edge")
    return field.reshape(-1, size).take(index, axis=0)


def row_sums(values: NDArray) -> Field:
    """``values.sum(axis=1)``, which is slow for short rows."""
    return np.einsum("ij->i", values.astype(np.float32, copy=False))


def find_echo(sweep: Sweep, clean: CleanPhase, layer: MeltingLayer) -> Echo:
    blocks, beam = clean.blocks, beam_of(sweep, clean.blocks.size)
    index = np.flatnonzero(block_sums(clean.echo, blocks.size))
    ray, block = np.divmod(index, blocks.mean.shape[1])
    above_km, (dbz, zdr) = beam.height_km.take(index) - np.float32(layer.top_km), _mean_moments(sweep, clean, index)
    level = clean.track.level
    if clean.track.unexplained.any():
        level = level - np.cumsum(np.diff(level, prepend=np.float32(0)) * clean.track.unexplained, axis=1)
    here, beside = level.take(index), np.pad(level, ((0, 0), (1, 1)), mode="edge")
    return Echo(
        shape=blocks.mean.shape,
        gates=sweep.phase.shape[1],
        block_gates=blocks.size,
        block_km=float(blocks.km),
        spacing=sweep.neighbours.spacing or 1.0,
        index=index,
        ray=ray,
        range_km=beam.range_km[block],
        cell=ray * RANGE_EDGES_KM.size + edge_before(beam.range_km)[block],
        above_km=above_km,
        by_height=np.array(contents_by_height(layer, above_km, beam.range_km[block])),
        temperature_c=np.clip(-LAPSE_RATE * above_km, 0, WARMEST_RAIN_C),
        level_share=np.maximum(np.cos(np.radians(elevations(sweep))) ** 2, _FLATTEST)[ray],
        dbz=dbz,
        zdr=zdr.clip(*_ZDR_LIMITS),
        rhohv=blocks.rhohv.take(index),
        phase=clean.track.level.take(index).astype(np.float32),
        rise=here - np.roll(here, 1) * (np.diff(ray, prepend=-1) == 0),
        slope=(beside[:, 2:] - beside[:, :-2]).take(index) / np.float32(4 * blocks.km),
        phase_variance=blocks.variance.take(index),
        whole=clean.track.accepted.take(index) & np.isfinite(dbz),
    )


def _mean_moments(sweep: Sweep, clean: CleanPhase, index: NDArray[np.intp]) -> tuple[Field, Field]:
    """Z and Zdr of the gates that saw weather. Each counts by the Kdp that it implies, since that adds up."""
    missing, size, per_db = np.full(index.size, np.nan, np.float32), clean.blocks.size, Z_POWER * NEPERS_PER_DB
    if sweep.reflectivity is None:
        return missing, missing
    dbz = _gates_of(sweep.reflectivity, size, index)
    seen = _gates_of(clean.used, size, index) & np.isfinite(dbz)
    power = zero_unless(seen, np.exp(per_db * dbz))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.log(row_sums(power) / row_sums(seen)) / per_db
        if sweep.zdr is None:
            return mean, missing
        zdr = _gates_of(sweep.zdr, size, index)
        known = np.isfinite(zdr)
        return mean, row_sums(zero_unless(known, power * zdr)) / row_sums(power * known)
