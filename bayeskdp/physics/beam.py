"""Where the beam is."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

EFFECTIVE_EARTH_RADIUS_KM = 4 / 3 * 6371.0  # standard refraction, as in xradar.georeference
# Radians, of the two-way pattern of a one-degree beam: a Gaussian of width 1° / (4 √ln 2). Files seldom give theirs.
BEAM_SD = float(np.radians(1.0) / (4 * np.sqrt(np.log(2))))


def beam_position(range_km: Array, elevation: Array) -> tuple[Array, Array]:
    """Distance along the ground and height above the antenna, in km. The distance is negative past the zenith."""
    along = range_km * np.cos(np.radians(elevation))
    up = range_km * np.sin(np.radians(elevation)) + EFFECTIVE_EARTH_RADIUS_KM
    return EFFECTIVE_EARTH_RADIUS_KM * np.arctan2(along, up), np.hypot(along, up) - EFFECTIVE_EARTH_RADIUS_KM


def slant_range(ground_km: Array, elevation: Array) -> Array:
    """The range in km at which a beam passes over a ground distance; negative where it never does."""
    arc = ground_km / EFFECTIVE_EARTH_RADIUS_KM
    return EFFECTIVE_EARTH_RADIUS_KM * np.sin(arc) / np.cos(np.radians(elevation) + arc)


def ray_spacing(angles: Array) -> float:
    """The usual step between neighbouring rays in degrees; 0 where all point one way."""
    around = np.unique(angles[np.isfinite(angles)] % 360)
    if around.size < 2:
        return 0.0
    steps = np.diff(around, append=around[0] + 360)
    return float(np.median(np.sort(steps)[:-1]))  # the widest step is the outside of a sector
