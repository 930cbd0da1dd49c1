"""A rough Kdp on blocks of about a kilometre, and ways to pool it over the surroundings.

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
_LEAST_VARIANCE = 0.02  # degrees² of a block's mean
_RAIN_SPREAD = 0.7  # of Kdp about its expected value, that needs no ice to explain it
_SHARED_NOISE = 1.5  # factor on a slope's variance, since gates share some noise
_ICE_FLOOR = 0.003  # (degrees/km)² of misfit that is always there
_ICE_RAYS, _ICE_KM = 2.5, 3.0  # standard deviations of the patch over which misfit is pooled
_ICE_SIGNIFICANCE = 2.0  # standard errors by which the pooled misfit must exceed the noise
_ICE_DOUBT = 0.5  # times the variance of a patch's mean misfit, at which half of it is believed
_WILD_SDS = 4.0  # a lone slope beyond this is clutter or δ
_AGREED = 0.3  # degrees/km of misfit in the surroundings, which shows that a wild slope is not alone


class Slopes(NamedTuple):
    """Each (rays, blocks): Kdp from the blocks on either side, its noise variance, and 1 where there is one."""

    kdp: Field
    variance: Field
    known: Field
    block_km: float
    neighbours: Neighbours

    def of(self, phase: Field) -> Field:
        """The slope that any phase on the blocks adds, taken in the same way."""
        padded = np.pad(phase, ((0, 0), (1, 1)))
        return self.known * (padded[:, 2:] - padded[:, :-2]) * np.float32(1 / (4 * self.block_km))

    def pooled(self, values: Field, across: tuple[float, ...], km: float) -> Field:
        """A sum with these weights across the rays, averaged along them with a standard deviation of ``km``."""
        return along_rays(self.neighbours.weighted_sum(values, across), gaussian(km / self.block_km))


def rough_slopes(sweep: Sweep, clean: CleanPhase) -> Slopes:
    blocks = clean.blocks
    good: Field = (clean.track.accepted & blocks.weather).astype(np.float32)
    padded = np.pad(good, ((0, 0), (1, 1)))
    slopes = Slopes(good, good, padded[:, 2:] * padded[:, :-2], blocks.km, sweep.neighbours)
    total, count = (slopes.pooled(x, gaussian(1), blocks.km) for x in (good * blocks.variance, good))
    noise = np.pad(total / (count + TINY) + _LEAST_VARIANCE, ((0, 0), (1, 1)), mode="edge")
    return slopes._replace(
        kdp=slopes.of(clean.track.level), variance=(noise[:, 2:] + noise[:, :-2]) / (4 * blocks.km) ** 2
    )


def excess_spread(slopes: Slopes, misfit: Field, expected: Field, km: float = _ICE_KM) -> Field:
    """The spread of Kdp (degrees/km) that neither noise nor rain accounts for, where that is significant."""
    variance = _SHARED_NOISE * slopes.variance + (_RAIN_SPREAD * expected) ** 2 + _ICE_FLOOR
    rays = _ICE_RAYS * slopes.neighbours.links.any()
    cap = _WILD_SDS**2 * variance + (np.abs(slopes.pooled(misfit, gaussian(1), slopes.block_km)) > _AGREED)
    weight = slopes.known / variance
    count, chi_square, precision = (
        slopes.pooled(x, gaussian(rays), km) + TINY for x in (slopes.known, weight * np.minimum(misfit**2, cap), weight)
    )
    # A Gaussian window holds as many independent values as a flat one of 2 √π standard deviations.
    area = max(2 * np.sqrt(np.pi) * rays, 1.0) * 2 * np.sqrt(np.pi) * km / slopes.block_km / _SHARED_NOISE
    excess = np.maximum(chi_square / count - 1 - _ICE_SIGNIFICANCE * np.sqrt(2 / (count * np.float32(area))), 0)
    return np.sqrt(excess * count / precision)


def ice_fields(slopes: Slopes, misfit: Field, expected: Field) -> dict[str, Field]:
    """What the surroundings show of Kdp that the shape lacks: its size, and the signed value on the other rays."""
    weight = slopes.known / (slopes.variance + expected**2 + _ICE_FLOOR)
    total, precision = (slopes.pooled(x, PATCH_RAYS, PATCH_KM) for x in (weight * misfit, weight))
    mean = total / (precision + _ICE_FLOOR**-0.5)
    believed = mean**2 / (mean**2 + _ICE_DOUBT / (precision + TINY))
    return {"ice_evidence": excess_spread(slopes, misfit, expected), "ice_kdp": mean * believed}
