"""Open a radar scan from its files."""

import gc
import os
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from numbers import Integral
from pathlib import Path

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io import limits
from bayeskdp.io.atomic import PathLike, under_unicode_name
from bayeskdp.io.detect import container, detect_format, read_head
from bayeskdp.io.layout import as_text, refuse_vertical, sweep_names
from bayeskdp.io.readers import unpacking
from bayeskdp.io.readers.cfradial import read_cfradial1, read_groups
from bayeskdp.io.readers.dialects import mended
from bayeskdp.io.readers.headers import BAND_OF_FORMAT, read_frequency
from bayeskdp.io.readers.npz import read_npz
from bayeskdp.io.readers.odim import has_notes, read_own_odim
from bayeskdp.io.readers.with_pyart import PYART_FORMATS, read_with_pyart
from bayeskdp.io.readers.with_xradar import read_with_xradar
from bayeskdp.io.scans import join_moments
from bayeskdp.io.site import checked_site, set_site
from bayeskdp.io.stacks import stack_dim

# What a reader raises when the bytes run out or do not unpack. Anything else means that it did not expect them.
_DAMAGE = (OSError, EOFError, struct.error, zlib.error, zipfile.BadZipFile)
_OWN_READERS = ("npz", "cfradial1", "cfradial2", "zarr")


def open_radar(
    path_or_paths: PathLike | Iterable[PathLike], *, sweep: int | None = None, site: Sequence[float] | None = None
) -> xr.DataTree:
    """Read one radar scan into memory, whatever its format.

    Parameters
    ----------
    path_or_paths : path or sequence of paths
        A file in any format that xradar reads, plain or compressed with gzip or bzip2; a Zarr store; or a NumPy
        ``.npz`` archive. Several files are the moments of one scan, or the real-time chunks of a NEXRAD volume.
        The format is told from the content.
    sweep : int, optional
        Load only this sweep, counted from 0. Its group keeps its name.
    site : (latitude, longitude, altitude), optional
        In degrees north, degrees east and m above sea level, for a file that has none or a wrong one.

    Returns
    -------
    xarray.DataTree
        The xradar layout, with groups ``sweep_0``, ``sweep_1``, ... and the files' names in the attribute
        ``source_files``. No file stays open, except that scans stacked along time are left in theirs, under Dask.

    Raises
    ------
    InputError
        If a file is missing, damaged, too large or not from a scanning radar, or the files are not of one scan.
    """
    paths = _as_paths(path_or_paths)
    tree = read_scan(paths, sweep=sweep, site=site)
    angles = [np.ravel(tree.children[name].variables.get("elevation", 0)) for name in sweep_names(tree)]
    with _explained(paths[0], None):
        refuse_vertical(np.concatenate(angles))
    return tree


def read_scan(
    path_or_paths: PathLike | Iterable[PathLike], sweep: int | None = None, site: Sequence[float] | None = None
) -> xr.DataTree:
    """As `open_radar`, but a scan that points vertically is read too."""
    paths, given_site = _as_paths(path_or_paths), checked_site(site)
    if sweep is not None and not isinstance(sweep, Integral):
        raise InputError(f"sweep must be a whole number, not {sweep!r}")
    first, *others = [paths] if any(map(_is_nexrad_chunk, paths)) else [[path] for path in paths]
    tree = _read_file(first, sweep)
    for (path,) in others:
        other = _read_file([path], sweep)
        try:
            tree = join_moments(tree, other)
            limits.check_shapes(variable.shape for node in tree.subtree for variable in node.variables.values())
        except InputError as error:
            raise InputError(f"{paths[0]} and {path} cannot be read as the moments of one scan: {error}") from error
    set_site(tree, given_site)
    tree.attrs["source_files"] = ", ".join(as_text(path.name) for path in paths)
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


def _is_nexrad_chunk(path: Path) -> bool:
    with suppress(InputError, OSError):  # reading the file reports the cause
        return path.is_file() and container(read_head(path)) == "nexrad_chunk"
    return False


def _read_file(pieces: list[Path], sweep: int | None) -> xr.DataTree:
    """One file, or the chunks that make one."""
    path = pieces[0]
    with tempfile.TemporaryDirectory(prefix="bayeskdp-", ignore_cleanup_errors=True) as folder:
        with _explained(path, None):
            plain, kind = _prepared(pieces, Path(folder))
        with _explained(path, kind):
            tree = _read_format(plain, kind, sweep)
            _add_band(tree, plain, kind)
            if plain != path and stack_dim(tree):  # the copy that it would be read from is about to go
                limits.check_shapes(variable.shape for node in tree.subtree for variable in node.variables.values())
                tree.load()
    return tree


def _prepared(pieces: list[Path], folder: Path) -> tuple[Path, str]:
    """A plain file that has passed every check for damage and size, and its format."""
    path = unpacking.join_nexrad_chunks(pieces, folder) if any(map(_is_nexrad_chunk, pieces)) else pieces[0]
    if path.is_file():
        path = under_unicode_name(path, folder)
    kind = detect_format(path)
    if kind in ("gzip", "bzip2"):
        path = unpacking.decompress(path, kind, folder)
        kind = detect_format(path)
    if kind == "nexradlevel2":
        path = unpacking.unpack_nexrad(path, folder)
    unpacking.check_declared_size(path, kind)
    return mended(path, kind, folder), kind


@contextmanager
def _explained(path: Path, kind: str | None) -> Iterator[None]:
    """Name the file in any error. ``kind`` is its format, once it has passed the checks."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: permission denied") from error
    except (ImportError, Warning):
        raise
    except Exception as error:  # the readers raise whatever a file happens to provoke
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        if kind is None or isinstance(error, _DAMAGE) or "NetCDF:" in cause:
            raise InputError(f"{path}: cannot be read, and may be truncated or damaged ({cause})") from error
        package = "arm_pyart" if kind in PYART_FORMATS else "xradar"
        owner = "bayeskdp" if kind in _OWN_READERS else f"{package} {version(package)}"
        raise InputError(f"{path}: the {kind} reader of {owner} does not support this file ({cause})") from error


def _read_format(path: Path, kind: str, sweep: int | None) -> xr.DataTree:
    if kind == "npz":
        return read_npz(path, sweep)
    if kind in PYART_FORMATS:
        return read_with_pyart(path, kind, sweep)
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
