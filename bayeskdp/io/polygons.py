"""The user's areas as Shapely polygons in longitude and latitude, and the site that ties them to a scan."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr
from shapely.geometry.base import BaseGeometry

from bayeskdp.core.errors import InputError

_POLYGONS = ("Polygon", "MultiPolygon")


def read_polygons(areas: Any) -> dict[str | int, BaseGeometry]:
    """By name, or by number where some have no name or share one."""
    try:
        found = list(_features(areas, None))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"the areas are not GeoJSON or Shapely polygons: {error}") from error
    if not found:
        raise InputError("no area was given")
    names = [None if name is None else str(name) for name, _ in found]
    labels = names if None not in names and len(set(names)) == len(names) else range(len(names))
    return {label: _checked(label, polygon) for label, (_, polygon) in zip(labels, found, strict=True)}  # type: ignore[misc]


def _features(areas: Any, name: object) -> Iterator[tuple[object, BaseGeometry]]:
    if isinstance(areas, str | os.PathLike):
        yield from _features(_load(areas), name)
    elif isinstance(areas, BaseGeometry):
        yield name, areas
    elif hasattr(areas, "__geo_interface__"):
        yield from _features(areas.__geo_interface__, name)
    elif not isinstance(areas, Mapping):
        for each in areas:
            yield from _features(each, name)
    elif not isinstance(kind := areas.get("type"), str):
        for key, each in areas.items():
            yield from _features(each, key)
    elif kind == "FeatureCollection":
        yield from _features(areas["features"], name)
    elif kind == "Feature":
        own = (areas.get("properties") or {}).get("name", areas.get("id"))
        yield own if name is None else name, shapely.geometry.shape(areas["geometry"])
    else:
        yield name, shapely.geometry.shape(areas)


def _load(source: str | os.PathLike[str]) -> Mapping[str, Any]:
    is_text = isinstance(source, str) and source.lstrip().startswith("{")
    try:
        content = json.loads(str(source) if is_text else Path(source).read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{'the areas' if is_text else source}: cannot be read as GeoJSON: {error}") from error
    if not isinstance(content, Mapping) or "type" not in content:
        raise InputError(f"{'the areas' if is_text else source}: not GeoJSON, since it has no type")
    return content


def _checked(name: object, polygon: BaseGeometry) -> BaseGeometry:
    if polygon.geom_type not in _POLYGONS or polygon.is_empty:
        raise InputError(f"area {name} is {'empty' if polygon.is_empty else 'a ' + polygon.geom_type}, not a polygon")
    west, south, east, north = polygon.bounds
    if not (west >= -360 and east <= 360 and south >= -90 and north <= 90):
        raise InputError(f"area {name} is not in degrees of longitude and latitude: its bounds are {polygon.bounds}")
    if not polygon.is_valid:
        raise InputError(f"area {name} is not valid ({shapely.is_valid_reason(polygon)}); try shapely.make_valid")
    return polygon


def site_of(*datasets: xr.Dataset | None) -> tuple[float, float]:
    """The radar's longitude and latitude in degrees, from the first dataset that has them."""
    for dataset in datasets:
        if dataset is not None and {"longitude", "latitude"} <= set(dataset.variables):
            longitude, latitude = (float(np.median(dataset[name].values)) for name in ("longitude", "latitude"))
            if abs(longitude) <= 360 and abs(latitude) <= 90 and (longitude or latitude):
                return longitude, latitude
    raise InputError("the scan does not say where the radar is: pass the whole volume, or set longitude and latitude")
