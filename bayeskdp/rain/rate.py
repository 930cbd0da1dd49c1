"""The rain rate at each gate, from Kdp and the water that `find_water` found. Arrays are (rays, gates)."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import zero_unless
from bayeskdp.rain.water import Water

_KDP_POWER = 0.76  # R ~ Kdp^0.76 at a fixed Nw, in the table of all three bands
_Z_POWER = 0.82  # Kdp ~ Z^0.82 there
_STRONGEST_GATE_DB = 6.0  # over its block; a stronger one is clutter
_LEAST_RAIN = 0.5  # share of the beam, for a rate to be given
_WEAKEST_GATE = 0.05  # of its block's Kdp

# Of ln R. Chosen on simulated volumes, and checked against disdrometers (docs/rain.md).
_GATE_SD = 0.1  # from the drops of one gate about its block's
_SPECTRUM_SD = 0.08  # from the shape of the spectrum, which no moment shows
_FROZEN_SD = 1.0  # for each share of the beam that holds snow
_TABLE_SD = 0.08  # of the whole sweep, beyond what its fit allows
_UNKNOWN_BAND_SD = 0.5  # a degree of Kdp is 1.8 times C band's rain at S band, and 0.66 times at X


class RateErrors(NamedTuple):
    """Standard deviations of ln R for each block of the path, besides that of the phase's Kdp."""

    sweep: float
    patch: Field  # shared over some km
    gate: float


class Rate(NamedTuple):
    """In mm/h."""

    mean: Field
    lower: Field
    upper: Field


class RateLaw(NamedTuple):
    """R = scale · (rest + slope · Kdp)^0.76 at each gate; NaN where the beam is not mostly in rain."""

    scale: Field
    rest: Field
    slope: Field

    def __call__(self, kdp: Field) -> Field:
        return self.scale * np.exp(_KDP_POWER * np.log(np.maximum(self.rest + self.slope * kdp, _WEAKEST_GATE)))


def rate_law(prepared: Prepared, water: Water) -> RateLaw:
    """Within a block, the rate follows the phase's Kdp and Z as far as each gave the block its own."""
    path, contents, dbz = water.path, water.path.contents, prepared.sweep.reflectivity
    raining = contents.rain + contents.hail * (contents.above_km < 0) > _LEAST_RAIN
    slope = water.phase_weight / water.kdp
    from_z = 1 - slope * path.kdp
    rest = path.at_gates(from_z)
    if dbz is not None:
        above = np.minimum(dbz - path.at_gates(path.dbz), _STRONGEST_GATE_DB)
        texture = np.exp(_Z_POWER * NEPERS_PER_DB * zero_unless(prepared.clean.used & np.isfinite(above), above)) - 1
        rest = rest + np.clip(rest, 0, 1) * texture
    scale = path.at_gates(np.where(raining, water.rate, np.nan), np.nan)
    return RateLaw(scale, rest, path.at_gates(slope / path.level_share))


def rate_errors(prepared: Prepared, water: Water) -> RateErrors:
    from_z = _KDP_POWER * (1 - water.phase_weight) * water.z_spread / water.kdp
    sweep = np.sqrt(water.fit.rate_sd**2 + _TABLE_SD**2 + (not prepared.sweep.band) * _UNKNOWN_BAND_SD**2)
    frozen = _FROZEN_SD * (water.path.contents.melting + water.path.contents.ice)
    patch = np.sqrt(water.rate_sd**2 + np.minimum(from_z, 1) ** 2 + frozen**2 + _SPECTRUM_SD**2)
    return RateErrors(float(sweep), patch, _GATE_SD)


def rain_rate(prepared: Prepared, water: Water, kdp: Field, reach: float) -> Rate:
    """The error of the phase's Kdp is Gaussian and the others are log-normal; their margins add in squares."""
    errors, path = rate_errors(prepared, water), water.path
    rate, moved = rate_law(prepared, water)(kdp), reach * water.phase_weight * path.kdp_sd / water.kdp
    others = reach**2 * (errors.sweep**2 + errors.patch**2 + errors.gate**2)
    down, up = (np.sqrt((_KDP_POWER * np.log(x)) ** 2 + others) for x in (np.maximum(1 - moved, 1e-3), 1 + moved))
    return Rate(rate, rate * path.at_gates(np.exp(-down)), rate * path.at_gates(np.exp(up)))
