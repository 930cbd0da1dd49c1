"""A netCDF-4 file in two passes: the layout and the small variables through xarray, then the fields by chunk."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from bayeskdp.io.atomic import under_unicode_name
from bayeskdp.io.export import PRECISION
from bayeskdp.io.names import moment_names
from bayeskdp.io.nodata import without_code_attrs
from bayeskdp.io.writers.hdf_chunks import Block, chunk_shape, write_blocks
from bayeskdp.io.writers.storable import time_encoding


class FieldValues(NamedTuple):
    group: str
    name: str
    values: Callable[[], NDArray]
    scan: tuple[int, ...] = ()  # its position in a stack
    order: NDArray[np.intp] | None = None  # of the rays in the file


def field_names(dataset: xr.Dataset) -> list[str]:
    """The variables that hold a number for each ray and gate."""
    variables = {name: dataset.variables[name] for name in moment_names(dataset)}
    return [name for name, item in variables.items() if item.ndim > 1 and item.size and item.dtype.kind in "fiu"]


def write_netcdf(path: Path, groups: Mapping[str, xr.Dataset], fields: Iterable[FieldValues], packed: bool) -> None:
    """``groups`` gives the shape, type and attributes of each of its `field_names`, and ``fields`` the values.

    An existing file is added to.
    """
    with (
        tempfile.TemporaryDirectory(prefix="bayeskdp-") as folder,
        netCDF4.Dataset(under_unicode_name(path, Path(folder)), "a" if path.exists() else "w") as file,
    ):
        for name, dataset in groups.items():
            _define(file if name == "/" else file.createGroup(name), dataset, packed)
    with h5py.File(path, "r+") as file:
        write_blocks(
            (Block(file[item.group][item.name], item.values, item.scan, item.order) for item in fields), packed
        )


def _define(group: netCDF4.Dataset, dataset: xr.Dataset, packed: bool) -> None:
    names = field_names(dataset)
    small = dataset.drop_vars(names).compute()
    # to_netcdf would import dask.distributed to choose a lock, which takes longer than the write.
    small.dump_to_store(NetCDF4DataStore(group, lock=NETCDF4_PYTHON_LOCK), encoding=_encoding(small))
    along = sorted(str(name) for name in dataset.coords if name not in dataset.dims)
    for name in names:
        variable = dataset.variables[name]
        for dim, size in variable.sizes.items():
            if dim not in group.dimensions:
                group.createDimension(str(dim), size)
        attrs = without_code_attrs(variable.attrs)
        stored = group.createVariable(
            name,
            variable.dtype,
            [str(dim) for dim in variable.dims],
            fill_value=attrs.pop("_FillValue", np.nan if variable.dtype.kind == "f" else None),
            chunksizes=chunk_shape(variable.shape),
            compression="zlib",
            complevel=1,
            shuffle=packed and PRECISION in attrs,
        )
        stored.setncatts({"coordinates": " ".join([*along, "range"])} | attrs)


def _encoding(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "M":
            encoding[name] = time_encoding(variable)
        elif variable.dtype.kind == "S":
            encoding[name] = {"char_dim_name": variable.encoding["char_dim_name"]}
        if name in dataset.dims:  # CF allows no missing value in a coordinate
            encoding.setdefault(name, {})["_FillValue"] = None
    return encoding
