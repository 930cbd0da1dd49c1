"""Bring a volume into the shape that every writer expects, without touching the caller's data."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io import nodata, units
from bayeskdp.io.layout import SITE, as_text, build_volume, scan_angle, sweep_index, sweep_names
from bayeskdp.io.names import RANGE_NAMES, moment_names, plain, range_dim

PLACEHOLDER = {"comment": "not in the input; the format requires a value"}
# Deflate takes far longer than a plain write, except on long runs of one value.
COMPRESS_ABOVE = 0.7  # share of the gates that hold NaN or one same value


class Volume(NamedTuple):
    root: xr.Dataset
    sweeps: dict[str, xr.Dataset]  # moments are (time, range) with range in metres; rays keep their order
    others: dict[str, xr.Dataset]  # further groups, by path


def conform(data: xr.DataTree | xr.Dataset) -> Volume:
    if isinstance(data, xr.DataTree) and not data.children:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset):
        root = xr.Dataset(attrs=data.attrs)
        if "frequency" in data.dims:
            root, data = root.assign_coords(frequency=data["frequency"].variable), data.drop_dims("frequency")
        sweeps, others = {"sweep_0": data}, {}
    else:
        root = data.to_dataset()
        sweeps = {name: data.children[name].to_dataset(inherit=False) for name in sweep_names(data)}
        others = {
            node.relative_to(data): node.to_dataset(inherit=False)
            for node in data.descendants
            if node.relative_to(data) not in sweeps
        }
    if not sweeps:
        raise InputError("the tree has no group named sweep_0, sweep_1, ... to write")
    sweeps = {name: _conform_sweep(_storable(sweep), name) for name, sweep in sweeps.items()}
    tree = build_volume(_storable(root), sweeps)
    root = tree.to_dataset()
    root = root.assign_coords({key: ((), np.nan, PLACEHOLDER) for key in SITE if key not in root.variables})
    root.attrs.setdefault("history", "")
    return Volume(
        root,
        {name: tree.children[name].to_dataset(inherit=False) for name in sweeps},
        {path: _storable(group) for path, group in others.items()},
    )


def worth_compressing(variable: xr.Variable) -> bool:
    if variable.ndim < 2 or variable.size == 0:
        return False
    picked = variable.values.flat[:: variable.size // nodata.SAMPLE_SIZE | 1]
    return bool(np.unique(picked, return_counts=True)[1].max() > COMPRESS_ABOVE * picked.size)


def time_encoding(times: xr.DataArray) -> dict[str, Any]:
    known = times.values[~np.isnat(times.values)]
    start = np.datetime_as_string(known.min(), unit="s") if known.size else "1970-01-01T00:00:00"
    return {"units": f"seconds since {start}Z", "dtype": "float64"}


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """netCDF and HDF5 attributes are text or numbers only."""
    stored: dict[str, Any] = {}
    for key, value in attrs.items():
        if value is None or key == "coordinates":
            continue
        if isinstance(value, str | bytes):
            stored[str(key)] = as_text(value) if isinstance(value, bytes) else str(value)
            continue
        try:
            array = np.asarray(value)
        except ValueError:  # a ragged list
            array = np.asarray(None)
        if array.dtype.kind in "bfiu" and array.ndim <= 1:
            stored[str(key)] = (array.astype(np.int8) if array.dtype.kind == "b" else array)[()]
        else:
            stored[str(key)] = to_json(value)
    return stored


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    moments = moment_names(dataset)
    variables = {}
    for name, original in dataset.variables.items():
        variable = original.to_base_variable()
        if name in moments:
            variable = nodata.unpacked(variable, nexrad=dataset.encoding.get("engine") == "nexradlevel2")
        data, attrs = variable.data, _storable_attrs(variable.attrs)
        if variable.dtype.kind in "OST":
            items = np.ravel(variable.values)
            if all(isinstance(item, str | bytes) for item in items):
                data = np.array([as_text(item) for item in items], dtype=str).reshape(variable.shape)
            elif all(item is None or np.isscalar(item) for item in items):  # xradar gives None for a missing number
                data = variable.values.astype(float)
            elif all(isinstance(item, dict) for item in items):  # the extended ray headers of IRIS
                data = np.array([to_json(item) for item in items]).reshape(variable.shape)
            else:
                raise InputError(f"{name} holds Python objects, which a radar file cannot store")
        elif variable.dtype.kind == "M":
            attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
        elif not variable.dtype.isnative:
            data = data.astype(variable.dtype.newbyteorder("="))
        attrs.pop("_FillValue", None)
        variables[name] = xr.Variable(variable.dims, data, attrs)
    return xr.Dataset(
        {name: variables[name] for name in dataset.data_vars},
        {name: variables[name] for name in dataset.coords},
        _storable_attrs(dataset.attrs),
    )


def _conform_sweep(sweep: xr.Dataset, name: str) -> xr.Dataset:
    sweep = _with_range_in_metres(sweep, name)
    moments = moment_names(sweep)
    ray_dims = {dim for moment in moments for dim in sweep.variables[moment].dims} - {"range"}
    if not moments or len(ray_dims) > 1:
        raise InputError(f"{name} is not a sweep of rays and range: its dimensions are {dict(sweep.sizes)}")
    mode = "rhi" if scan_angle(sweep) == "elevation" else "azimuth_surveillance"
    if not ray_dims:
        along = [*moments, *(key for key in ("time", "azimuth", "elevation") if key in sweep.variables)]
        ray = {key: sweep.variables[key].set_dims(("time", *sweep.variables[key].dims)) for key in along}
        sweep = sweep.drop_vars(along).assign(ray)
    elif (dim := ray_dims.pop()) != "time":
        if "time" in sweep.variables:
            sweep = sweep.assign_coords(time=sweep.variables["time"].set_dims({dim: sweep.sizes[dim]}))
        sweep = sweep.swap_dims({dim: "time"})
    rays = sweep.sizes["time"]
    if "time" in sweep.variables and sweep["time"].dtype.kind != "M":
        raise InputError(f"time in {name} holds {sweep['time'].dtype} values, not dates: decode it first")
    defaults = {
        "time": np.full(rays, np.datetime64(0, "ns")),
        "azimuth": np.arange(rays) * 360 / rays,
        "elevation": np.zeros(rays),
    }
    for key, default in defaults.items():
        known = sweep.variables[key].set_dims({"time": rays}) if key in sweep.variables else None
        sweep = sweep.assign_coords({key: ("time", default, PLACEHOLDER) if known is None else known})
    fixed_angle = float(np.median(sweep["azimuth" if mode == "rhi" else "elevation"]))
    scalars = {"sweep_mode": mode, "sweep_fixed_angle": fixed_angle, "sweep_number": sweep_index(name)}
    scalars |= {"prt_mode": "not_set", "follow_mode": "not_set"}
    sweep = sweep.assign({key: value for key, value in scalars.items() if key not in sweep.variables})
    return sweep.transpose("time", "range", ...)


def _with_range_in_metres(sweep: xr.Dataset, name: str) -> xr.Dataset:
    dim = range_dim(sweep)
    key = next(
        (key for key, item in sweep.variables.items() if item.dims == (dim,) and plain(str(key)) in RANGE_NAMES), None
    )
    if key is None:
        raise InputError(f"{name} has no range coordinate")
    gates = sweep.variables[key]
    values, attrs = gates.values, gates.attrs
    unit = units.labelled_units(gates, "m", "km")
    if gates.size > 1:
        unit = units.range_units(unit, abs(float(values[1] - values[0])))
    if unit == "km":
        values = values.astype(np.float64) * 1000
    sweep = sweep.drop_vars([key])
    if dim != "range":
        sweep = sweep.rename_dims({dim: "range"})
    return sweep.assign_coords(range=("range", values, {**attrs, "units": "meters"}))
