"""A netCDF-4 file: the small variables through xarray, and then the fields, one at a time."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from bayeskdp.io.atomic import under_unicode_name
from bayeskdp.io.export import PRECISION, deflate_level
from bayeskdp.io.names import gridded_names
from bayeskdp.io.nodata import without_code_attrs
from bayeskdp.io.writers.storable import time_encoding


class FieldValues(NamedTuple):
    group: str
    name: str
    values: NDArray  # (rays, gates), in the order of the file
    scan: tuple[int, ...] = ()  # its position in a stack


def write_netcdf(path: Path, groups: Mapping[str, xr.Dataset], fields: Iterable[FieldValues], packed: bool) -> None:
    """``groups`` gives the shape, type and attributes of each of its `gridded_names`, and ``fields`` the values.

    An existing file is added to.
    """
    with (
        tempfile.TemporaryDirectory(prefix="bayeskdp-") as folder,
        netCDF4.Dataset(under_unicode_name(path, Path(folder)), "a" if path.exists() else "w") as file,
    ):
        nodes = {name: file if name == "/" else file.createGroup(name) for name in groups}
        for name, dataset in groups.items():
            small = dataset.drop_vars(gridded_names(dataset)).compute()
            # to_netcdf would import dask.distributed to choose a lock, which takes longer than the write.
            small.dump_to_store(NetCDF4DataStore(nodes[name], lock=NETCDF4_PYTHON_LOCK), encoding=_encoding(small))
        for field in fields:
            node = nodes[field.group]
            if field.name not in node.variables:
                _define(node, groups[field.group], field, packed)
            node[field.name][(*field.scan, ...)] = field.values


def _define(group: netCDF4.Dataset, dataset: xr.Dataset, field: FieldValues, packed: bool) -> None:
    variable = dataset.variables[field.name]
    for dim, size in variable.sizes.items():
        if dim not in group.dimensions:
            group.createDimension(str(dim), size)
    attrs = without_code_attrs(variable.attrs)
    level: Any = deflate_level(field.values, packed)
    stored = group.createVariable(
        field.name,
        variable.dtype,
        [str(dim) for dim in variable.dims],
        fill_value=attrs.pop("_FillValue", np.nan if variable.dtype.kind == "f" else None),
        chunksizes=(*[1] * (variable.ndim - 2), *variable.shape[-2:]),
        compression="zlib" if level else None,
        complevel=level,
        shuffle=packed and PRECISION in attrs,
        chunk_cache=1,  # bytes. By default each field would stay in memory until the file is closed
    )
    along = sorted(str(name) for name in dataset.coords if name not in dataset.dims)
    stored.setncatts({"coordinates": " ".join([*along, "range"])} | attrs)
    stored.set_auto_maskandscale(False)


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
