"""Open a radar scan from its files."""

import gc
import os
import tempfile
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io import limits, unpacking
from bayeskdp.io.atomic import PathLike
from bayeskdp.io.backends import read_with_xradar
from bayeskdp.io.detect import detect_format
from bayeskdp.io.headers import BAND_OF_FORMAT, read_frequency
from bayeskdp.io.layout import refuse_vertical, sweep_names
from bayeskdp.io.read_cfradial import read_cfradial1, read_groups
from bayeskdp.io.read_npz import read_npz
from bayeskdp.io.read_odim import has_notes, read_own_odim
from bayeskdp.io.scans import group_scans, join_moments

__all__ = ["group_scans", "open_radar"]


def open_radar(path_or_paths: PathLike | Iterable[PathLike], *, sweep: int | None = None) -> xr.DataTree:
    """Read one radar scan into memory, whatever its format.

    Parameters
    ----------
    path_or_paths : path or sequence of paths
        A file in any format that xradar reads, plain or compressed with gzip or bzip2; a Zarr store; or a NumPy
        ``.npz`` archive. Several files are the moments of one scan. The format is told from the content.
    sweep : int, optional
        Load only this sweep, counted from 0. Its group keeps its name.

    Returns
    -------
    xarray.DataTree
        The xradar layout, with groups ``sweep_0``, ``sweep_1``, ... and the files' names in the attribute
        ``source_files``. No file stays open.

    Raises
    ------
    InputError
        If a file is missing, damaged, too large or not from a scanning radar, or the files are not of one scan.
    """
    paths = _as_paths(path_or_paths)
    if sweep is not None and not isinstance(sweep, Integral):
        raise InputError(f"sweep must be a whole number, not {sweep!r}")
    tree = _read_file(paths[0], sweep)
    for path in paths[1:]:
        other = _read_file(path, sweep)
        try:
            tree = join_moments(tree, other)
            limits.check_shapes(variable.shape for node in tree.subtree for variable in node.variables.values())
        except InputError as error:
            raise InputError(f"{paths[0]} and {path} cannot be read as the moments of one scan: {error}") from error
    tree.attrs["source_files"] = ", ".join(path.name for path in paths)
    for node in tree.subtree:
        node.encoding["source_paths"] = tuple(str(path.resolve()) for path in paths)
    return tree


def _as_paths(path_or_paths: PathLike | Iterable[PathLike]) -> list[Path]:
    try:
        given = [path_or_paths] if isinstance(path_or_paths, str | os.PathLike) else list(path_or_paths)
        paths = list(dict.fromkeys(Path(path).expanduser() for path in given))
    except TypeError as error:
        raise InputError(f"expected a path or a list of paths, not {type(path_or_paths).__name__}") from error
    if not paths:
        raise InputError("no file was given")
    return paths


def _read_file(path: Path, sweep: int | None) -> xr.DataTree:
    try:
        kind = detect_format(path)
        with tempfile.TemporaryDirectory(prefix="bayeskdp-", ignore_cleanup_errors=True) as folder:
            plain = path
            if kind in ("gzip", "bzip2"):
                plain = unpacking.decompress(path, kind, Path(folder))
                kind = detect_format(plain)
            if kind == "nexradlevel2":
                plain = unpacking.unpack_nexrad(plain, Path(folder))
            unpacking.check_declared_size(plain, kind)
            tree = _read_format(plain, kind, sweep)
            _add_band(tree, plain, kind)
        angles = [np.ravel(tree.children[name].variables.get("elevation", 0)) for name in sweep_names(tree)]
        refuse_vertical(np.concatenate(angles))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: permission denied") from error
    except (ImportError, Warning):
        raise
    except Exception as error:  # the readers raise whatever a damaged file happens to provoke
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        raise InputError(f"{path}: cannot be read, and may be truncated or damaged ({cause})") from error
    return tree


def _read_format(path: Path, kind: str, sweep: int | None) -> xr.DataTree:
    if kind == "npz":
        return read_npz(path, sweep)
    if kind == "cfradial1":
        return read_cfradial1(path, sweep)
    if kind in ("cfradial2", "zarr"):
        return read_groups(path, kind, sweep)
    if kind == "odim" and has_notes(path):
        return read_own_odim(path, sweep)
    tree = read_with_xradar(path, kind, sweep)
    if kind not in ("odim", "gamic"):
        gc.collect()  # xradar's other readers hold the file in reference cycles that close() does not reach
    return tree


def _add_band(tree: xr.DataTree, path: Path, kind: str) -> None:
    """Put the frequency or band where a sweep taken out of the tree still has it."""
    if kind in BAND_OF_FORMAT:
        for node in tree.subtree:
            node.attrs["radar_band"] = BAND_OF_FORMAT[kind]
    elif "frequency" not in tree.variables and (frequency := read_frequency(path, kind)):
        tree.coords["frequency"] = ("frequency", [frequency], {"units": "s-1"})
