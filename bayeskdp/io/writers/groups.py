"""CfRadial 2, in netCDF or in Zarr: one group a sweep, with rays in order of time."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.io.export import PRECISION, stored_gates
from bayeskdp.io.layout import rays_along
from bayeskdp.io.names import gridded_names
from bayeskdp.io.nodata import without_code_attrs
from bayeskdp.io.writers.conform import Volume
from bayeskdp.io.writers.netcdf import FieldValues, write_netcdf
from bayeskdp.io.writers.storable import time_encoding

CONVENTIONS = {"Conventions": "Cf/Radial", "version": "2.0"}


def write_cfradial2(volume: Volume, path: Path) -> None:
    write_sweep_groups(volume._replace(root=volume.root.assign_attrs(CONVENTIONS)), path)


def write_sweep_groups(volume: Volume, path: Path) -> None:
    write_netcdf(path, _groups(volume), _fields(volume), volume.packed)


def add_to_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Any dataset as it is, and sooner than by its to_netcdf."""
    fields = (FieldValues("/", name, dataset[name].values) for name in gridded_names(dataset))
    write_netcdf(path, {"/": dataset}, fields, packed=False)


def write_zarr(volume: Volume, path: Path) -> None:
    volume = volume._replace(root=volume.root.assign_attrs(CONVENTIONS))
    write_zarr_groups(path, _groups(volume), _fields(volume), volume.packed)


def write_zarr_groups(
    path: Path, groups: Mapping[str, xr.Dataset], fields: Iterator[FieldValues], packed: bool
) -> None:
    """As `write_netcdf`. A chunk is one field of one sweep."""
    import dask.array
    import zarr
    from zarr.codecs import BloscCodec

    for group, dataset in groups.items():
        names = gridded_names(dataset)
        layout = dataset.drop_vars(names).compute()
        encoding: dict[Any, dict[str, Any]] = {}
        for name, item in list(layout.variables.items()):
            if item.dtype.kind == "M":
                encoding[name] = time_encoding(item)
            elif item.dtype.kind == "U":  # Zarr 3 specifies strings of variable length only
                layout[name] = item.astype(object)
        for name in names:
            item = dataset.variables[name]
            # With compute=False, xarray defines a Dask array and writes none of its values.
            blank = dask.array.empty(item.shape, dtype=item.dtype, chunks=(*[1] * (item.ndim - 2), -1, -1))
            layout[name] = xr.Variable(item.dims, blank, without_code_attrs(item.attrs))
            if packed:
                shuffle: Any = "shuffle" if PRECISION in item.attrs else "noshuffle"
                encoding[name] = {"compressors": BloscCodec(cname="zstd", clevel=5, shuffle=shuffle)}
        layout.to_zarr(path, mode="a", group=group, encoding=encoding, consolidated=False, compute=False)
    store = zarr.open_group(path, mode="r+")
    for field in fields:
        array: Any = store[f"{field.group}/{field.name}".lstrip("/")]
        array[(*field.scan, ...)] = field.values
    with warnings.catch_warnings():
        # Without it xarray warns at every opening; with it Zarr warns once, that it is an extension.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(str(path))


def _groups(volume: Volume) -> dict[str, xr.Dataset]:
    """The fields stand here for their layout alone, so they are not sorted."""
    groups = {"/": volume.root}
    for name, sweep in volume.sweeps.items():
        fields = {field: sweep.variables[field] for field in gridded_names(sweep)}
        groups[name] = rays_along(sweep.drop_vars(fields).compute(), "time").assign(fields)
    return groups | volume.others


def _fields(volume: Volume) -> Iterator[FieldValues]:
    """Only one sweep is computed at a time."""
    for name, lazy in volume.sweeps.items():
        sweep = lazy.compute()
        order = np.argsort(sweep["time"].values, kind="stable")
        for field in gridded_names(sweep):
            yield FieldValues(name, field, stored_gates(sweep, field, volume.packed).values[order])
