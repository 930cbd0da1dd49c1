"""Results as the fields of a Py-ART ``Radar``."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io.export import Export, stored_gates
from bayeskdp.io.layout import sweep_index
from bayeskdp.io.names import gridded_names
from bayeskdp.io.scan import as_scan
from bayeskdp.io.stacks import stack_dim
from bayeskdp.io.writers.cfradial1 import write_cfradial1
from bayeskdp.io.writers.conform import conform
from bayeskdp.io.writers.quantities import odim_names
from bayeskdp.products.fields import BY_NAME

# The keys of Py-ART's configuration, which gives the names. Each of our errors takes its estimate's name and a suffix.
_ESTIMATES = {
    "KDP": "corrected_specific_differential_phase",
    "PHIDP": "corrected_differential_phase",
    "DBZH_CORR": "corrected_reflectivity",
    "ZDR_CORR": "corrected_differential_reflectivity",
    "AH": "specific_attenuation",
    "PIA": "path_integrated_attenuation",
    "RATE": "radar_estimated_rain_rate",
}
_MEASURED = {
    "DBZH": "reflectivity",
    "TH": "total_power",
    "ZDR": "differential_reflectivity",
    "RHOHV": "cross_correlation_ratio",
    "PHIDP": "differential_phase",
    "KDP": "specific_differential_phase",
    "VRADH": "velocity",
    "WRADH": "spectrum_width",
    "SNRH": "signal_to_noise_ratio",
    "SQIH": "normalized_coherent_power",
}
_OURS = "bayeskdp_field"  # key in a field's dictionary: our name for it
_ANGLE_TOLERANCE = 0.3  # degrees: readers place a ray at its start or its middle, and differ by up to half a fine ray


def to_pyart(result: xr.DataTree | xr.Dataset | str | os.PathLike[str], radar: Any = None) -> Any:
    """Put the results of `estimate` into a Py-ART ``Radar``, under Py-ART's names.

    Kdp becomes ``corrected_specific_differential_phase``, and also ``specific_differential_phase`` if the radar has
    none. docs/migrating.md lists the other names.

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or path
        Of one scan.
    radar : pyart.core.Radar, optional
        The scan that was estimated, which gains the fields. One of its own that has such a name is kept with the
        suffix ``_input``. By default a new Radar is made, with the measured moments too.

    Returns
    -------
    pyart.core.Radar

    Raises
    ------
    InputError
        If there is no estimate, or the radar's rays and gates are not those of the result.
    """
    import pyart

    if not isinstance(result, xr.DataTree | xr.Dataset | str | os.PathLike):
        raise InputError(f"expected what estimate returned, and then the Radar, not {type(result).__name__}")
    if dim := stack_dim(result := as_scan(result)):
        raise InputError(f"a Radar holds one scan: pick it with .isel({dim}=0)")
    volume = conform(result, Export())
    sweeps = {name: sweep.compute() for name, sweep in volume.sweeps.items()}
    estimated = {name: sweep for name, sweep in sweeps.items() if "KDP_EST" in sweep}
    if not estimated:
        raise InputError("the result has no KDP_EST: run estimate first")
    ours = list(dict.fromkeys(name for sweep in estimated.values() for name in gridded_names(sweep) if name in BY_NAME))
    if radar is None:
        with tempfile.TemporaryDirectory(prefix="bayeskdp-") as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the reader's future, and of how xradar would read this file
            write_cfradial1(volume._replace(sweeps=sweeps), path := Path(folder, "scan.nc"))
            radar = pyart.io.read_cfradial(str(path))
        fields = {name: radar.fields.pop(name) | {_OURS: name} for name in ours}
        for name, quantity in odim_names(sweeps.values()).items():
            if quantity in _MEASURED and name in radar.fields:
                radar.fields.setdefault(pyart.config.get_field_name(_MEASURED[quantity]), radar.fields.pop(name))
    else:
        fields = _on_rays_of(radar, estimated, ours)

    names = {name: _pyart_name(name) for name in fields}
    for name, field in fields.items():
        if links := field.get("ancillary_variables"):
            field["ancillary_variables"] = " ".join(names.get(link, link) for link in links.split())
        if _OURS not in radar.fields.get(names[name], field):
            radar.fields[f"{names[name]}_input"] = radar.fields[names[name]]
        radar.fields[names[name]] = field
    plain_kdp = pyart.config.get_field_name("specific_differential_phase")
    if _OURS in radar.fields.get(plain_kdp, fields["KDP_EST"]):
        radar.fields[plain_kdp] = fields["KDP_EST"] | {"data": fields["KDP_EST"]["data"].copy()}
    return radar


def _pyart_name(name: str) -> str:
    import pyart

    stem, _, suffix = name.rpartition("_")
    if name in _ESTIMATES or (stem in _ESTIMATES and suffix == "EST"):
        return str(pyart.config.get_field_name(_ESTIMATES[name.removesuffix("_EST")]))
    return f"{_pyart_name(stem)}_{suffix.lower()}" if stem in _ESTIMATES else name.lower()


def _on_rays_of(radar: Any, sweeps: dict[str, xr.Dataset], names: list[str]) -> dict[str, dict[str, Any]]:
    fields: dict[str, dict[str, Any]] = {}
    for group, sweep in sweeps.items():
        # A lone Dataset is called sweep_0 here, whichever sweep it was.
        number = sweep_index(group) if len(sweeps) > 1 or group != "sweep_0" else _number_of(sweep, radar)
        if number >= radar.nsweeps:
            raise InputError(f"the result has {group}, but the radar has {radar.nsweeps} sweeps")
        rows, gates = radar.get_slice(number), min(radar.ngates, sweep.sizes["range"])
        spacing = float(np.ptp(sweep["range"].values)) / max(sweep.sizes["range"] - 1, 1)
        if not np.allclose(radar.range["data"][:gates], sweep["range"][:gates], rtol=0, atol=0.6 * spacing):
            raise InputError(f"the gates of {group} are not those of the radar")
        rays = _matching_rays(radar, rows, sweep, group)
        for name in (name for name in names if name in sweep):
            values = stored_gates(sweep, name, packed=False).values
            if name not in fields:
                blank = np.ma.array(np.zeros((radar.nrays, radar.ngates), values.dtype), mask=True)
                fields[name] = {**sweep[name].attrs, _OURS: name, "data": blank}
            fields[name]["data"][rows, :gates] = np.ma.masked_invalid(values[rays, :gates])
    return fields


def _number_of(sweep: xr.Dataset, radar: Any) -> int:
    number = int(sweep["sweep_number"])
    return number if radar.nsweeps > 1 and number < radar.nsweeps else 0


def _matching_rays(radar: Any, rows: slice, sweep: xr.Dataset, group: str) -> NDArray[np.intp]:
    """For each of the radar's rays, the sweep's: the same where they are in one order, else the nearest."""
    turns = [
        np.asarray(getattr(radar, name)["data"][rows])[:, None] - sweep[name].values
        for name in ("azimuth", "elevation")
    ]
    distance = np.hypot(*((turn + 180) % 360 - 180 for turn in turns))
    if distance.shape[0] == distance.shape[1] and not distance.diagonal().any():
        return np.arange(len(distance))
    if not distance.min(axis=1).max() <= _ANGLE_TOLERANCE:
        raise InputError(f"the rays of {group} are not those of the radar: they differ in angle")
    return distance.argmin(axis=1)
