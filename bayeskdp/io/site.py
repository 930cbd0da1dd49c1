"""Where the radar stands."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.layout import SITE

Site = tuple[float, float, float]  # degrees north, degrees east, m above sea level

_LIMITS = ((-90, 90), (-180, 360), (-500, 9000))  # the last from the lowest to the highest land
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


def set_site(tree: xr.DataTree, site: Site | None) -> None:
    """Without a site, 0° N 0° E becomes NaN: xradar and Py-ART give it for a file that has none."""
    if site is None:
        if any(name not in tree.variables or tree.variables[name].values.any() for name in SITE[:2]):
            return
        site = (np.nan, np.nan, float(np.ravel(tree.variables.get("altitude", 0))[0]) or np.nan)
    for name, value, units in zip(SITE, site, _UNITS, strict=True):
        tree.coords[name] = ((), value, {"units": units, "standard_name": name})
