"""Intact files that xradar stumbles over, or reads wrongly."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayeskdp.io.readers.headers import RAINBOW_HEADER_END, rainbow_header


def mended(path: Path, kind: str, folder: Path) -> Path:
    """The file itself where xradar can read it, else a copy in the folder."""
    mend = {"rainbow": _rainbow, "odim": _odim}.get(kind)
    return mend(path, folder / "mended") if mend else path


@contextmanager
def iris_rays_in_step() -> Iterator[None]:
    """xradar 0.12 turns an IRIS sweep's first moment and its angles by one ray against the other moments.

    It does so while it finds where the rays lie in the file (github.com/openradar/xradar/pull/375), so here it finds
    them before it reads any.
    """
    import xradar
    from xradar.io.backends.iris import IrisRawFile

    usual = IrisRawFile.get_moment

    def get_moment(file: Any, sweep: int, moment: str) -> None:
        if not file.data[sweep].get("ray_offsets"):
            file._get_ray_record_offsets_and_data(sweep, None)
        usual(file, sweep, moment)

    if xradar.__version__.startswith("0.12."):
        IrisRawFile.get_moment = get_moment
    try:
        yield
    finally:
        IrisRawFile.get_moment = usual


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
