"""Variables and attributes in the types that netCDF, HDF5 and Zarr can hold."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io import nodata
from bayeskdp.io.layout import SITE, as_text
from bayeskdp.io.names import moment_names, range_dim
from bayeskdp.io.stacks import with_records_as_attributes

# CfRadial's variables that have one value a sweep, and one value a ray.
BY_SWEEP = (
    *("sweep_mode", "sweep_number", "sweep_fixed_angle", "fixed_angle", "prt_mode", "follow_mode"),
    *("polarization_mode", "rays_are_indexed", "ray_angle_res", "rays_angle_resolution", "target_scan_rate", *SITE),
)
BY_RAY = (
    *("nyquist_velocity", "unambiguous_range", "prt", "prt_ratio", "pulse_width", "n_samples", "scan_rate"),
    *("antenna_transition", "r_calib_index", "calib_index"),
)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy, without encodings."""
    engine = dataset.encoding.get("engine")
    dataset = _without_broadcast(with_records_as_attributes(dataset))
    moments = moment_names(dataset)
    variables = {}
    for name, original in dataset.variables.items():
        variable = original.to_base_variable()
        if name in moments:
            variable = nodata.unpacked(variable, engine)
        data, attrs = variable.data, _storable_attrs(variable.attrs)
        if variable.dtype.kind in "OSTU":
            data = _plain_values(str(name), variable.values)
        elif variable.dtype.kind == "M":
            attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
        elif variable.dtype == np.float16:
            data = data.astype(np.float32)
        elif not variable.dtype.isnative:
            data = data.astype(variable.dtype.newbyteorder("="))
        attrs.pop("_FillValue", None)
        variables[name] = xr.Variable(variable.dims, data, attrs)
    return xr.Dataset(
        {name: variables[name] for name in dataset.data_vars},
        {name: variables[name] for name in dataset.coords},
        _storable_attrs(dataset.attrs),
    )


def time_encoding(times: xr.Variable) -> dict[str, Any]:
    known = times.values[~np.isnat(times.values)]
    start = np.datetime_as_string(known.min(), unit="s") if known.size else "1970-01-01T00:00:00"
    return {"units": f"seconds since {start}Z", "calendar": "standard", "dtype": "float64"}


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


def _without_broadcast(dataset: xr.Dataset) -> xr.Dataset:
    """Undo what ``where`` and the like do to a sweep's description: they spread it over the gates, and mask it."""
    along_beam = range_dim(dataset)
    for name in moment_names(dataset):
        variable = dataset.variables[name]
        if name not in (*BY_SWEEP, *BY_RAY) and variable.dtype.kind in "fiub":
            continue
        # Text that we do not know is taken to describe the sweep, since no format holds text for each gate.
        by_ray = name in BY_RAY or variable.dtype.kind in "Mm"
        dims: list[Hashable] = [
            dim for dim in variable.dims if dim == along_beam or (not by_ray and dim in ("azimuth", "elevation"))
        ]
        if not by_ray and variable.ndim == 2:
            dims = list(variable.dims)
        variable = variable.compute().stack(gate=dims)
        known = variable.notnull()
        first = np.take_along_axis(variable.values, known.values.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
        if name == "sweep_number" and known.values.any(axis=-1).all():
            first = first.astype(int)
        dataset = dataset.drop_vars([name])
        if known.any():
            dataset[name] = xr.Variable(variable.dims[:-1], first, variable.attrs)
    return dataset


def _plain_values(name: str, values: np.ndarray) -> np.ndarray:
    items = np.ravel(values)
    if any(isinstance(item, dict) for item in items):  # the extended ray headers of IRIS
        return np.array([to_json(item) for item in items]).reshape(values.shape)
    if not all(item is None or np.isscalar(item) for item in items):
        raise InputError(f"{name} holds Python objects, which a radar file cannot store")
    if any(isinstance(item, str | bytes) for item in items):
        texts = [as_text(item) if isinstance(item, str | bytes) else "" for item in items]
        return np.array(texts, dtype=str).reshape(values.shape)
    return values.astype(float)  # xradar gives None for a missing number


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """netCDF and HDF5 attributes are text or numbers only."""
    stored: dict[str, Any] = {}
    for key, value in attrs.items():
        if value is None or key == "coordinates":
            continue
        if isinstance(value, str | bytes):
            stored[str(key)] = as_text(value)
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
