"""Py-ART's ``Radar`` as a DataTree, and the formats that only Py-ART reads, where it is installed."""

import io
import warnings
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.adapters import filled
from bayeskdp.io.layout import SITE, as_text
from bayeskdp.io.readers.cfradial import RAY_INDICES, split_volume, with_dates
from bayeskdp.io.site import set_site

PYART_BY_RAY = ("time", "azimuth", "elevation")
PYART_BY_SWEEP = ("fixed_angle", *RAY_INDICES)
PYART_FORMATS = {"edge": "EDGE netCDF", "mdv": "MDV", "chl": "CSU-CHILL", "nexrad_cdm": "NEXRAD netCDF"}
# EDGE's names for the moments that no other format has.
_EDGE_NAMES = {"Corrected_Intensity": "DBZH", "Intensity": "DBTH", "Radial_Velocity": "VRADH"}


def read_with_pyart(path: Path, kind: str, sweep: int | None) -> xr.DataTree:
    # Importing Py-ART prints a banner and changes the warning filters, and its readers warn of their own future.
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            import pyart
        except ImportError as error:
            advice = "which only Py-ART reads: pip install arm_pyart"
            raise InputError(f"is in the {PYART_FORMATS[kind]} format, {advice}") from error
        radar = (pyart.aux_io.read_edge_netcdf if kind == "edge" else pyart.io.read)(str(path))
    radar.fields = {_EDGE_NAMES.get(name, name): field for name, field in radar.fields.items()}
    return radar_to_tree(radar, sweep, sort_rays=True)


def is_radar(data: object) -> bool:
    return all(hasattr(data, name) for name in ("fields", "range", "sweep_mode", *PYART_BY_RAY, *PYART_BY_SWEEP))


def radar_to_tree(radar: Any, sweep: int | None, *, sort_rays: bool) -> xr.DataTree:
    tree = split_volume(_flat_volume(radar), sweep, sort_rays=sort_rays)
    set_site(tree, None)
    return tree


def _flat_volume(radar: Any) -> xr.Dataset:
    """A Radar holds the variables of a CfRadial 1 file as dictionaries."""
    flat = xr.Dataset(attrs=dict(getattr(radar, "metadata", None) or {}))
    for dim, names in (("range", ("range",)), ("time", PYART_BY_RAY), ("sweep", PYART_BY_SWEEP)):
        for name in names:
            flat[name] = _variable(dim, getattr(radar, name), name)
    modes = [as_text(mode) for mode in radar.sweep_mode["data"]]
    if len(modes) != flat.sizes["sweep"]:  # pyart.util.join_radar runs the letters of all the modes together
        modes = ["rhi" if radar.scan_type == "rhi" else "azimuth_surveillance"] * flat.sizes["sweep"]
    flat["sweep_mode"] = ("sweep", modes)
    flat["sweep_number"] = ("sweep", np.arange(flat.sizes["sweep"]))
    flat["time"] = with_dates(flat[["time"]])["time"].variable
    for name in SITE:
        if entry := getattr(radar, name, None):
            flat[name] = _variable("site", entry, name)[0]
    for name, entry in (getattr(radar, "instrument_parameters", None) or {}).items():
        values = np.asarray(entry["data"])
        if name == "frequency":
            flat[name] = _variable("frequency", entry, name)
        elif values.shape == flat["time"].shape and values.dtype.kind in "fiu":
            flat[name] = _variable("time", entry, name)
    for name, entry in radar.fields.items():
        flat[name] = _variable(("time", "range"), entry, name)
    if "NEXRAD" in str(flat.attrs.get("original_container")):
        flat.attrs["radar_band"] = "S"
    return flat


def _variable(dims: str | tuple[str, str], entry: Mapping[str, Any], name: str) -> xr.Variable:
    data = entry["data"]
    values = (
        np.asarray(data) if np.asarray(data).dtype.kind in "iub" and not np.ma.is_masked(data) else filled(data, name)
    )
    # Py-ART keeps the packing attributes beside data that is already unpacked.
    attrs = {key: value for key, value in entry.items() if key not in ("data", "scale_factor", "add_offset")}
    return xr.Variable(dims, np.ravel(values) if isinstance(dims, str) else values, attrs)
