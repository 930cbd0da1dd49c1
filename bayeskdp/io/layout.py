"""The xradar layout of a volume: a root group and one group a sweep."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError

SITE = ("latitude", "longitude", "altitude")
VERTICAL_ELEVATION = 85.0  # degrees: above it the beam sees drops as circles, with no differential phase


def sweep_names(tree: xr.DataTree) -> list[str]:
    return sorted((name for name in tree.children if re.fullmatch(r"sweep_\d+", name)), key=sweep_index)


def sweep_index(name: str) -> int:
    return int(name.removeprefix("sweep_"))


def select_sweeps(names: list[str], sweep: int | None) -> list[str]:
    """All the names, or only that of the wanted sweep."""
    if not names:
        raise InputError("holds no complete sweep")
    if sweep is None:
        return names
    if f"sweep_{sweep}" not in names:
        first, last = sweep_index(names[0]), sweep_index(names[-1])
        held = f"only sweep {first}" if first == last else f"sweeps {first} to {last}"
        raise InputError(f"has no sweep {sweep}: it holds {held}")
    return [f"sweep_{sweep}"]


def as_text(value: Any) -> str:
    """Valid Unicode from any of the ways in which netCDF, HDF5 and file names hold text. Not UTF-8 means Latin-1."""
    if isinstance(value, str | bytes):
        items: Any = [value]
    else:
        items = np.ravel(np.ma.filled(value, b"") if np.ma.isMaskedArray(value) else value)
    raw = b"".join(item if isinstance(item, bytes) else str(item).encode(errors="surrogateescape") for item in items)
    try:
        return raw.decode().strip("\0 ")
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip("\0 ")


def scan_angle(sweep: xr.Dataset) -> str:
    """The angle that changes from ray to ray. A lazy sweep is not computed if its dimensions tell."""
    is_evident = len({"azimuth", "elevation"} & set(sweep.dims)) == 1
    if "sweep_mode" in sweep.variables and not (is_evident and sweep.variables["sweep_mode"].chunks is not None):
        # After ``where`` the mode is repeated at each gate, and missing at the masked ones.
        modes = (mode for mode in np.ravel(sweep["sweep_mode"].values) if isinstance(mode, str | bytes))
        if mode := as_text(next(modes, "")):
            return "elevation" if "rhi" in mode else "azimuth"
    return "elevation" if "elevation" in sweep.dims else "azimuth"


def rays_along(sweep: xr.Dataset, name: str) -> xr.Dataset:
    """The sweep with its rays indexed and sorted by the named coordinate, copied only if they are out of order."""
    if name not in sweep.variables or sweep.variables[name].ndim != 1:
        return sweep
    (dim,) = sweep.variables[name].dims
    order = np.argsort(sweep.variables[name].values, kind="stable")
    if (np.diff(order) < 0).any():
        sweep = sweep.isel({dim: order})
    return sweep if dim == name else sweep.swap_dims({dim: name})


def signed_elevation(degrees: Any) -> Any:
    """Some radars count elevation from 0 to 360, so that a beam just below the horizon has 359.9."""
    return np.where(degrees > 270, degrees - 360, degrees)


def volume_in(tree: xr.DataTree) -> xr.DataTree:
    """The tree, or else its one group that holds sweeps: archives name such a group after the scan strategy."""
    holders = [] if sweep_names(tree) else [node for node in tree.descendants if sweep_names(node)]
    if len(holders) > 1:
        names = ", ".join(node.relative_to(tree) for node in holders)
        raise InputError(f"holds the sweeps of several scan strategies ({names}): pass one of these groups")
    if not holders:
        return tree
    volume = holders[0].copy()
    volume.attrs, volume.encoding = tree.attrs | volume.attrs, tree.encoding | volume.encoding
    volume.coords.update({key: tree.variables[key] for key in SITE if key in tree.variables and key not in volume})
    volume.set_close(tree.close)
    return volume


def is_vertical(elevation: Any) -> bool:
    angles = np.ravel(elevation)
    return bool(angles.size and (np.abs(angles - 90) < 90 - VERTICAL_ELEVATION).all())


def refuse_vertical(elevation: Any) -> None:
    if is_vertical(elevation):
        raise InputError("the radar points vertically, where rain gives no differential phase to estimate Kdp from")


def build_volume(
    root: xr.Dataset, sweeps: Mapping[str, xr.Dataset], others: Mapping[str, xr.Dataset] | None = None
) -> xr.DataTree:
    """A tree whose root holds the site and lists exactly these sweeps. ``others`` are further groups."""
    root = root.drop_vars(["sweep_group_name", "sweep_fixed_angle"], errors="ignore")
    if root.sizes.get("sweep", len(sweeps)) != len(sweeps):
        root = root.drop_dims("sweep")
    groups = {}
    for name, sweep in sweeps.items():
        fixed_site = [key for key in SITE if key in sweep.variables and sweep.variables[key].ndim == 0]
        root = root.assign_coords({key: sweep.variables[key] for key in fixed_site if key not in root.variables})
        groups[name] = sweep.drop_vars(fixed_site)
    angles = [np.ravel(sweep.get("sweep_fixed_angle", np.nan))[0] for sweep in sweeps.values()]
    root["sweep_group_name"] = ("sweep", np.array(list(sweeps)))
    root["sweep_fixed_angle"] = ("sweep", np.array(angles, dtype=float), {"units": "degrees"})
    times = [np.ravel(sweep["time"]) for sweep in sweeps.values() if "time" in sweep.variables]
    known = np.concatenate(times) if times else np.array([])
    if known.dtype.kind == "M" and (known := known[~np.isnat(known)]).size:
        for key, moment in (("time_coverage_start", known.min()), ("time_coverage_end", known.max())):
            if key not in root.variables:
                root[key] = f"{np.datetime_as_string(moment, unit='s')}Z"
    for key, default in (("volume_number", 0), ("platform_type", "fixed"), ("instrument_type", "radar")):
        if key not in root.variables:
            root[key] = default
    root = root.set_coords([key for key in SITE if key in root.variables])
    return xr.DataTree.from_dict({"/": root, **(others or {}), **groups})
