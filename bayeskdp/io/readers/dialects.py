"""Intact files that xradar stumbles over, or reads wrongly."""

import re
import shutil
from collections import ChainMap
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bayeskdp.io.readers.headers import RAINBOW_HEADER_END, rainbow_header


def mended(path: Path, kind: str, folder: Path) -> Path:
    """The file itself where xradar can read it, else a copy in the folder."""
    mend = {"rainbow": _rainbow, "odim": _odim}.get(kind)
    return mend(path, folder / "mended") if mend else path


def _rainbow(path: Path, copy: Path) -> Path:
    """Rainbow 5.51 may follow the scan's settings with further groups of them, such as a weather station's."""
    if rainbow_header(path).count("<pargroup") < 2:
        return path
    header, mark, blobs = path.read_bytes().partition(RAINBOW_HEADER_END)
    first, end, rest = header.partition(b"</pargroup>")
    copy.write_bytes(first + end + rest.replace(b"pargroup", b"othergroup") + mark + blobs)
    return copy


def _odim(path: Path, copy: Path) -> Path:
    with h5py.File(path, "r") as file:
        groups = {name: file[name] for name in file if re.fullmatch(r"dataset\d+", name) and "where" in file[name]}
        added = {name: found for name, group in groups.items() if (found := _odim_additions(group))}
    if not added:
        return path
    with h5py.File(shutil.copyfile(path, copy), "r+") as file:
        for name, found in added.items():
            for (group, key), value in found.items():
                file[name].require_group(group).attrs[key] = value
    return copy


def _odim_additions(sweep: h5py.Group) -> dict[tuple[str, str], Any]:
    """The attributes that xradar needs, by group and name, where the file says the same in another way."""
    where, how = sweep["where"].attrs, ChainMap(*(dict(sweep[x].attrs) for x in ("how", "/how") if x in sweep))
    added: dict[tuple[str, str], Any] = {}
    if "a1gate" not in where:  # an RHI need not say which ray came first
        added["where", "a1gate"] = 0
    for end in ("start", "stop"):
        if f"{end}T" in how and f"{end}azT" not in how:  # ODIM 2.3 renamed the times of the rays
            added["how", f"{end}azT"] = how[f"{end}T"]
    # Without their angles, xradar spreads the rays over the whole circle from north.
    if "startazA" not in how and "elangle" in where and (how.get("astart") or "stopaz" in where):
        first = float(np.ravel(where.get("startaz") or how.get("astart", 0))[0])
        span = float(np.ravel(where.get("stopaz", 0) - where.get("startaz", 0))[0]) % 360 or 360
        edges = np.linspace(first, first + span, np.ravel(where["nrays"])[0] + 1) % 360
        added["how", "startazA"], added["how", "stopazA"] = edges[:-1], edges[1:]
    return added
