"""The shape of Kdp from the phase of the surrounding rays alone, on blocks."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.covariates.slopes import NEXT_RAYS, TINY, Slopes
from bayeskdp.physics.bands import Band

# These were chosen by likelihood and error on simulated and real sweeps.
_WIDE_RAYS, _WIDE_KM = (0.3, 1.0, 0.7, 1.0, 0.3), 2.0
_NEAR_BLOCKS = 0.4  # standard deviation along the ray
_LEAST_KDP = 0.005  # degrees/km; keeps a logarithm finite
_LEAST_COUNT = 0.1  # of the weights, below which the noise of a mean no longer grows
_ANY_COUNT = 0.01


class RoughKdp(NamedTuple):
    log_near: Field  # ln of degrees/km, from the next rays
    log_wide: Field  # from a wide patch
    faint: Field  # the share of the wide one's square that is noise


def rough_kdp(slopes: Slopes) -> RoughKdp:
    def pooled(across: tuple[float, ...], km: float) -> tuple[Field, Field, Field]:
        """The logarithm of a mean slope, the share of its square that is noise, and the sum of its weights."""
        count = slopes.pooled(slopes.known, across, km)
        kdp, variance = (
            slopes.pooled(x, across, km) / (count + TINY) for x in (slopes.kdp, slopes.known * slopes.variance)
        )
        # A soft floor at the noise level, since a slope below it means only that Kdp is small. The errors of
        # successive slopes cancel, so that level falls with the window's length and not with its root.
        floor = (variance + 1e-4) / ((2 + 4 * km / slopes.block_km) ** 2 * np.clip(count, _LEAST_COUNT, 1))
        positive = (kdp + np.sqrt(kdp**2 + floor)) / 2 + _LEAST_KDP
        noise = 4 * floor + (4 * _LEAST_KDP) ** 2
        return np.log(positive), noise / (noise + positive**2), count

    wide, faint, _ = pooled(_WIDE_RAYS, _WIDE_KM)
    near, _, count = pooled(NEXT_RAYS, _NEAR_BLOCKS * slopes.block_km)
    return RoughKdp(np.where(count > _ANY_COUNT, near, wide), wide, faint)


def usual_delta(rough: RoughKdp, band: Band) -> Field:
    """The backscatter phase of usual rain with this Kdp, in degrees. Heavier rain has bigger drops."""
    return band.delta_from_kdp * np.exp(0.25 * (rough.log_near + rough.log_wide)) * (1 - rough.faint)
