"""The user's areas as Shapely polygons in the longitude and latitude of WGS 84."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely
from shapely.geometry.base import BaseGeometry

from bayeskdp.core.errors import InputError

_NOT_GEOJSON = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


def read_polygons(areas: Any) -> dict[str | int, BaseGeometry]:
    """By name, or by number where some have no name or share one."""
    is_file = isinstance(areas, os.PathLike) or (isinstance(areas, str) and not _is_json(areas))
    source = f"{areas}: " if is_file else ""
    try:
        found = list(_features(areas, None, None))
        if not found:
            raise InputError("no area was given")
        names: list[Any] = [None if name is None else str(name) for name, _ in found]
        labels = names if None not in names and len(set(names)) == len(names) else range(len(names))
        return {label: _checked(label, shape) for label, (_, shape) in zip(labels, found, strict=True)}
    except InputError as error:
        raise InputError(f"{source}{error}") from error
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{source}the crs of the areas cannot be converted to WGS 84: {error}") from error
    except (*_NOT_GEOJSON, shapely.errors.ShapelyError) as error:
        raise InputError(f"{source}the areas are not GeoJSON or Shapely polygons: {error}") from error


def _features(areas: Any, name: object, crs: Any) -> Iterator[tuple[object, BaseGeometry | None]]:
    """``name`` and ``crs`` are those of what holds the areas."""
    if isinstance(areas, str | os.PathLike):
        yield from _features(_load(areas), name, crs)
    elif areas is None or isinstance(areas, BaseGeometry):
        yield name, areas if areas is None or crs is None else _in_wgs84(areas, crs)
    elif hasattr(areas, "__geo_interface__"):
        yield from _features(areas.__geo_interface__, name, getattr(areas, "crs", crs))
    elif not isinstance(areas, Mapping):
        for each in areas:
            yield from _features(each, name, crs)
    elif not isinstance(kind := areas.get("type"), str):
        for key, each in areas.items():
            yield from _features(each, key, crs)
    else:
        crs = _named_crs(areas["crs"]) if areas.get("crs") else crs
        if kind.lower() == "featurecollection":
            yield from _features(list(map(_member, areas["features"])), name, crs)
        elif kind.lower() == "feature":
            own = (areas.get("properties") or {}).get("name", areas.get("id"))
            yield from _features(_member(areas["geometry"]), own if name is None else name, crs)
        else:
            yield from _features(shapely.geometry.shape(areas), name, crs)


def _member(item: Any) -> Any:
    """A feature or a geometry. Text inside GeoJSON must never be taken for the name of another file."""
    if (
        item is None
        or hasattr(item, "__geo_interface__")
        or (isinstance(item, Mapping) and isinstance(item["type"], str))
    ):
        return item
    raise TypeError(f"found a {type(item).__name__} in place of a feature or a geometry")


def _named_crs(member: Mapping[str, Any]) -> str:
    """GeoJSON of 2008 may name its system. Its points have the longitude or easting first, whatever the system."""
    properties = member["properties"]
    return str(properties["name"]) if "name" in properties else f"EPSG:{properties.get('code')}"


def _in_wgs84(shape: BaseGeometry, crs: Any) -> BaseGeometry:
    transformer = pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
    return shapely.transform(shape, lambda points: np.column_stack(transformer.transform(*points.T)))


def _is_json(text: str) -> bool:
    return text.lstrip().startswith("{")


def _load(source: str | os.PathLike[str]) -> Mapping[str, Any]:
    try:
        is_text = isinstance(source, str) and _is_json(source)
        content = json.loads(str(source) if is_text else Path(source).expanduser().read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read as GeoJSON: {error}") from error
    if not isinstance(content, Mapping) or not isinstance(content.get("type"), str):
        raise InputError("not GeoJSON, since it has no type")
    return content


def _checked(name: object, shape: BaseGeometry | None) -> BaseGeometry:
    if shape is None or shape.is_empty:
        raise InputError(f"area {name} {'has no geometry' if shape is None else 'is empty'}")
    # A collection, as from shapely.make_valid, may also hold lines and points. They cover nothing.
    parts = shapely.get_parts(shape) if shape.geom_type == "GeometryCollection" else [shape]
    if not (polygons := [part for part in parts if part.geom_type in ("Polygon", "MultiPolygon")]):
        raise InputError(f"area {name} is a {shape.geom_type}, not a polygon")
    west, south, east, north = shape.bounds
    if not (west >= -360 and east <= 360 and south >= -90 and north <= 90):
        raise InputError(f"area {name} is not in degrees of longitude and latitude: its bounds are {shape.bounds}")
    for polygon in polygons:
        if not polygon.is_valid:
            raise InputError(f"area {name} is not valid ({shapely.is_valid_reason(polygon)}); try shapely.make_valid")
    return polygons[0] if len(polygons) == 1 else shapely.union_all(polygons)
