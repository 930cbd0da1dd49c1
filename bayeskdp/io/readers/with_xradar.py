"""The raw formats, read through xradar 0.12 or later."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io import limits
from bayeskdp.io.detect import read_head
from bayeskdp.io.layout import as_text, build_volume, select_sweeps, sweep_index, sweep_names
from bayeskdp.io.names import candidates, moment_names
from bayeskdp.io.nodata import PLAUSIBLE, unpacked
from bayeskdp.io.readers.odim_metadata import with_metadata

# Sweep groups of the HDF5 formats, and the number of the first.
HDF5_SWEEPS = {"odim": (r"dataset(\d+)", 1), "gamic": (r"scan(\d+)", 0)}
FIXED_ANGLE_ERROR = 0.25  # degrees: more than an antenna strays, and half of NEXRAD's usual lowest elevation
FURUNO_SCNX = 10  # the format version whose header states the scan mode


def read_with_xradar(path: Path, kind: str, sweep: int | None) -> xr.DataTree:
    with ExitStack() as stack, np.errstate(invalid="ignore"):  # IRIS takes the root of its no-data code
        if kind == "iris":
            from bayeskdp.io.readers.iris import open_iris_sweeps

            root, lazy = open_iris_sweeps(path, sweep, stack)
        elif kind in HDF5_SWEEPS:
            root, lazy = _open_hdf5_sweeps(path, kind, sweep, stack)
        else:
            tree = stack.enter_context(_open_tree(path, kind))
            root = tree.to_dataset().compute()
            lazy = {
                name: tree.children[name].to_dataset(inherit=False) for name in select_sweeps(sweep_names(tree), sweep)
            }
        limits.check_shapes(variable.shape for dataset in lazy.values() for variable in dataset.variables.values())
        sweeps = {name: load_sweep(dataset, kind) for name, dataset in lazy.items()}
    return build_volume(root, sweeps)


def load_sweep(dataset: xr.Dataset, kind: str) -> xr.Dataset:
    """The sweep in memory, one moment at a time, with no tie to its file."""
    moments = moment_names(dataset)
    variables = {}
    for name, lazy in dataset.variables.items():
        variable = lazy.to_base_variable().compute()
        if str(name) in moments:
            stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
            if kind.startswith("cfradial") and variable.encoding.get("_FillValue") is None:
                variable = _without_default_fill(variable)
            variable = unpacked(variable, kind)
            # Counts of up to 16 bits, which is all that IRIS has, lose nothing in float32.
            if variable.dtype == np.float64 and (stored.itemsize <= 2 or stored == np.float32 or kind == "iris"):
                variable = variable.astype(np.float32)
        variable.encoding = {}
        variables[name] = variable
    loaded = xr.Dataset(
        {str(name): variables[name] for name in dataset.data_vars},
        {name: variables[name] for name in dataset.coords},
        dataset.attrs,
    )
    if kind in ("rainbow", "iris", "gamic", "odim", "uf"):  # these formats define phase in degrees
        for name in candidates(loaded, "phase"):
            loaded.variables[name].attrs.setdefault("units", "degrees")
    if kind == "nexradlevel2" and abs(loaded["sweep_fixed_angle"] - loaded["elevation"].median()) > FIXED_ANGLE_ERROR:
        loaded["sweep_fixed_angle"] = loaded["elevation"].median()  # xradar 0.12 scales it twice in old archives
    if kind == "iris" and "SNRH" in loaded:
        _mend_iris_snr(loaded.variables["SNRH"])
    return loaded


def _without_default_fill(variable: xr.Variable) -> xr.Variable:
    """Gates that were never written hold netCDF's own fill value, which xarray takes for data."""
    from netCDF4 import default_fillvals

    if variable.dtype.kind not in "fi" or variable.dtype.itemsize < 4:  # a short one could be a measurement
        return variable
    is_empty = variable.values == variable.dtype.type(default_fillvals[variable.dtype.str[1:]])
    return variable.copy(data=np.where(is_empty, np.nan, variable.values)) if is_empty.any() else variable


def _mend_iris_snr(snr: xr.Variable) -> None:
    """xradar 0.12 decodes two-byte SNR on the one-byte scale, as (N - 63) / 2 for (N - 32768) / 100."""
    if (snr.values > PLAUSIBLE["snr"][1]).any():
        counts = snr.values * 2 + 63
        snr.values = np.where(counts > 0, (counts - 32768) / 100, np.nan).astype(np.float32)


def _open_tree(path: Path, kind: str) -> xr.DataTree:
    import xradar

    if kind == "furuno" and read_head(path)[2] != FURUNO_SCNX and not re.search(r"\.(scn|sppi|rhi)", str(path)):
        raise InputError("this Furuno format tells PPI from RHI by name alone: give it the suffix .scn or .rhi")
    if hasattr(xradar, "open_datatree"):
        return xradar.open_datatree(str(path), engine=kind)
    if not hasattr(xradar.io, f"open_{kind}_datatree"):
        raise InputError(f"the {kind} format needs a newer xradar than {xradar.__version__}")
    return getattr(xradar.io, f"open_{kind}_datatree")(str(path))


def _open_hdf5_sweeps(
    path: Path, kind: str, sweep: int | None, stack: ExitStack
) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """Open only the wanted sweeps. Naming the engine by class spares xarray importing every installed plug-in."""
    import h5py
    from xradar.io import GamicBackendEntrypoint, OdimBackendEntrypoint

    pattern, first = HDF5_SWEEPS[kind]
    attrs: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        numbers = sorted(int(found[1]) - first for name in file if (found := re.fullmatch(pattern, name)))
        for group, key, name in (("what", "source", "source"), ("how", "site_name", "instrument_name")):
            if group in file and key in file[group].attrs:
                attrs[name] = as_text(file[group].attrs[key])
    engine = OdimBackendEntrypoint if kind == "odim" else GamicBackendEntrypoint
    sweeps = {
        name: stack.enter_context(xr.open_dataset(str(path), engine=engine, group=name))
        for name in select_sweeps([f"sweep_{number}" for number in numbers], sweep)
    }
    if kind == "odim":
        with h5py.File(path, "r") as file:
            sweeps = {name: with_metadata(x, file[f"dataset{sweep_index(name) + 1}"]) for name, x in sweeps.items()}
    return xr.Dataset(attrs=attrs), sweeps
