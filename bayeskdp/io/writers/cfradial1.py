"""CfRadial 1: all the rays of a volume along one dimension, over one range."""

import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.io.export import stored_gates, without_gate_coordinates
from bayeskdp.io.names import gridded_names, moment_names
from bayeskdp.io.nodata import without_code_attrs
from bayeskdp.io.readers.cfradial import SWEEP_NOTES
from bayeskdp.io.writers.conform import Volume, with_all_times
from bayeskdp.io.writers.netcdf import FieldValues, write_netcdf
from bayeskdp.io.writers.storable import to_json

CONVENTIONS = {"Conventions": "CF/Radial instrument_parameters", "version": "1.4"}
INSTRUMENT_PARAMETERS = ("prt_mode", "follow_mode", "nyquist_velocity", "unambiguous_range", "prt", "pulse_width")
STRING_LENGTH = 32  # characters, as Py-ART and LROSE write them
RANGE_TOLERANCE = 0.1  # m: float32 rounding at 1000 km


def write_cfradial1(volume: Volume, path: Path) -> None:
    volume = with_all_times(volume)
    sweeps = [without_gate_coordinates(sweep).compute() for sweep in volume.sweeps.values()]
    gates = _common_range(volume.sweeps)
    rows, starts = _place_rays(sweeps)
    names = list(dict.fromkeys(name for sweep in sweeps for name in sweep.variables if name != "range"))
    fields = list(dict.fromkeys(name for sweep in sweeps for name in gridded_names(sweep)))
    flat = volume.root.drop_vars(["sweep_group_name", "sweep_fixed_angle"]).reset_coords().assign_coords(range=gates)
    for name in names:
        flat[name] = layout = _layout(name, sweeps, rows, gates.size)
        if name in fields:
            flat[name].attrs["coordinates"] = "elevation azimuth range"
        else:
            flat[name] = layout.copy(data=_stacked(name, layout, sweeps, rows, volume.packed))
        if name in INSTRUMENT_PARAMETERS:
            flat[name].attrs["meta_group"] = "instrument_parameters"
    flat = flat.rename_vars(sweep_fixed_angle="fixed_angle")
    flat["sweep_start_ray_index"] = ("sweep", starts.astype(np.int32))
    flat["sweep_end_ray_index"] = ("sweep", (starts + [row.size - 1 for row in rows]).astype(np.int32))
    notes = [_sweep_note(name, sweep, names, sweeps) for name, sweep in volume.sweeps.items()]
    flat.attrs = {**flat.attrs, **CONVENTIONS, SWEEP_NOTES: to_json(notes)}
    # Each is a copy the size of the volume, so it is made only when its turn comes.
    stacked = (FieldValues("/", x, _stacked(x, flat.variables[x], sweeps, rows, volume.packed)) for x in fields)
    write_netcdf(path, {"/": _with_characters(flat), **volume.others}, stacked, volume.packed)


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


def _layout(name: Any, sweeps: list[xr.Dataset], rows: list[NDArray], gates: int) -> xr.Variable:
    """One variable for the volume, holding no data and taking no memory: by ray where any sweep has it so."""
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
    return xr.Variable(("time" if by_ray else "sweep", *inner), np.broadcast_to(np.array(fill, dtype), shape), attrs)


def _stacked(name: Any, layout: xr.Variable, sweeps: list[xr.Dataset], rows: list[NDArray], packed: bool) -> NDArray:
    stacked = np.array(layout.values, order="C")
    for index, sweep in enumerate(sweeps):
        if (part := sweep.variables.get(name)) is not None:
            extent = [slice(part.sizes.get(dim)) for dim in layout.dims[1:]]
            values = stored_gates(sweep, name, packed).values if part.ndim == 2 else part.values
            stacked[(rows[index] if layout.dims[0] == "time" else index, *extent)] = values
    return stacked


def _sweep_note(name: str, sweep: xr.Dataset, names: list[Any], sweeps: list[xr.Dataset]) -> dict[str, Any]:
    """What tells this sweep from the others, for open_radar to restore."""
    field_attrs = {}
    for moment in moment_names(sweep):
        first = next(other.variables[moment] for other in sweeps if moment in other.variables)
        attrs = without_code_attrs(sweep.variables[moment].attrs)
        if to_json(without_code_attrs(first.attrs)) != to_json(attrs):
            field_attrs[moment] = attrs
    return {
        "name": name,
        "gates": sweep.sizes["range"],
        "absent": [other for other in names if other not in sweep.variables],
        "integers": {key: item.dtype.name for key, item in sweep.variables.items() if item.dtype.kind in "iu"},
        "attrs": sweep.attrs,
        "field_attrs": field_attrs,
    }


def _with_characters(flat: xr.Dataset) -> xr.Dataset:
    """Py-ART needs text as arrays of characters."""
    texts = {name: np.char.encode(item.values) for name, item in flat.variables.items() if item.dtype.kind == "U"}
    length = max(STRING_LENGTH, *(np.asarray(text).itemsize for text in texts.values()))
    encoding = {"char_dim_name": f"string_length_{length}" if length > STRING_LENGTH else "string_length"}
    for name, text in texts.items():
        flat[name] = xr.Variable(flat[name].dims, np.asarray(text, dtype=f"S{length}"), flat[name].attrs, encoding)
    return flat
