"""CfRadial 2, in netCDF or in Zarr: one group a sweep, with rays in order of time."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from bayeskdp.io.conform import Volume, time_encoding, worth_compressing
from bayeskdp.io.layout import rays_along

CONVENTIONS = {"Conventions": "Cf/Radial", "version": "2.0"}


def write_cfradial2(volume: Volume, path: Path) -> None:
    for group, dataset in _groups(volume):
        add_to_netcdf(dataset, path, group)


def write_zarr(volume: Volume, path: Path) -> None:
    import zarr

    for group, dataset in _groups(volume):
        encoding = {"time": time_encoding(dataset["time"])} if "time" in dataset.dims else {}
        # Zarr 3 specifies strings of variable length only.
        texts = {name: item.astype(object) for name, item in dataset.variables.items() if item.dtype.kind == "U"}
        dataset = dataset.assign(texts)
        dataset.to_zarr(path, mode="a", group=group, encoding=encoding, consolidated=False)
    with warnings.catch_warnings():
        # Without it xarray warns at every opening; with it Zarr warns once, that it is an extension.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(str(path))


def add_to_netcdf(
    dataset: xr.Dataset, path: Path, group: str | None = None, encoding: dict[Any, dict[str, Any]] | None = None
) -> None:
    """Like to_netcdf, which imports dask.distributed to choose a lock and takes longer over that than the write."""
    dataset = dataset.compute()
    mode = "a" if path.exists() else "w"
    with NetCDF4DataStore.open(str(path), mode=mode, group=group, lock=NETCDF4_PYTHON_LOCK) as store:
        dataset.dump_to_store(store, encoding=_netcdf_encoding(dataset) | (encoding or {}))


def _netcdf_encoding(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "M":
            encoding[name] = time_encoding(dataset[name])
        elif variable.dtype.kind in "fiu" and worth_compressing(variable):
            encoding[name] = {"zlib": True, "complevel": 1, "shuffle": False}
        if name in dataset.dims:  # CF allows no missing value in a coordinate
            encoding.setdefault(name, {})["_FillValue"] = None
    return encoding


def _groups(volume: Volume) -> Iterator[tuple[str | None, xr.Dataset]]:
    """One group at a time, so that only one sweep is ever computed or copied at once."""
    yield None, volume.root.assign_attrs(CONVENTIONS)
    for name, sweep in volume.sweeps.items():
        yield name, rays_along(sweep.compute(), "time")
    yield from volume.others.items()
