"""Labelled data from Py-ART radars and from plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io import units
from bayeskdp.io.layout import SITE, as_text
from bayeskdp.io.readers.cfradial import RAY_INDICES, split_volume, with_dates
from bayeskdp.io.site import set_site

PYART_BY_RAY = ("time", "azimuth", "elevation")
PYART_BY_SWEEP = ("fixed_angle", *RAY_INDICES)


def to_xarray(data: Any) -> xr.DataTree | xr.Dataset:
    """A DataTree or Dataset as it is, or a Py-ART ``Radar`` as a DataTree with each sweep's rays in their order."""
    if isinstance(data, xr.DataTree | xr.Dataset):
        return data
    if all(hasattr(data, name) for name in ("fields", "range", "sweep_mode", *PYART_BY_RAY, *PYART_BY_SWEEP)):
        return radar_to_tree(data, None, sort_rays=False)
    advice = ": give it a range with sweep_from_arrays first" if isinstance(data, np.ndarray | xr.DataArray) else ""
    kinds = "a path, an xarray DataTree or Dataset or a Py-ART Radar"
    raise InputError(f"expected {kinds}, not {type(data).__name__}{advice}")


def radar_to_tree(radar: Any, sweep: int | None, *, sort_rays: bool) -> xr.DataTree:
    tree = split_volume(_flat_volume(radar), sweep, sort_rays=sort_rays)
    set_site(tree, None)
    return tree


def sweep_from_arrays(
    phase: ArrayLike,
    range: ArrayLike,
    *,
    reflectivity: ArrayLike | None = None,
    zdr: ArrayLike | None = None,
    rhohv: ArrayLike | None = None,
    snr: ArrayLike | None = None,
) -> xr.Dataset:
    """Make a sweep from plain or masked NumPy arrays.

    Parameters
    ----------
    phase : array_like, shape (rays, gates) or (gates,)
        Measured differential phase in degrees. Masked values and NaN mean no data.
    range : array_like, shape (gates,)
        Evenly spaced gate centres in m or km. Steps up to 2 are taken as km and steps from 5 as m.
    reflectivity, zdr, rhohv, snr : array_like, optional
        With the shape of ``phase``: reflectivity in dBZ, differential reflectivity in dB, correlation as a fraction
        or in percent, and signal-to-noise ratio in dB.

    Returns
    -------
    xarray.Dataset
        ``PHIDP`` and whichever of ``DBZH``, ``ZDR``, ``RHOHV`` and ``SNRH`` were given, with dimensions
        ``(azimuth, range)``, or ``(range,)`` for one ray.

    Examples
    --------
    >>> sweep_from_arrays([10.0, 10.4, 11.1], [0.1, 0.2, 0.3])["range"].attrs
    {'units': 'km'}
    """
    given = {
        "phase": ("PHIDP", phase, "degrees"),
        "reflectivity": ("DBZH", reflectivity, "dBZ"),
        "zdr": ("ZDR", zdr, "dB"),
        "rhohv": ("RHOHV", rhohv, "unitless"),
        "snr": ("SNRH", snr, "dB"),
    }
    shape, gates = _filled(phase, "phase").shape, _filled(range, "range")
    if len(shape) not in (1, 2):
        raise InputError(f"phase must have the shape (rays, gates) or (gates,), not {shape}")
    if gates.shape != shape[-1:]:
        raise InputError(f"range has the shape {gates.shape}, but phase has {shape[-1]} gates along its last axis")
    moments = {}
    for role, (name, array, unit) in given.items():
        if array is not None:
            values = _filled(array, role)
            if values.shape != shape:
                raise InputError(f"{role} has the shape {values.shape}, but phase has {shape}")
            moments[name] = (("azimuth", "range")[-len(shape) :], values, {"units": unit})
    spacing = float(gates[1] - gates[0]) if gates.size > 1 else np.nan
    evident = 0 < spacing <= units.KM_SPACING_MAX or spacing >= units.M_SPACING_MIN
    attrs = {"units": units.range_units(None, spacing)} if evident else {}
    return xr.Dataset(moments, {"range": ("range", gates, attrs)})


def _filled(array: Any, name: str) -> NDArray:
    """Floating-point values with NaN where they were masked."""
    try:
        values = np.ma.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array") from error
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan)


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
        np.asarray(data) if np.asarray(data).dtype.kind in "iub" and not np.ma.is_masked(data) else _filled(data, name)
    )
    # Py-ART keeps the packing attributes beside data that is already unpacked.
    attrs = {key: value for key, value in entry.items() if key not in ("data", "scale_factor", "add_offset")}
    return xr.Variable(dims, np.ravel(values) if isinstance(dims, str) else values, attrs)
