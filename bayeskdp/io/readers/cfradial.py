"""CfRadial 1 and 2 and Zarr, read with xarray.

xradar's readers drop the attributes that hold our results' provenance, and its CfRadial 1 reader sorts the whole
volume by time before it cuts the sweeps, which mixes them where they were not stored in order of time.
"""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4BackendEntrypoint, ZarrBackendEntrypoint

from bayeskdp.io import limits
from bayeskdp.io.layout import (
    SITE,
    as_text,
    build_volume,
    is_vertical,
    rays_along,
    scan_angle,
    select_sweeps,
    sweep_names,
    volume_in,
)
from bayeskdp.io.readers.with_xradar import load_sweep, read_with_xradar
from bayeskdp.io.stacks import groups_of, stack_dim

SWEEP_NOTES = "sweep_metadata"  # global attribute, JSON: what CfRadial 1 has no place for, one entry a sweep
COVERAGE = ("time_coverage_start", "time_coverage_end")
RAY_INDICES = ("sweep_start_ray_index", "sweep_end_ray_index")
RAGGED_INDICES = ("ray_start_index", "ray_n_gates")


def read_cfradial1(path: Path, sweep: int | None) -> xr.DataTree:
    with xr.open_dataset(path, engine=NetCDF4BackendEntrypoint, decode_times=False, cache=False) as raw:
        flat = with_dates(raw)
        if is_vertical(flat["elevation"].values) and flat.sizes["sweep"] == flat.sizes["time"]:
            # Each ray is stored as a sweep, which would take a hundred times as long to read.
            last = flat["sweep_end_ray_index"].variable[-1:]
            return split_volume(flat.isel(sweep=[0]).assign(sweep_end_ray_index=last), sweep)
        return split_volume(flat, sweep)


def with_dates(raw: xr.Dataset) -> xr.Dataset:
    """ARM ends its time units with the zone "0:00", which xarray would take for the time of day."""
    for attrs in (variable.attrs for variable in raw.variables.values()):
        if isinstance(attrs.get("units"), str):
            attrs["units"] = re.sub(r"(since .+:\d\d) (\d\d?):(\d\d)$", _signed_zone, attrs["units"])
    return xr.decode_cf(raw, mask_and_scale=False, concat_characters=False, decode_timedelta=False)


def _signed_zone(found: re.Match[str]) -> str:
    return f"{found[1]}+{found[2].zfill(2)}:{found[3]}"


def split_volume(flat: xr.Dataset, sweep: int | None = None, *, sort_rays: bool = True) -> xr.DataTree:
    """Cut a volume with all its rays along ``time`` into sweeps."""
    starts, ends = (flat[name].values.astype(int) for name in RAY_INDICES)
    flat = flat.drop_vars(RAY_INDICES).rename_vars({"fixed_angle": "sweep_fixed_angle"})
    notes = json.loads(flat.attrs.pop(SWEEP_NOTES, "[]"))
    if len(notes) != starts.size:  # as after another tool has joined or picked sweeps
        notes = [{}] * starts.size
    names = [note.get("name", f"sweep_{index}") for index, note in enumerate(notes)]
    sweep_dims = {"time", "range", "sweep", "n_points"}
    shared = [name for name, variable in flat.variables.items() if not sweep_dims & set(variable.dims)]
    root = _with_strings(flat[shared].compute().drop_encoding())
    for name in SITE:
        if name in flat.variables and name not in shared:  # a moving platform, or a site repeated for each ray
            root[name] = xr.Variable((), flat[name].values.flat[0], flat[name].attrs)
    by_sweep, sweeps = flat.drop_vars(shared), {}
    for name in select_sweeps(names, sweep):
        index = names.index(name)
        note = notes[index]
        rays = by_sweep.isel(time=slice(starts[index], ends[index] + 1), sweep=index, range=slice(note.get("gates")))
        rays = rays.drop_vars([*note.get("absent", ()), "sweep"], errors="ignore")
        rays.attrs = note.get("attrs", {})
        rays = _with_strings(load_sweep(_rectangular(rays), "cfradial1")).set_coords(["azimuth", "elevation"])
        for field, attrs in note.get("field_attrs", {}).items():
            rays.variables[field].attrs = attrs
        for field, dtype in note.get("integers", {}).items():  # padding gave them a fill value, and so made them float
            rays[field] = rays.variables[field].astype(dtype)
        sweeps[name] = rays_along(rays, scan_angle(rays)) if sort_rays else rays.swap_dims(time=scan_angle(rays))
    return build_volume(root, sweeps)


def read_groups(path: Path, kind: str, sweep: int | None) -> xr.DataTree:
    """CfRadial 2 in netCDF or Zarr."""
    decoding: dict[str, Any] = {"decode_times": dict.fromkeys(COVERAGE, False), "decode_timedelta": False}
    if kind == "zarr":
        _check_zarr(path)
        opened = volume_in(xr.open_datatree(path, engine=ZarrBackendEntrypoint, consolidated=False, **decoding))
    else:
        opened = xr.open_datatree(path, engine=NetCDF4BackendEntrypoint, **decoding)
    for name in opened.variables.keys() & COVERAGE:
        if opened.variables[name].dtype.kind in "OSTU":  # FM 301 gives this text the units of a number
            opened.variables[name].attrs.pop("units", None)
    if dim := stack_dim(opened):
        return _lazy_stack(opened, dim, sweep)
    with opened as tree:
        limits.check_shapes(variable.shape for node in tree.subtree for variable in node.variables.values())
        names = sweep_names(tree)
        if kind == "zarr" or _is_fm301(tree, names):
            loaded = {
                name: load_sweep(tree.children[name].to_dataset(inherit=False), kind)
                for name in select_sweeps(names, sweep)
            }
            others = {
                name: child.to_dataset(inherit=False).compute().drop_encoding()
                for name, child in tree.children.items()
                if name not in names
            }
            root = _with_strings(tree.to_dataset().compute().drop_encoding())
            return build_volume(root, {name: _by_angle(rays) for name, rays in loaded.items()}, others)
    foreign = read_with_xradar(path, kind, sweep)  # it knows the dialects of other writers
    return build_volume(
        foreign.to_dataset(),
        {name: _by_angle(foreign.children[name].to_dataset(inherit=False)) for name in sweep_names(foreign)},
    )


def _lazy_stack(opened: xr.DataTree, dim: str, sweep: int | None) -> xr.DataTree:
    """The fields stay in the file, as one Dask chunk a scan."""
    groups = {
        path: group.chunk({name: 1 if name == dim else -1 for name in group.dims})
        if dim in group.dims
        else group.load()
        for path, group in groups_of(opened).items()
    }
    if not (names := sweep_names(opened)):
        groups, names = {"/": xr.Dataset(attrs=opened.attrs), "sweep_0": groups["/"]}, ["sweep_0"]
    unwanted = set(names) - set(select_sweeps(names, sweep))
    return xr.DataTree.from_dict({path: group for path, group in groups.items() if path not in unwanted})


def _is_fm301(tree: xr.DataTree, names: list[str]) -> bool:
    return bool(names) and all(
        name == f"sweep_{int(name[6:])}" and "sweep_fixed_angle" in tree[name].variables for name in names
    )


def _by_angle(sweep: xr.Dataset) -> xr.Dataset:
    sweep = _with_strings(sweep).set_coords([name for name in ("azimuth", "elevation") if name in sweep.variables])
    return rays_along(sweep, scan_angle(sweep))


def _check_zarr(path: Path) -> None:
    import zarr

    members = zarr.open_group(path, mode="r").members(max_depth=None)
    limits.check_scan_shapes(member.shape for _, member in members if isinstance(member, zarr.Array))


def _with_strings(dataset: xr.Dataset) -> xr.Dataset:
    texts = {name: item for name, item in dataset.variables.items() if item.ndim == 0 and item.dtype.kind in "SOT"}
    return dataset.assign({name: xr.Variable((), as_text(item.values), item.attrs) for name, item in texts.items()})


def _rectangular(rays: xr.Dataset) -> xr.Dataset:
    """Spread moments stored ray after ray along ``n_points`` over (time, range)."""
    if "n_points" not in rays.dims:
        return rays
    starts, counts = (rays[name].values.astype(np.int64) for name in RAGGED_INDICES)
    ragged = {name: variable for name, variable in rays.variables.items() if variable.dims == ("n_points",)}
    limits.check_shapes([(counts.size, int(counts.max()))] * len(ragged))
    gates = np.arange(counts.max())
    held = gates < counts[:, None]
    points = np.where(held, (starts - starts.min())[:, None] + gates, 0)
    rays = rays.drop_dims("n_points").drop_vars(RAGGED_INDICES).isel(range=slice(gates.size))
    for name, variable in ragged.items():
        values = variable[starts.min() : (starts + counts).max()].values[points]
        rays[name] = xr.Variable(("time", "range"), np.where(held, values, np.nan), variable.attrs, variable.encoding)
    return rays
