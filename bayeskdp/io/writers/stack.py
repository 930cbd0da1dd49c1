"""Write scans that are stacked along time, with one of them in memory at a time."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.atomic import PathLike
from bayeskdp.io.export import Export, stored_gates
from bayeskdp.io.layout import sweep_names
from bayeskdp.io.names import gridded_names, range_dim
from bayeskdp.io.stacks import RECORDS, each_scan, groups_of, scan_count
from bayeskdp.io.writers.conform import described
from bayeskdp.io.writers.groups import write_zarr_groups
from bayeskdp.io.writers.netcdf import FieldValues, write_netcdf
from bayeskdp.io.writers.storable import storable

TIME_MARK = "{time}"  # in an output's name: write one file a scan
STACK_WRITERS = {"cfradial2": write_netcdf, "zarr": write_zarr_groups}


def write_stack(stack: xr.DataTree | xr.Dataset, dim: str, format: str, export: Export, path: Path) -> None:
    """One group a sweep, which keeps its dimensions."""
    count, given = scan_count(stack, dim), groups_of(stack)
    if not (names := sweep_names(stack) if isinstance(stack, xr.DataTree) else []):
        given, names = {"/": xr.Dataset(attrs=given["/"].attrs), "sweep_0": given["/"]}, ["sweep_0"]
    groups = {name: storable(group.drop_vars(RECORDS, errors="ignore")) for name, group in given.items()}
    for name, sweep in export.applied({name: groups.pop(name) for name in names}).items():
        groups[name] = sweep.transpose(dim, ..., range_dim(sweep), missing_dims="ignore")
    groups["/"].attrs = described(groups["/"].attrs)

    # The records come out of the same tasks as the fields, so they are gathered on the way and added at the end.
    records = {name: given[name][[key for key in RECORDS if key in given[name]]] for name in groups}
    texts: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    fields = _fields(groups, records, dim, count, export.packed, texts)
    STACK_WRITERS[format](path, groups, fields, export.packed)
    added = {name: xr.Dataset({key: (dim, items) for key, items in found.items()}) for name, found in texts.items()}
    if added:
        STACK_WRITERS[format](path, added, iter(()), export.packed)


def _fields(
    groups: dict[str, xr.Dataset],
    records: dict[str, xr.Dataset],
    dim: str,
    count: int,
    packed: bool,
    texts: dict[str, dict[str, list[str]]],
) -> Iterator[FieldValues]:
    stacked = {}
    for name, group in groups.items():
        by_scan = {field: group.variables[field] for field in gridded_names(group) if group[field].ndim == 3}
        stacked[name] = xr.Dataset(by_scan | dict(records[name].data_vars.variables))
        for field in (field for field in gridded_names(group) if field not in by_scan):
            yield FieldValues(name, field, stored_gates(group[[field]].compute(), field, packed).values)
    tree = xr.DataTree.from_dict(stacked)
    for index in range(count):
        # All sweeps in one go, since one task makes them all.
        for name, group in groups_of(tree.isel({dim: index}).compute()).items():
            for field in map(str, group.data_vars):
                if field in RECORDS:
                    texts[name][field].append(str(group[field].values))
                else:
                    yield FieldValues(name, field, stored_gates(group, field, packed).values, (index,))


def scan_paths(stack: xr.DataTree | xr.Dataset, dim: str, path: PathLike) -> list[str]:
    """The path for each scan, with its time in place of the mark."""
    groups = groups_of(stack).values()
    clocks = [group[key] for key in (dim, "time") for group in groups if key in group.variables]
    clock = next((clock for clock in clocks if clock.dtype.kind == "M" and dim in clock.dims), None)
    if clock is None:
        raise InputError(f"{path}: the scans along {dim} have no times to be named by")
    times = np.fmin.reduce(clock.transpose(dim, ...).values.reshape(clock.sizes[dim], -1), axis=1)
    stamps = [stamp.replace("-", "").replace(":", "") for stamp in np.datetime_as_string(times, unit="s")]
    if len(set(stamps)) < len(stamps):
        raise InputError(f"{path}: two scans have the same time, so one's file would replace the other's")
    return [str(path).replace(TIME_MARK, stamp) for stamp in stamps]


def single_scans(stack: xr.DataTree | xr.Dataset) -> Iterator[xr.DataTree | xr.Dataset]:
    """Each scan without the rays and sweeps that only pad it to the shape of the others."""
    for scan in each_scan(stack):
        groups, empty = groups_of(scan), []
        for name, group in groups.items():
            if "time" in group.variables and group["time"].ndim == 1:
                if (measured := group["time"].notnull()).any():
                    groups[name] = group.isel({measured.dims[0]: measured.values})
                else:
                    empty.append(name)
        if isinstance(scan, xr.Dataset):
            yield groups["/"]
        else:
            dropped = empty if len(empty) < len(sweep_names(scan)) else []
            yield xr.DataTree.from_dict({name: group for name, group in groups.items() if name not in dropped})
