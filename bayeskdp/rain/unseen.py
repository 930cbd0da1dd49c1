"""Where the radar could not have seen rain, and the attenuation that may hide where there is no estimate."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import band_of
from bayeskdp.quality.blocks import Mask
from bayeskdp.quality.flags import Flag
from bayeskdp.rain.fit import SweepFit
from bayeskdp.rain.water import Water

# The numbers are chosen.
_GAP_ALLOWANCE = 3.0  # times the Kdp that the Z of a gap implies: 5 dB for small drops
_LEAP_SD = 0.6  # share of the step across a long gap that may be rain which the radar did not see
_HIDDEN_DBZ = 30.0  # of the rain that may lie where nothing was measured, if the rays beside hold less
_BLINDING_DB = 10.0  # of attenuation and blockage, behind which no echo need not mean no rain
_EDGE_DBZ, _EDGE_KM = 20.0, 15.0  # rain does not end along a ray's line, from this strength and for so long
_EDGE_RAYS = 2  # over which a beam passes behind an obstacle
_EDGE_APART_KM = 1.2


class Gaps(NamedTuple):
    """Two-way, in dB and (rays, blocks)."""

    loss: Field  # over each block without an estimate: as much as both the phase and the echo there vouch for
    sd: Field  # of what the blocks so far may hide besides


def blind_blocks(fit: SweepFit) -> Mask:
    """Those without echo that lie behind heavy attenuation, or in the shadow of an obstacle."""
    echo = fit.model.echo
    empty = np.ones(echo.shape, bool)
    empty.put(echo.index, False)
    return empty & ((fit.losses.z + fit.blocked_db > _BLINDING_DB) | _shadows(fit))


def _shadows(fit: SweepFit) -> Mask:
    """The rays beside a straight edge of rain, from where their own echo ends."""
    echo, neighbours = fit.model.echo, fit.model.sweep.neighbours
    rays, blocks = echo.shape
    block, end, start = echo.index % blocks, np.zeros(rays, np.intp), np.full(rays, blocks)
    end[echo.ray[echo.whole]] = block[echo.whole] + 1
    # Where rays lie far apart, a cell can end between them.
    rain = (fit.trial.drops.dbz > _EDGE_DBZ) & (echo.range_km * np.radians(neighbours.spacing) < _EDGE_APART_KM)
    beside = np.append(end, blocks)[neighbours.within(_EDGE_RAYS)[:, [-1, 0]].T]
    for way, ends in zip((1, -1), beside, strict=True):
        hidden_km = echo.block_km * echo.by_ray(np.float32(1) * (rain & (block >= ends[echo.ray])))
        for edge in np.flatnonzero(hidden_km >= _EDGE_KM):
            onward = (edge + way * np.arange(_EDGE_RAYS, rays)) % rays
            inside = onward[np.logical_and.accumulate(end[onward] < ends[edge] + _EDGE_KM / echo.block_km)]
            start[inside] = end[inside]
    return np.arange(blocks) >= start[:, None]


def _beside(values: Field, covered: Mask) -> Field:
    """At each covered block, the larger of the nearest uncovered rays' values at its range."""
    rays, found = np.arange(len(values))[:, None], np.zeros_like(values)
    for way in (slice(None), slice(None, None, -1)):
        nearest = np.maximum.accumulate(np.where(covered[way], 0, rays), axis=0)
        found = np.maximum(found, np.take_along_axis(values[way], nearest, axis=0)[way])
    return found


def find_gaps(water: Water, blind: Mask) -> Gaps:
    """``blind`` is from `blind_blocks`."""
    fit, echo, band = water.fit, water.fit.model.echo, band_of(water.fit.model.sweep.band)
    track, blocks, liquid = fit.clean.track, fit.clean.blocks, 1 - fit.contents.ice
    rise, empty = np.diff(track.level, axis=1, prepend=track.level[:, :1]), echo.spread_out(water.filled) == 0
    flags = np.bitwise_or.reduceat(fit.clean.flags, np.arange(0, echo.gates, blocks.size), axis=1)
    # Where echo comes back behind a blind stretch, its phase tells what lay there.
    blind = blind & np.logical_and.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
    unmeasured = blind | (flags & np.uint16(Flag.NOT_MEASURED) > 0)
    # The Z of foreign echo says nothing of the rain under it either, so the rays beside stand in.
    covered = empty & (unmeasured | track.foreign | (flags & np.uint16(Flag.INTERFERENCE) > 0))
    least = unmeasured * np.float32(band.kdp_in_rain(np.array(_HIDDEN_DBZ)))
    under = 2 * blocks.km * covered * liquid * np.maximum(_beside(echo.spread_out(water.kdp), covered), least)

    at = np.flatnonzero(empty & (rise > 0) & ~(track.unexplained | track.ramp))
    implied = 2 * blocks.km * band.kdp_in_rain(blocks.dbz.take(at) + fit.first_correction.z.take(at))
    allowed = np.where(covered.take(at), under.take(at), _GAP_ALLOWANCE * np.fmax(implied, 0))
    loss = np.zeros_like(rise)
    loss.put(at, band.alpha * liquid.take(at) * np.minimum(rise.take(at), allowed))
    hidden = _LEAP_SD**2 * np.cumsum(track.leap * (rise > 0) * liquid**2, axis=1) + np.cumsum(under, axis=1) ** 2
    return Gaps(loss, band.alpha * np.sqrt(hidden))
