"""Our own ODIM files, with what ODIM has no place for: it is JSON in the how groups."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.layout import as_text, build_volume, rays_along, scan_angle, select_sweeps, sweep_index
from bayeskdp.io.nodata import NO_ECHO

NOTES = "cf_metadata"  # attribute of the how groups: attributes and the variables that are not moments
# Version 1 has no number, and no "name" or "added" in the notes of a moment. Before 3, no result held undetect.
NOTES_VERSION = 3


def has_notes(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "how" in file and NOTES in file["how"].attrs


def read_own_odim(path: Path, sweep: int | None) -> xr.DataTree:
    """A file from write_odim, with every name, type and attribute as it was."""
    with h5py.File(path, "r") as file:
        notes = _notes(file)
        if notes.get("version", 1) > NOTES_VERSION:
            raise InputError("was written by a later version of bayeskdp; upgrade bayeskdp")
        groups = {name: _restore(group) for name, group in notes["groups"].items()}
        wanted = select_sweeps(sorted(notes["names"], key=sweep_index), sweep)
        sweeps = {name: _read_sweep(file[f"dataset{notes['names'].index(name) + 1}"]) for name in wanted}
    return build_volume(groups.pop("/"), sweeps, groups)


def _read_sweep(group: h5py.Group) -> xr.Dataset:
    sweep = _restore(_notes(group))
    for key in sorted((key for key in group if key.startswith("data")), key=lambda key: int(key[4:])):
        notes = _notes(group[key]) or {"dtype": "float32", "attrs": {}}  # another tool has added this moment
        if notes.get("added"):  # for other readers: a second name, or a blank for a moment of other sweeps
            continue
        what, values = group[key]["what"].attrs, group[key]["data"][...]
        if np.dtype(notes["dtype"]).kind == "f":
            blank = (values == what["nodata"]) | (values == what["undetect"]) & (NO_ECHO not in notes["attrs"])
            values = np.where(blank, np.nan, values * float(what["gain"]) + float(what["offset"]))
        name = as_text(notes.get("name") or what["quantity"])
        sweep[name] = (("time", "range"), values.astype(notes["dtype"], copy=False), notes["attrs"])
    return rays_along(sweep, scan_angle(sweep))


def _notes(group: h5py.Group) -> dict[str, Any]:
    return json.loads(as_text(group["how"].attrs.get(NOTES, "{}"))) if "how" in group else {}


def _restore(described: dict[str, Any]) -> xr.Dataset:
    variables = {
        name: (item["dims"], np.array(item["data"], dtype=item["dtype"]), item["attrs"])
        for name, item in described["variables"].items()
    }
    return xr.Dataset(variables, attrs=described["attrs"]).set_coords(described["coords"])
