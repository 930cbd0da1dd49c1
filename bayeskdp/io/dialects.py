"""Intact files that xradar stumbles over. Each is mended in a temporary copy."""

import re
import shutil
from pathlib import Path

from bayeskdp.io.headers import RAINBOW_HEADER_END, rainbow_header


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
    """ODIM 2.3 renamed the times of the rays, and an RHI need not say which ray came first."""
    import h5py

    with h5py.File(path, "r") as file:
        names = [name for name in file if re.fullmatch(r"dataset\d+", name) and "where" in file[name]]
        if all("a1gate" in file[name]["where"].attrs for name in names):
            return path
    with h5py.File(shutil.copyfile(path, copy), "r+") as file:
        for name in names:
            file[name]["where"].attrs.setdefault("a1gate", 0)
            how = file[name].require_group("how").attrs
            for end in ("start", "stop"):
                if f"{end}T" in how:
                    how.setdefault(f"{end}azT", how[f"{end}T"])
    return copy
