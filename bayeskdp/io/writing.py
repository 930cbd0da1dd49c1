"""Write a scan, with or without results, in the formats that other tools read."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Literal

import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.atomic import PathLike, atomic_path, check_output
from bayeskdp.io.export import Export
from bayeskdp.io.scan import as_scan
from bayeskdp.io.stacks import stack_dim
from bayeskdp.io.writers.cfradial1 import write_cfradial1
from bayeskdp.io.writers.conform import Volume, conform
from bayeskdp.io.writers.fm301 import write_fm301
from bayeskdp.io.writers.groups import write_cfradial2, write_zarr
from bayeskdp.io.writers.odim import write_odim
from bayeskdp.io.writers.stack import STACK_WRITERS, TIME_MARK, scan_paths, single_scans, write_stack

WRITERS: dict[str, Callable[[Volume, Path], None]] = {
    "cfradial2": write_cfradial2,
    "cfradial1": write_cfradial1,
    "fm301": write_fm301,
    "odim": write_odim,
    "zarr": write_zarr,
}
SUFFIXES = {".nc": "cfradial2", ".nc4": "cfradial2", ".h5": "odim", ".hdf5": "odim", ".hdf": "odim", ".zarr": "zarr"}


def write_radar(
    tree: xr.DataTree | xr.Dataset | PathLike,
    path: PathLike,
    *,
    format: Literal["cfradial2", "cfradial1", "fm301", "odim", "zarr"] | None = None,
    inputs: Iterable[PathLike] = (),
    fields: str | Iterable[str] | None = None,
    packed: bool = False,
    as_kdp: bool = False,
) -> None:
    """Write a volume or a sweep with its fields and attributes. Gates without echo become the format's empty gates.

    The output appears whole or not at all, and missing parent folders are made.

    Parameters
    ----------
    tree : xarray.DataTree, xarray.Dataset or path
        A volume in the xradar layout, or one sweep. Scans stacked along time are written one after another.
    path : path
        Where to write. An existing file or Zarr store is replaced. A stack stays one in Zarr and CfRadial 2; with
        ``{time}`` in the path, each of its scans gets a file of its own, in any format.
    format : {"cfradial2", "cfradial1", "fm301", "odim", "zarr"}, optional
        By default from the suffix: ``.nc`` is CfRadial 2, ``.h5`` ODIM_H5 and ``.zarr`` Zarr.
    inputs : iterable of paths
        Files that must not be overwritten, besides those that ``tree`` was read from.
    fields : str or iterable of str, optional
        Write only these fields, and only the sweeps that have one. ``*`` stands for any letters, as in ``"KDP_*"``.
    packed : bool
        Compress, after rounding each estimate to the step in its attribute ``bayeskdp_precision``. Intervals are
        rounded outward, and the measured moments stay exact.
    as_kdp : bool
        Write ``KDP_EST`` as ``KDP`` too, for tools that look for that name. The radar's own becomes ``KDP_INPUT``.

    Raises
    ------
    InputError
        If the path is an input, a directory or unwritable, or the format cannot hold the data.
    """
    chosen, export = output_format(path, format), Export.checked(fields, packed, as_kdp)
    tree = as_scan(tree)
    protected, dim = [*inputs, *_sources(tree)], stack_dim(tree)
    paths = scan_paths(tree, dim, path) if dim and TIME_MARK in str(path) else [str(path)]
    for target in paths:
        check_output(target, protected)
    if dim is None:
        _write(partial(WRITERS[chosen], conform(tree, export)), path)
    elif TIME_MARK in str(path):
        for scan, target in zip(single_scans(tree), paths, strict=True):
            _write(partial(WRITERS[chosen], conform(scan, export)), target)
    elif chosen in STACK_WRITERS:
        _write(partial(write_stack, tree, dim, chosen, export), path)
    else:
        raise InputError(f"{path}: {chosen} holds one scan a file: put {TIME_MARK} in the name, or write Zarr")


def _write(writer: Callable[[Path], None], path: PathLike) -> None:
    with atomic_path(path) as temporary:
        try:
            writer(temporary)
        except RuntimeError as error:  # netCDF and HDF5 report a full disk this way
            if not str(error).startswith("NetCDF:") and "errno" not in str(error):
                raise
            raise OSError(str(error)) from error


def output_format(path: PathLike, format: str | None = None) -> str:
    """The format that write_radar would use. Raises InputError if there is none."""
    if format is None:
        if (format := SUFFIXES.get(Path(path).suffix.lower())) is None:
            raise InputError(f"{path}: the suffix does not tell the format; use .nc, .h5 or .zarr, or name a format")
    elif format not in WRITERS:
        raise InputError(f"format must be one of {', '.join(WRITERS)}, not {format!r}")
    return format


def _sources(data: xr.DataTree | xr.Dataset) -> set[str]:
    """The files that open_radar, xradar or xarray noted as the origin of the data."""
    nodes = data.subtree if isinstance(data, xr.DataTree) else [data]
    encodings = [item.encoding for node in nodes for item in (node, *node.variables.values())]
    noted = (path for encoding in encodings for path in (*encoding.get("source_paths", ()), encoding.get("source")))
    return {path for path in noted if isinstance(path, str) and Path(path).name}
