"""Scans stored as one file a moment: finding the files that belong together, and joining them."""

import re
from collections.abc import Hashable, Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.detect import detect_format
from bayeskdp.io.layout import as_text, build_volume, sweep_names
from bayeskdp.io.names import moment_names
from bayeskdp.io.readers.headers import rainbow_header
from bayeskdp.io.readers.unpacking import NEXRAD_CHUNK_NAME

# The moments of one scan come from the same pulses, so these allow for rounding only.
TOLERANCES = {"azimuth": 0.1, "elevation": 0.1, "latitude": 1e-3, "longitude": 1e-3}  # degrees
TIME_TOLERANCE = np.timedelta64(5, "s")

Identity = tuple[Hashable, frozenset[str]]  # what all files of a scan share, and the moments in this one


def group_scans(paths: Iterable[Path]) -> list[list[Path]]:
    """The files by scan, in order of first appearance, from their headers alone.

    Files join when they have the same site, time and geometry and no moment in common.
    So do the real-time chunks of a NEXRAD volume. An unreadable file is a group of its own, as is a compressed one
    in any format but Rainbow.
    """
    groups: list[list[Path]] = []
    open_groups: dict[Hashable, list[tuple[set[str], list[Path]]]] = {}
    for path in map(Path, paths):
        key, moments = _identify(path)
        for held, group in open_groups.setdefault(key, []):
            if moments and held and held.isdisjoint(moments):
                held.update(moments)
                group.append(path)
                break
        else:
            groups.append([path])
            open_groups[key].append((set(moments), groups[-1]))
    return groups


def _identify(path: Path) -> Identity:
    readers = {"rainbow": _rainbow_identity, "cfradial1": _cfradial1_identity, "odim": _odim_identity}
    readers |= {"gzip": _rainbow_identity, "bzip2": _rainbow_identity, "edge": _edge_identity}
    if chunk := NEXRAD_CHUNK_NAME.fullmatch(path.name):
        return (path.parent, chunk["volume"]), frozenset([chunk["number"]])
    try:
        return readers[detect_format(path)](path)
    except Exception:  # opening the file later reports the cause
        return path, frozenset()


def _rainbow_identity(path: Path) -> Identity:
    header = rainbow_header(path)
    scan = re.findall(r"<scan\s[^>]*>", header)[0]
    shared = re.findall(r'\b(?:date|time|name)="[^"]*"', scan) + re.findall(r"<(?:lon|lat|posangle)>[^<]*", header)
    return tuple(sorted(shared)), frozenset(re.findall(r'<rawdata\s[^>]*\btype="([^"]*)"', header))


def _cfradial1_identity(path: Path) -> Identity:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        time = file["time"]
        place = tuple(file[name][...].tobytes() for name in ("latitude", "longitude", "fixed_angle"))
        fields = (
            name for name, item in file.variables.items() if item.dimensions in (("time", "range"), ("n_points",))
        )
        return (time.units, time.size, float(time[0]), place), frozenset(fields)


def _edge_identity(path: Path) -> Identity:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return (file.Time, file.Latitude, file.Longitude, file.Elevation), frozenset([file.TypeName])


def _odim_identity(path: Path) -> Identity:
    import h5py

    with h5py.File(path, "r") as file:
        sweeps = [group for name, group in file.items() if name.startswith("dataset")]
        shared = [as_text(file["where"].attrs[key]) for key in ("lat", "lon")]
        for sweep in sweeps:
            shared += [as_text(sweep["what"].attrs[key]) for key in ("startdate", "starttime")]
            shared.append(as_text(sweep["where"].attrs.get("elangle", "")))
        fields = (item["what"].attrs["quantity"] for name, item in sweeps[0].items() if name.startswith("data"))
        return tuple(shared), frozenset(map(as_text, fields))


def join_moments(first: xr.DataTree, other: xr.DataTree) -> xr.DataTree:
    """One volume with the moments of both. Raises InputError with the reason if they are not of one scan."""
    names = sweep_names(first)
    if names != sweep_names(other):
        raise InputError(f"they hold {len(names)} and {len(sweep_names(other))} sweeps")
    root = first.to_dataset()
    _check_same_rays(root, other.to_dataset())
    if "frequency" in other.variables and "frequency" not in root.variables:
        root = root.assign_coords(frequency=other["frequency"].variable)
    sweeps = {
        name: _join_sweeps(*(tree.children[name].to_dataset(inherit=False) for tree in (first, other)))
        for name in names
    }
    others = {name: child.to_dataset(inherit=False) for name, child in first.children.items() if name not in names}
    return build_volume(root, sweeps, others)


def _check_same_rays(first: xr.Dataset, other: xr.Dataset) -> None:
    for name, tolerance in (("time", TIME_TOLERANCE), *TOLERANCES.items()):
        if name not in first.variables or name not in other.variables:
            continue
        ours, theirs = first[name].values, other[name].values
        if ours.shape != theirs.shape:
            raise InputError(f"they have {ours.size} and {theirs.size} rays")
        if (np.abs(ours - theirs) > tolerance).any():
            raise InputError(f"they differ in {name}")


def _join_sweeps(first: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    _check_same_rays(first, other)
    gates = min(first.sizes["range"], other.sizes["range"])
    if not np.allclose(first["range"].values[:gates], other["range"].values[:gates], rtol=1e-4):
        raise InputError("they differ in range")
    longest = max(first["range"], other["range"], key=len).variable
    first, other = (_extended(dataset, longest) for dataset in (first, other))
    for name in set(moment_names(first)) & set(moment_names(other)):
        if not first.variables[name].equals(other.variables[name]):
            raise InputError(f"both hold {name}, with different values")
    return first.assign({name: other.variables[name] for name in other.data_vars if name not in first.variables})


def _extended(sweep: xr.Dataset, gates: xr.Variable) -> xr.Dataset:
    if missing := gates.size - sweep.sizes["range"]:
        return sweep.pad(range=(0, missing), keep_attrs=True).assign_coords(range=gates)
    return sweep
