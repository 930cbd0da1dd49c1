"""The gates of a sweep that lie over a polygon."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import Geod
from shapely.geometry.base import BaseGeometry

from bayeskdp.core.errors import InputError
from bayeskdp.core.sweep import Sweep
from bayeskdp.physics.beam import ray_spacing, slant_range
from bayeskdp.quality.heights import elevations

_EARTH = Geod(ellps="WGS84")
_LONGEST_EDGE = 0.02  # degrees; an edge is straight in longitude and latitude, and bends on the radar's map
_POINTS = 50_000  # spread over a polygon: its edge then misplaces well under 1% of it
_MOST_POINTS = 4_000_000  # over the box round a thin one
_WIDEST_RAY = 3.5  # degrees that one ray may stand for
_STRAY = 1.0  # degrees, a usual beam's width, that a ray's elevation may be from the sweep's
_MOSTLY_LEVEL = 2 / 3  # share of the rays
_JITTER = 0.75  # ray spacings from the nearest ray that still count as seen


class Footprint(NamedTuple):
    gates: NDArray[np.intp]  # into (rays, gates)
    km2: NDArray[np.float64]  # of the polygon under each
    whole_km2: float


def nearest_rays(
    azimuth: NDArray, bearing: NDArray, widest: float = 360.0
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """The ray nearest to each bearing from 0 to 360 degrees, and whether that ray is near enough to cover it."""
    order = np.argsort(azimuth % 360)[: np.isfinite(azimuth).sum()]
    around = np.concatenate([azimuth[order] % 360 + turn for turn in (-360, 0, 360)])
    nearest = np.searchsorted((around[1:] + around[:-1]) / 2, bearing)
    reach = _JITTER * min(ray_spacing(azimuth), widest)
    return order[nearest % order.size], np.abs(around[nearest] - bearing) <= reach


def footprint(polygon: BaseGeometry, site: tuple[float, float], sweep: Sweep) -> Footprint:
    """Points on a fine grid over the polygon each go to their nearest gate, so it may be smaller than a gate.

    ``site`` is the radar's longitude and latitude.
    """
    elevation = elevations(sweep)
    level = np.abs(elevation - np.median(elevation)) <= _STRAY  # not so while the antenna moves to the next sweep
    if sweep.azimuth is None or level.mean() < _MOSTLY_LEVEL or not ray_spacing(sweep.azimuth):
        raise InputError("an area mean needs a PPI, whose rays have azimuths and one elevation")

    def on_map(degrees: NDArray) -> NDArray:
        sites = np.broadcast_to(site, degrees.shape)
        bearing, _, metres = _EARTH.inv(sites[:, 0], sites[:, 1], degrees[:, 0], degrees[:, 1])
        return (metres / 1e3 * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])).T

    shape, reach_km = shapely.transform(shapely.segmentize(polygon, _LONGEST_EDGE), on_map), sweep.range_km[-1]
    west, south = np.maximum(shape.bounds[:2], -reach_km)
    east, north = np.minimum(shape.bounds[2:], reach_km)
    box_km2 = max(east - west, 0) * max(north - south, 0)
    if not box_km2:
        return Footprint(np.zeros(0, np.intp), np.zeros(0), shape.area)
    step = max(min(np.sqrt(shape.area / _POINTS), sweep.gate_km), np.sqrt(box_km2 / _MOST_POINTS))
    x, y = np.meshgrid(np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step))
    inside = shapely.contains_xy(shape, x, y)
    bearing, ground_km = np.degrees(np.arctan2(x[inside], y[inside])) % 360, np.hypot(x[inside], y[inside])

    ray, covered = nearest_rays(np.where(level, sweep.azimuth, np.nan), bearing, _WIDEST_RAY)
    gate = np.rint((slant_range(ground_km, elevation[ray]) - sweep.range_km[0]) / sweep.gate_km)
    covered &= (gate >= 0) & (gate < sweep.range_km.size)
    gates, points = np.unique(ray[covered] * sweep.range_km.size + gate[covered].astype(np.intp), return_counts=True)
    return Footprint(gates, points * step**2, shape.area)
