"""CfRadial 1: all the rays of a volume along one dimension, over one range."""

import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.io.conform import Volume, to_json
from bayeskdp.io.names import moment_names
from bayeskdp.io.read_cfradial import SWEEP_NOTES
from bayeskdp.io.write_groups import add_to_netcdf

CONVENTIONS = {"Conventions": "CF/Radial", "version": "1.4"}
STRING_LENGTH = 32  # characters, as Py-ART and LROSE write them
RANGE_TOLERANCE = 0.1  # m: float32 rounding at 1000 km


def write_cfradial1(volume: Volume, path: Path) -> None:
    sweeps = [sweep.compute() for sweep in volume.sweeps.values()]
    gates = _common_range(volume.sweeps)
    rows, starts = _place_rays(sweeps)
    names = list(dict.fromkeys(name for sweep in sweeps for name in sweep.variables if name != "range"))
    moments = [name for name in names if any(name in moment_names(sweep) for sweep in sweeps)]
    flat = volume.root.drop_vars(["sweep_group_name", "sweep_fixed_angle"]).reset_coords().assign_coords(range=gates)
    for name in names:
        if name not in moments:
            flat[name] = _stack(name, sweeps, rows, gates.size)
    flat = flat.rename_vars(sweep_fixed_angle="fixed_angle")
    flat["sweep_start_ray_index"] = ("sweep", starts.astype(np.int32))
    flat["sweep_end_ray_index"] = ("sweep", (starts + [row.size - 1 for row in rows]).astype(np.int32))
    notes = [_sweep_note(name, sweep, names, sweeps) for name, sweep in volume.sweeps.items()]
    flat.attrs = {**flat.attrs, **CONVENTIONS, SWEEP_NOTES: to_json(notes)}
    _write_with_characters(flat, path)
    for name in moments:  # one at a time, since each is a copy the size of the volume
        moment = _stack(name, sweeps, rows, gates.size)
        moment.attrs["coordinates"] = "elevation azimuth range"
        add_to_netcdf(xr.Dataset({name: moment}), path)
    for group, dataset in volume.others.items():
        add_to_netcdf(dataset, path, group)


def _common_range(sweeps: dict[str, xr.Dataset]) -> xr.Variable:
    longest = max(sweeps, key=lambda name: sweeps[name].sizes["range"])
    gates = sweeps[longest]["range"]
    for name, sweep in sweeps.items():
        if not np.allclose(sweep["range"], gates[: sweep.sizes["range"]], rtol=0, atol=RANGE_TOLERANCE):
            raise InputError(
                f"CfRadial 1 has one range for all sweeps, but the gates of {name} and {longest} differ in length "
                "or start: write CfRadial 2, ODIM or Zarr, or one sweep a file"
            )
    return gates.variable


def _place_rays(sweeps: list[xr.Dataset]) -> tuple[list[NDArray], NDArray]:
    """The row of each ray and the first row of each sweep. xradar reads right only if the rows are in order of time."""
    times = [sweep["time"].values for sweep in sweeps]
    order = np.argsort([time.min() for time in times], kind="stable")
    if any(times[early].max() > times[late].min() for early, late in pairwise(order)):
        message = "sweeps overlap in time, so xradar will mix their rays when it reads this CfRadial 1 file"
        warnings.warn(message, RadarWarning, stacklevel=4)
    sizes = np.array([time.size for time in times])
    starts = np.empty_like(sizes)
    starts[order] = np.cumsum(sizes[order]) - sizes[order]
    return [
        start + np.argsort(time, kind="stable").argsort() for start, time in zip(starts, times, strict=True)
    ], starts


def _stack(name: Any, sweeps: list[xr.Dataset], rows: list[NDArray], gates: int) -> xr.Variable:
    """One variable for the volume: by ray where any sweep has it so, else by sweep, padded with no data."""
    parts = {index: sweep.variables[name] for index, sweep in enumerate(sweeps) if name in sweep.variables}
    model = max(parts.values(), key=lambda part: part.ndim)
    by_ray = "time" in model.dims
    inner = {dim: gates if dim == "range" else size for dim, size in model.sizes.items() if dim != "time"}
    shape = (sum(row.size for row in rows) if by_ray else len(sweeps), *inner.values())
    dtype, attrs = np.result_type(*(part.dtype for part in parts.values())), dict(model.attrs)
    fill: Any = {"f": np.nan, "M": np.datetime64("NaT", "ns")}.get(dtype.kind, np.zeros((), dtype))
    padded = len(parts) < len(sweeps) or any(part.sizes.get("range", gates) < gates for part in parts.values())
    if padded and dtype.kind in "iu":
        fill = attrs["_FillValue"] = dtype.type(np.iinfo(dtype).max)
    stacked = np.full(shape, fill, dtype)
    for index, part in parts.items():
        extent = [slice(part.sizes.get(dim)) for dim in inner]
        stacked[(rows[index] if by_ray else index, *extent)] = part.values
    return xr.Variable(("time" if by_ray else "sweep", *inner), stacked, attrs)


def _sweep_note(name: str, sweep: xr.Dataset, names: list[Any], sweeps: list[xr.Dataset]) -> dict[str, Any]:
    """What tells this sweep from the others, for open_radar to restore."""
    field_attrs = {}
    for moment in moment_names(sweep):
        first = next(other.variables[moment] for other in sweeps if moment in other.variables)
        if to_json(first.attrs) != to_json(sweep.variables[moment].attrs):
            field_attrs[moment] = sweep.variables[moment].attrs
    return {
        "name": name,
        "gates": sweep.sizes["range"],
        "absent": [other for other in names if other not in sweep.variables],
        "integers": {key: item.dtype.name for key, item in sweep.variables.items() if item.dtype.kind in "iu"},
        "attrs": sweep.attrs,
        "field_attrs": field_attrs,
    }


def _write_with_characters(flat: xr.Dataset, path: Path) -> None:
    """Py-ART needs text as arrays of characters."""
    texts = {name: np.char.encode(item.values) for name, item in flat.variables.items() if item.dtype.kind == "U"}
    length = max(STRING_LENGTH, *(np.asarray(text).itemsize for text in texts.values()))
    encoding = {}
    for name, text in texts.items():
        flat[name] = xr.Variable(flat[name].dims, np.asarray(text, dtype=f"S{length}"), flat[name].attrs)
        encoding[name] = {"char_dim_name": f"string_length_{length}" if length > STRING_LENGTH else "string_length"}
    add_to_netcdf(flat, path, encoding=encoding)
