"""Where the radar stands."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io.layout import SITE
from bayeskdp.io.units import labelled_units

Site = tuple[float, float, float]  # degrees north, degrees east, m above sea level
Holder = xr.DataTree | xr.Dataset | None

_LIMITS = ((-90, 90), (-180, 360), (-500, 9000))  # the last from the lowest to the highest land
_METRES = {"km": 1000.0, "feet": 0.3048}
_HIGHEST_RADAR = 5000.0  # m; those on the Tibetan plateau stand below it
_HIGHEST_PLATFORM = 30_000.0  # m; above any aircraft, so higher values are fill values
_UNITS = ("degrees_north", "degrees_east", "meters")


def checked_site(site: Sequence[float] | None) -> Site | None:
    if site is None:
        return None
    try:
        latitude, longitude, altitude = map(float, () if isinstance(site, str) else site)
    except (TypeError, ValueError) as error:
        raise InputError(f"the site must be latitude, longitude and altitude in m, not {site!r}") from error
    for name, value, (low, high) in zip(SITE, (latitude, longitude, altitude), _LIMITS, strict=True):
        if not low <= value <= high:
            raise InputError(f"the site's {name} must be from {low} to {high}, not {value:g}")
    return latitude, longitude, altitude


def _stated(name: str, holders: Iterable[Holder]) -> Iterator[tuple[NDArray[np.float64], xr.Variable]]:
    """The values of a coordinate in each holder that has it, and then in its sweeps."""
    for holder in holders:
        for node in holder.subtree if isinstance(holder, xr.DataTree) else [holder]:
            if node is not None and (variable := node.variables.get(name)) is not None and variable.dtype.kind in "fiu":
                yield np.ravel(variable.values).astype(np.float64), variable


def radar_site(*holders: Holder) -> tuple[float, float] | None:
    """Latitude and longitude in degrees. Zero for both is how files say that they have none."""
    site = []
    for name, limit in zip(SITE[:2], (90, 360), strict=True):  # fill values lie beyond
        known = (values[np.abs(values) <= limit] for values, _ in _stated(name, holders))
        site.append(next((float(np.median(values)) for values in known if values.size), np.nan))
    latitude, longitude = site
    return (latitude, longitude - 360 * (longitude > 180)) if any(site) and np.isfinite(site).all() else None


def altitude_m(*holders: Holder) -> float | None:
    """Of the antenna above sea level, converted where its units say km or feet."""
    for values, variable in _stated("altitude", holders):
        metres = values * _METRES.get(str(labelled_units(variable, *_METRES)), 1.0)
        if (known := metres[(metres > _LIMITS[2][0]) & (metres < _HIGHEST_PLATFORM)]).size:
            return float(np.median(known))
    return None


def altitude_notes(*holders: Holder) -> list[str]:
    """What to tell the user of a scan that has a site. Bare arrays and lone sweeps have none."""
    advice = "give the site with open_radar(site=...) or --site"
    if (metres := altitude_m(*holders)) is None and any(any(True for _ in _stated(x, holders)) for x in SITE):
        return [f"the radar's altitude is missing, so heights and the freezing level count from the antenna; {advice}"]
    if metres is not None and metres > _HIGHEST_RADAR:
        return [
            f"the radar's altitude of {metres:.0f} m may be in feet, which would misplace the melting layer; {advice}"
        ]
    return []


def set_site(tree: xr.DataTree, site: Site | None) -> None:
    """Without a site, 0° N 0° E becomes NaN: xradar and Py-ART give it for a file that has none."""
    if site is None:
        if any(name not in tree.variables or tree.variables[name].values.any() for name in SITE[:2]):
            return
        site = (np.nan, np.nan, altitude_m(tree) or np.nan)
    for name, value, units in zip(SITE, site, _UNITS, strict=True):
        tree.coords[name] = ((), value, {"units": units, "standard_name": name})
