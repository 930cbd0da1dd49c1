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
_EDGE_DBZ, _EDGE_KM = 20.0, 10.0  # rain does not end along a ray's line, from this strength and for so long
_EDGE_RAYS = 2  # over which a beam passes behind an obstacle
_WIDEST_SHADOW = 120.0  # degrees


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
    """The rays between two straight edges of rain, from where their own echo ends."""
    echo, neighbours = fit.model.echo, fit.model.sweep.neighbours
    rays, blocks = echo.shape
    block, end = echo.index % blocks, np.zeros(rays, np.intp)
    end[echo.ray[echo.whole]] = block[echo.whole] + 1
    rain, start = fit.trial.drops.dbz > _EDGE_DBZ, np.full(rays, blocks)
    after, before = list(neighbours.beside(end, _EDGE_RAYS, blocks))[-2:]
    falls, rises = (
        echo.block_km * echo.by_ray(1.0 * (rain & (block >= x[echo.ray]))) >= _EDGE_KM for x in (after, before)
    )
    for edge in np.flatnonzero(falls):
        onward = (edge + np.arange(1, min(int(_WIDEST_SHADOW / max(neighbours.spacing, 0.1)), rays))) % rays
        inside = onward[: rises[onward].argmax()]
        core = end[inside[_EDGE_RAYS - 1 : inside.size - _EDGE_RAYS + 1]]
        if core.size and (np.median(core) + _EDGE_KM / echo.block_km <= min(end[edge], end[(inside[-1] + 1) % rays])):
            start[inside] = end[inside]
    return np.arange(blocks) >= start[:, None]


def _beside(values: Field, covered: Mask) -> Field:
    """At each covered block, the larger of the nearest uncovered rays' values at its range."""
    rays, found = np.arange(len(values))[:, None], np.zeros_like(values)
    for way in (slice(None), slice(None, None, -1)):
        nearest = np.maximum.accumulate(np.where(covered[way], 0, rays), axis=0)
        found = np.maximum(found, np.take_along_axis(values[way], nearest, axis=0)[way])
    return found


def find_gaps(water: Water, unmeasured: Mask) -> Gaps:
    """``unmeasured`` is (rays, blocks)."""
    fit, kdp = water.fit, water.fit.model.echo.spread_out(np.where(water.filled > 0, water.kdp, np.nan), np.nan)
    track, blocks, band = fit.clean.track, fit.clean.blocks, band_of(fit.model.sweep.band)
    rise, liquid, empty = np.diff(track.level, axis=1, prepend=track.level[:, :1]), 1 - fit.contents.ice, np.isnan(kdp)
    # The Z of foreign echo says nothing of the rain under it, so the rays beside it stand in.
    covered = empty & (unmeasured | track.foreign | (fit.clean.flags[:, :: blocks.size] & Flag.INTERFERENCE > 0))
    under = np.zeros_like(rise)
    if covered.any():
        least = unmeasured * np.float32(band.kdp_in_rain(np.array(_HIDDEN_DBZ)))
        under = 2 * blocks.km * covered * liquid * np.maximum(_beside(np.fmax(kdp, 0), covered), least)
    at = np.flatnonzero(empty & (rise > 0) & ~(track.unexplained | track.ramp))
    implied = 2 * blocks.km * band.kdp_in_rain(blocks.dbz.take(at) + fit.first_correction.z.take(at))
    allowed = np.where(covered.take(at), under.take(at), _GAP_ALLOWANCE * np.fmax(implied, 0))
    loss = np.zeros_like(rise)
    loss.put(at, band.alpha * liquid.take(at) * np.minimum(rise.take(at), allowed))
    hidden = _LEAP_SD**2 * np.cumsum(track.leap * (rise > 0) * liquid**2, axis=1) + np.cumsum(under, axis=1) ** 2
    return Gaps(loss, band.alpha * np.sqrt(hidden))
