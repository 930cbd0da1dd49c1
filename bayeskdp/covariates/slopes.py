"""A rough Kdp on blocks of about a kilometre, and what the surrounding rays show of it. Arrays are (rays, blocks).

A ray's own phase must not shape its own prior at fine scales: that uses the data twice, and the intervals fail. So
fine detail comes from the neighbouring rays only, and the ray itself enters only averages over many kilometres.
"""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.covariates.windows import along_rays, gaussian
from bayeskdp.quality.control import CleanPhase

TINY = 1e-6  # keeps a ratio of empty sums finite
NEXT_RAYS = (0.3, 1.0, 0.0, 1.0, 0.3)  # weights across rays, without the ray itself
PATCH_RAYS, PATCH_KM = (0.25, 0.45, 0.7, 0.9, 1.0, 0.0, 1.0, 0.9, 0.7, 0.45, 0.25), 2.0  # the same, wider

# These were chosen by likelihood and error on simulated and real sweeps.
_LEAST_VARIANCE = 0.02  # degrees² of a block's mean phase
_ICE_VARIANCE = 0.003  # (degrees/km)² by which a slope strays besides its noise
_ICE_DOUBT = 0.12  # times the variance of a patch's mean misfit; a misfit with this square is half believed
_WIDE_RAYS, _WIDE_KM = (0.3, 1.0, 0.7, 1.0, 0.3), 2.0
_NEAR_BLOCKS = 0.4  # standard deviation along the ray
_LEAST_KDP = 0.005  # degrees/km; keeps a logarithm finite
_LEAST_COUNT = 0.1  # of the weights, below which the noise of a mean no longer grows
_RAIN_RHOHV, _MELTING_DIP = 0.985, 0.04  # that of rain, and how far usual melting snow lies below it
_DIP_POWER = 0.75  # δ grows as this power of that fall


class Slopes(NamedTuple):
    """Kdp from the blocks on either side, its noise variance, and 1 where there is one."""

    kdp: Field
    variance: Field
    known: Field
    block_km: float
    neighbours: Neighbours

    def of(self, phase: Field) -> Field:
        """The slope that any phase on the blocks adds, taken in the same way."""
        return self.known * along_rays(phase, (-0.25 / self.block_km, 0.0, 0.25 / self.block_km))

    def pooled(self, values: Field, across: tuple[float, ...], km: float) -> Field:
        """A sum with these weights across the rays, averaged along them with a standard deviation of ``km``."""
        return along_rays(self.neighbours.weighted_sum(values, across), gaussian(km / self.block_km))

    def mean_nearby(self, values: Field, known: Field, km: float, otherwise: float = 0.0) -> Field:
        """Over the next rays and the ray itself, where ``known`` is 1."""
        total, count = (self.pooled(x, gaussian(1), km) for x in (known * values, known))
        return (total + np.float32(TINY * otherwise)) / (count + np.float32(TINY))


def rough_slopes(sweep: Sweep, clean: CleanPhase) -> Slopes:
    blocks = clean.blocks
    good: Field = (clean.track.accepted & blocks.weather).astype(np.float32)
    slopes = Slopes(good, good, np.floor(along_rays(good, (0.5, 0.0, 0.5))), blocks.km, sweep.neighbours)
    noise = slopes.mean_nearby(blocks.variance, good, blocks.km) + np.float32(_LEAST_VARIANCE)
    return slopes._replace(kdp=slopes.of(clean.track.level), variance=noise * np.float32(2 / (4 * blocks.km) ** 2))


def rhohv_dip(sweep: Sweep, clean: CleanPhase, slopes: Slopes) -> Field:
    """How far RHOHV lies below that of rain: about 1 in usual melting snow or hail, and 0 without an RHOHV."""
    known = (np.isfinite(clean.blocks.rhohv) & clean.track.accepted).astype(np.float32)
    dip = np.fmin(np.float32(_RAIN_RHOHV) - clean.blocks.rhohv, 1) / np.float32(_MELTING_DIP)
    dip = slopes.mean_nearby(dip, known, slopes.block_km / 2, otherwise=sweep.rhohv is not None)
    return dip.clip(0, 3) ** np.float32(_DIP_POWER)


def ice_kdp(slopes: Slopes, misfit: Field, expected: Field) -> Field:
    """The Kdp that a patch of other rays shows beyond the expected one, drawn to zero where noise could explain it."""
    weight = slopes.known / (slopes.variance + expected**2 + _ICE_VARIANCE)
    total, precision = (slopes.pooled(x, PATCH_RAYS, PATCH_KM) for x in (weight * misfit, weight))
    mean = total / (precision + _ICE_VARIANCE**-0.5)
    return mean * mean**2 / (mean**2 + _ICE_DOUBT / (precision + TINY))


class RoughKdp(NamedTuple):
    log_near: Field  # ln of degrees/km, from the next rays
    log_wide: Field  # from a wide patch
    faint: Field  # the share of the wide one's square that is noise


def rough_kdp(slopes: Slopes) -> RoughKdp:
    """The shape of Kdp from the phase alone."""

    def pooled(across: tuple[float, ...], km: float) -> tuple[Field, Field, Field]:
        count = slopes.pooled(slopes.known, across, km)
        kdp = slopes.pooled(slopes.kdp, across, km) / (count + TINY)
        # A soft floor at the noise level, since a slope below it means only that Kdp is small. The errors of
        # successive slopes cancel, so that level falls with the window's length and not with its root.
        floor = slopes.variance / ((2 + 4 * km / slopes.block_km) ** 2 * count.clip(_LEAST_COUNT, 1))
        return (kdp + np.sqrt(kdp**2 + floor)) / 2 + _LEAST_KDP, 4 * floor + (4 * _LEAST_KDP) ** 2, count

    wide, noise, _ = pooled(_WIDE_RAYS, _WIDE_KM)
    near, _, count = pooled(NEXT_RAYS, _NEAR_BLOCKS * slopes.block_km)
    return RoughKdp(np.log(np.where(count > _LEAST_COUNT**2, near, wide)), np.log(wide), noise / (noise + wide**2))
