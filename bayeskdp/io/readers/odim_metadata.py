"""The what, where and how of an ODIM file, most of which xradar leaves behind. The ODIM writer puts them back."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayeskdp.io.layout import as_text, scan_angle
from bayeskdp.io.readers.odim import NOTES

KEPT = "odim_metadata"  # attribute of a sweep: JSON with its own groups and, after a slash, those of the root
BY_RAY = "odim_how_"  # start of the name of a variable that was an array in the sweep's how
GROUPS = ("what", "where", "how")
_GEOMETRY = ("start", "stop", "elangles", "azangles")  # arrays that became the sweep's angles and times


def with_metadata(sweep: xr.Dataset, group: h5py.Group) -> xr.Dataset:
    """``sweep`` is as xradar opened it from the group, with its rays sorted by angle."""
    kept: dict[str, Any] = {"Conventions": as_text(group.file.attrs.get("Conventions", ""))}
    for name in (*GROUPS, *(f"/{name}" for name in GROUPS)):
        kept[name] = _scalars(group[name].attrs) if name in group else {}
    kept["first_ray"] = str(sweep["time"].values.min())
    angle, how = scan_angle(sweep), dict(group["how"].attrs) if "how" in group else {}
    start, stop = (how.get(f"{end}{angle[:2]}A") for end in ("start", "stop"))
    centres = how.get("elangles") if angle == "elevation" else None
    if start is not None:
        centres = start + (0 if stop is None else (stop - start + 180) % 360 - 180) / 2
        centres = centres % 360 if angle == "azimuth" else centres
    order = slice(None) if centres is None else np.argsort(centres, kind="stable")
    arrays = {
        BY_RAY + key: (angle, values[order])
        for key, values in how.items()
        if np.shape(values) == sweep[angle].shape and values.dtype.kind in "fiu" and not key.startswith(_GEOMETRY)
    }
    return sweep.assign(arrays).assign_attrs({KEPT: json.dumps(kept)})


def _scalars(attrs: Mapping[str, Any]) -> dict[str, Any]:
    single = {key: np.ravel(value) for key, value in attrs.items() if np.size(value) == 1 and key != NOTES}
    return {key: value.item() if value.dtype.kind in "bfiu" else as_text(value) for key, value in single.items()}
