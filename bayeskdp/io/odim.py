"""ODIM_H5 2.2 output, and the return of what ODIM has no place for when we read it again.

xradar's exporter overflows inherited packing and drops attributes and per-ray variables, hence this one.
"""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io import units
from bayeskdp.io.conform import Volume, to_json, worth_compressing
from bayeskdp.io.layout import as_text, build_volume, scan_angle, select_sweeps, sweep_index
from bayeskdp.io.names import moment_names
from bayeskdp.io.nodata import NO_ECHO

NOTES = "cf_metadata"  # attribute of the how groups, JSON: attributes and the variables that are not moments
NODATA, UNDETECT = -9999.0, -8888.0  # codes in float moments, beyond any measurement
FIXED_STRING_BYTES = 60_000  # an HDF5 attribute holds 64 kB unless it is of variable length
RANGE_TOLERANCE = 0.1  # of a gate


def write_odim(volume: Volume, path: Path) -> None:
    root = volume.root
    start = min(sweep["time"].values.min() for sweep in volume.sweeps.values())
    source = str(root.attrs.get("source", ""))
    if source[3:4] != ":":  # ODIM wants identifiers such as NOD:, WMO: or PLC:
        source = f"PLC:{root.attrs.get('instrument_name') or 'unknown'}"
    kind = "ELEV" if all(scan_angle(sweep) == "elevation" for sweep in volume.sweeps.values()) else "PVOL"
    site = {"lat": "latitude", "lon": "longitude", "height": "altitude"}
    groups = {name: _describe(group) for name, group in {"/": root, **volume.others}.items()}
    notes = {"names": list(volume.sweeps), "groups": groups}
    how = {**_provenance(root), "software": "bayeskdp", NOTES: to_json(notes)}
    if frequency := units.frequency_ghz(root):
        how["wavelength"] = 100 * units.LIGHT_SPEED / (frequency * 1e9)
    with h5py.File(path, "w") as file:
        _set(file, Conventions="ODIM_H5/V2_2")
        _set(file.create_group("what"), object=kind, version="H5rad 2.2", source=source, **_stamp("", start))
        _set(file.create_group("where"), **{key: float(np.ravel(root[name])[0]) for key, name in site.items()})
        _set(file.create_group("how"), **how)
        for number, (name, sweep) in enumerate(volume.sweeps.items(), start=1):
            _write_sweep(file.create_group(f"dataset{number}"), name, sweep.compute())


def _write_sweep(group: h5py.Group, name: str, sweep: xr.Dataset) -> None:
    angle = scan_angle(sweep)
    order = np.argsort(sweep[angle].values % 360 if angle == "azimuth" else sweep[angle].values, kind="stable")
    moments = moment_names(sweep)
    rays = sweep.drop_vars(moments).isel(time=order)
    gates, times = rays["range"].values.astype(float), rays["time"].values
    spacing = (gates[-1] - gates[0]) / (gates.size - 1) if gates.size > 1 else 2 * gates[0]
    if spacing <= 0 or np.abs(gates - np.linspace(gates[0], gates[-1], gates.size)).max() > RANGE_TOLERANCE * spacing:
        raise InputError(f"ODIM needs evenly spaced gates, which {name} does not have")
    product = "RHI" if angle == "elevation" else "SCAN"
    _set(group.create_group("what"), product=product, **_stamp("start", times.min()), **_stamp("end", times.max()))
    where = {"az_angle" if angle == "elevation" else "elangle": float(rays["sweep_fixed_angle"])}
    where |= {"nbins": gates.size, "nrays": times.size, "a1gate": int(times.argmin())}
    _set(group.create_group("where"), rstart=(gates[0] - spacing / 2) / 1000, rscale=spacing, **where)
    azimuth, elevation = rays["azimuth"].values.astype(float), rays["elevation"].values.astype(float)
    half_ray = float(np.median(np.diff(azimuth % 360))) / 2 if angle == "azimuth" and times.size > 1 else 0.0
    half_ray = min(half_ray, 0.5 * 360 / max(times.size, 4))
    seconds = (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    how = {"startazA": (azimuth - half_ray) % 360, "stopazA": (azimuth + half_ray) % 360, "elangles": elevation}
    how |= {"startazT": seconds, "stopazT": seconds}
    if times.size == 1:  # h5netcdf strips one level from an attribute of one value, and xradar needs an array
        how = {key: value[None] for key, value in how.items()}
    _set(group.create_group("how"), **how, **_provenance(sweep), **{NOTES: to_json(_describe(rays))})
    for number, moment in enumerate(moments, start=1):
        variable = sweep.variables[moment].set_dims({"time": times.size, "range": gates.size})
        _write_moment(group.create_group(f"data{number}"), moment, variable.isel(time=order))


def _write_moment(group: h5py.Group, name: str, variable: xr.Variable) -> None:
    values = variable.values
    if values.dtype.kind == "b":
        values = values.astype(np.uint8)
    if values.dtype.kind == "f":
        nodata, undetect = NODATA, float(np.ravel(variable.attrs.get(NO_ECHO, UNDETECT))[0])
        values = np.where(np.isnan(values), values.dtype.type(nodata), values)
    elif values.dtype.kind in "iu":
        if values.max() == np.iinfo(values.dtype).max:  # that value is about to mean no data
            values = values.astype(np.int64)
        nodata = undetect = float(min(np.iinfo(values.dtype).max, 2**53))
    else:
        raise InputError(f"ODIM holds numbers only, but {name} holds {values.dtype}")
    compression = {"compression": "gzip", "compression_opts": 1} if worth_compressing(variable) else {}
    _set(group.create_dataset("data", data=values, **compression), CLASS="IMAGE", IMAGE_VERSION="1.2")
    _set(group.create_group("what"), quantity=name, gain=1.0, offset=0.0, nodata=nodata, undetect=undetect)
    _set(group.create_group("how"), **{NOTES: to_json({"dtype": variable.dtype.name, "attrs": variable.attrs})})


def has_notes(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "how" in file and NOTES in file["how"].attrs


def read_own_odim(path: Path, sweep: int | None) -> xr.DataTree:
    """A file from write_odim, with every name, type and attribute as it was."""
    with h5py.File(path, "r") as file:
        notes = _notes(file)
        groups = {name: _restore(group) for name, group in notes["groups"].items()}
        wanted = select_sweeps(sorted(notes["names"], key=sweep_index), sweep)
        sweeps = {name: _read_sweep(file[f"dataset{notes['names'].index(name) + 1}"]) for name in wanted}
    return build_volume(groups.pop("/"), sweeps, groups)


def _read_sweep(group: h5py.Group) -> xr.Dataset:
    sweep = _restore(_notes(group))
    for key in sorted((key for key in group if key.startswith("data")), key=lambda key: int(key[4:])):
        what, values = group[key]["what"].attrs, group[key]["data"][...]
        notes = _notes(group[key]) or {"dtype": "float32", "attrs": {}}  # another tool has added this moment
        if np.dtype(notes["dtype"]).kind == "f":
            values = np.where(values == what["nodata"], np.nan, values * what["gain"] + what["offset"])
        sweep[as_text(what["quantity"])] = (("time", "range"), values.astype(notes["dtype"]), notes["attrs"])
    return sweep.swap_dims(time=scan_angle(sweep))


def _notes(group: h5py.Group) -> dict[str, Any]:
    return json.loads(as_text(group["how"].attrs.get(NOTES, "{}"))) if "how" in group else {}


def _describe(dataset: xr.Dataset) -> dict[str, Any]:
    variables = {
        name: {"dims": item.dims, "dtype": item.dtype.str, "data": item.values, "attrs": item.attrs}
        for name, item in dataset.variables.items()
    }
    return {"attrs": dataset.attrs, "coords": list(dataset.coords), "variables": variables}


def _restore(described: dict[str, Any]) -> xr.Dataset:
    variables = {
        name: (item["dims"], np.array(item["data"], dtype=item["dtype"]), item["attrs"])
        for name, item in described["variables"].items()
    }
    return xr.Dataset(variables, attrs=described["attrs"]).set_coords(described["coords"])


def _provenance(dataset: xr.Dataset) -> dict[str, Any]:
    """Our own attributes, which are also stored one by one for readers that know only HDF5."""
    return {key: value for key, value in dataset.attrs.items() if key.startswith("bayeskdp_")}


def _stamp(prefix: str, moment: np.datetime64) -> dict[str, str]:
    date, _, time = np.datetime_as_string(moment, unit="s").replace("-", "").replace(":", "").partition("T")
    return {f"{prefix}date": date, f"{prefix}time": time}


def _set(node: h5py.HLObject, **attrs: Any) -> None:
    for key, value in attrs.items():
        if isinstance(value, str) and len(text := value.encode()) < FIXED_STRING_BYTES:
            # ODIM asks for null-terminated strings of fixed length.
            string_type = h5py.h5t.C_S1.copy()
            string_type.set_size(len(text) + 1)
            node.attrs.create(key, text, dtype=h5py.Datatype(string_type))
        else:
            node.attrs[key] = value
