"""CfRadial 2, in netCDF or in Zarr: one group a sweep, with rays in order of time."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from bayeskdp.io.conform import Volume, time_encoding, worth_compressing
from bayeskdp.io.layout import rays_along

CONVENTIONS = {"Conventions": "Cf/Radial", "version": "2.0"}


def write_cfradial2(volume: Volume, path: Path) -> None:
    for group, dataset in _groups(volume):
        mode: Any = "a" if group else "w"
        dataset.to_netcdf(path, mode=mode, group=group, engine="netcdf4", encoding=netcdf_encoding(dataset))


def write_zarr(volume: Volume, path: Path) -> None:
    import zarr

    for group, dataset in _groups(volume):
        encoding = {"time": time_encoding(dataset["time"])} if "time" in dataset.dims else {}
        # Zarr 3 specifies strings of variable length only.
        texts = {name: item.astype(object) for name, item in dataset.variables.items() if item.dtype.kind == "U"}
        dataset = dataset.assign(texts)
        if any(variable.chunks for variable in dataset.variables.values()):
            dataset = dataset.chunk(-1)  # sorting leaves uneven Dask chunks, which Zarr cannot store
        dataset.to_zarr(path, mode="a", group=group, encoding=encoding, consolidated=False)
    with warnings.catch_warnings():
        # Without it xarray warns at every opening; with it Zarr warns once, that it is an extension.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(str(path))


def netcdf_encoding(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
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
    """One group at a time, so that only one sorted copy of a sweep is ever held."""
    yield None, volume.root.assign_attrs(CONVENTIONS)
    for name, sweep in volume.sweeps.items():
        yield name, rays_along(sweep, "time")
    yield from volume.others.items()
