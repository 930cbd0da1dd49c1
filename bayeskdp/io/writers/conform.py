"""Bring a volume into the shape that every writer expects, without touching the caller's data."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeskdp._version import __version__
from bayeskdp.core.errors import InputError
from bayeskdp.io import units
from bayeskdp.io.export import Export, state_fields
from bayeskdp.io.layout import SITE, build_volume, scan_angle, signed_elevation, sweep_index, sweep_names
from bayeskdp.io.names import moment_names, range_name
from bayeskdp.io.site import altitude_m
from bayeskdp.io.writers.storable import BY_RAY, storable

PLACEHOLDER = {"comment": "not in the input; the format requires a value"}
_ASSUMED_MODES = {"prt_mode": "fixed", "follow_mode": "none"}  # what CfRadial assumes where they are missing
_NO_VALUE = ("", "None", "not_set")  # xradar's readers give these for what a file does not say


class Volume(NamedTuple):
    root: xr.Dataset
    sweeps: dict[str, xr.Dataset]  # moments are (time, range) with range in metres; rays keep their order
    others: dict[str, xr.Dataset]  # further groups, by path
    packed: bool
    states: dict[str, xr.Dataset]  # of each sweep, the fields that tell dry gates, even if they are not written


def conform(data: xr.DataTree | xr.Dataset, export: Export) -> Volume:
    if isinstance(data, xr.DataTree) and not data.children:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset):
        root, sweeps, others = xr.Dataset(attrs=data.attrs), {"sweep_0": data}, {}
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
    for name, sweep in sweeps.items():
        if "frequency" in sweep.dims:
            if "frequency" not in root.variables and "frequency" in sweep.variables:
                root = root.assign_coords(frequency=sweep["frequency"].variable)
            sweeps[name] = sweep.drop_dims("frequency")
    whole = {name: _conform_sweep(storable(sweep), name) for name, sweep in sweeps.items()}
    sweeps = export.applied(whole)
    tree = build_volume(storable(root), sweeps)
    root = tree.to_dataset()
    root = root.assign_coords({key: ((), np.nan, PLACEHOLDER) for key in SITE if key not in root.variables})
    if units.labelled_units(root.variables["altitude"], "km", "feet"):
        root = root.assign_coords(altitude=((), altitude_m(root) or np.nan, {"units": "meters"}))
    root.attrs = described(root.attrs)
    return Volume(
        root,
        {name: tree.children[name].to_dataset(inherit=False) for name in sweeps},
        {path: storable(group) for path, group in others.items()},
        export.packed,
        {name: state_fields(whole[name]) for name in sweeps},
    )


def with_all_times(volume: Volume) -> Volume:
    """For the formats that need a time for each ray. A ray that is only padding gets the first of its sweep."""
    firsts = {name: np.fmin.reduce(sweep["time"].values) for name, sweep in volume.sweeps.items()}
    start = min((first for first in firsts.values() if not np.isnat(first)), default=np.datetime64(0, "ns"))
    sweeps = {}
    for name, sweep in volume.sweeps.items():
        times = sweep.variables["time"].to_base_variable()
        sweeps[name] = sweep.assign_coords(time=times.fillna(start if np.isnat(firsts[name]) else firsts[name]))
    return volume._replace(sweeps=sweeps)


def described(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """The root's attributes with those that CfRadial requires. The history has no date, so a write can be repeated."""
    known = {key: value for key, value in attrs.items() if not (isinstance(value, str) and value in _NO_VALUE)}
    is_result = "bayeskdp_version" in known
    title = "Radar scan with Kdp and its uncertainty" if is_result else "Radar scan"
    if "instrument_name" in known:
        title += f", from {known['instrument_name']}"
    step = f"bayeskdp {__version__}: {'estimated Kdp and wrote' if is_result else 'wrote'} this file"
    history = [line for line in str(known.get("history", "")).splitlines() if line != step]
    required = dict.fromkeys(("instrument_name", "institution", "references", "source", "comment"), "")
    return required | {"title": title, "platform_is_mobile": "false"} | known | {"history": "\n".join([*history, step])}


def _conform_sweep(sweep: xr.Dataset, name: str) -> xr.Dataset:
    sweep = _with_range_in_metres(sweep)
    moments = moment_names(sweep)
    ray_dims = {dim for moment in moments for dim in sweep.variables[moment].dims} - {"range"}
    if not moments or len(ray_dims) > 1:
        raise InputError(f"{name} is not a sweep of rays and range: its dimensions are {dict(sweep.sizes)}")
    for key in sweep.variables.keys() & {"time", "azimuth", "elevation"}:
        if not set(sweep.variables[key].dims) <= ray_dims:
            raise InputError(f"{key} in {name} has the dimensions {sweep.variables[key].dims}, not one value a ray")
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
    known = {key: sweep.variables[key].set_dims({"time": rays}) for key in defaults if key in sweep.variables}
    sweep = sweep.assign_coords({key: ("time", default, PLACEHOLDER) for key, default in defaults.items()} | known)
    if "fixed_angle" in sweep.variables:  # FM 301's name for it
        sweep = sweep.drop_vars("sweep_fixed_angle", errors="ignore").rename_vars(fixed_angle="sweep_fixed_angle")
    angles = sweep["azimuth"].values if mode == "rhi" else signed_elevation(sweep["elevation"].values)
    fixed_angle = float(xr.Variable("time", angles).median())
    scalars = {"sweep_mode": mode, "sweep_fixed_angle": fixed_angle, "sweep_number": sweep_index(name)}
    added: dict[str, Any] = {key: value for key, value in scalars.items() if key not in sweep.variables}
    for key, assumed in _ASSUMED_MODES.items():
        if key not in sweep.variables or str(sweep.variables[key].values) in _NO_VALUE:
            added[key] = ((), assumed, PLACEHOLDER)
    for key in BY_RAY:
        if key in sweep.variables and (variable := sweep.variables[key]).ndim == 0:
            sweep = sweep.drop_vars(key)
            if variable.notnull():
                added[key] = ("time", np.full(rays, variable.values), variable.attrs)
    return sweep.assign(added).transpose("time", "range", ...)


def _with_range_in_metres(sweep: xr.Dataset) -> xr.Dataset:
    gates, unit = units.stated_range(sweep)
    values = gates.values.astype(np.float64) * 1000 if unit == "km" else gates.values
    sweep = sweep.drop_vars([range_name(sweep)])
    if gates.dims != ("range",):
        sweep = sweep.rename_dims({gates.dims[0]: "range"})
    return sweep.assign_coords(range=("range", values, {**gates.attrs, "units": "meters"}))
