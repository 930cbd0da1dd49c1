"""Which radar made a scan, and when."""

import re

import numpy as np
import xarray as xr

from bayeskdp.io.site import radar_site

_EMPTY = ("", "none", "unknown", "nan")  # what readers put where a file has no name
_SAME_SITE = 0.02  # degrees, about 2 km: formats round a site differently
_FEWEST_LETTERS = 3  # a number or a single letter means nothing outside its network


def radar_name(scan: xr.DataTree | xr.Dataset) -> str:
    """For a title: the radar's own name if that means something, else where it stands. Empty if neither is known."""
    source = dict(re.findall(r"\b(PLC|NOD|WMO):([^,;]+)", str(scan.attrs.get("source", ""))))  # ODIM's identifiers
    stated = [source.get("PLC"), scan.attrs.get("instrument_name"), scan.attrs.get("site_name"), *source.values()]
    names = [
        str(name).strip(" \0").removesuffix(", Radar") for name in stated if str(name).strip().lower() not in _EMPTY
    ]
    for name in names:
        if sum(map(str.isalpha, name)) >= _FEWEST_LETTERS:
            return name
    if (site := radar_site(scan)) is None:
        return f"radar {names[0]}" if names else ""
    latitude, longitude = site
    return f"the radar at {abs(latitude):.2f}°{'NS'[latitude < 0]} {abs(longitude):.2f}°{'EW'[longitude < 0]}"


def same_site(first: tuple[float, float] | None, other: tuple[float, float] | None) -> bool:
    """True too where either is not known."""
    return first is None or other is None or bool(np.abs(np.subtract(first, other)).max() < _SAME_SITE)


def start_time(scan: xr.DataTree | xr.Dataset) -> np.datetime64:
    """Of the earliest ray, to the second; NaT if no ray has a time."""
    nodes = scan.subtree if isinstance(scan, xr.DataTree) else [scan]
    times = [np.ravel(node.variables["time"].values) for node in nodes if "time" in node.variables]
    known = [values[~np.isnat(values)] for values in times if values.dtype.kind == "M"]
    return min((values.min() for values in known if values.size), default=np.datetime64("NaT")).astype("datetime64[s]")
