"""Tell a radar file's format from its content."""

import re
import struct
from collections.abc import Collection
from pathlib import Path

from bayeskdp.core.errors import InputError
from bayeskdp.io import limits

HEAD_BYTES = 4096  # holds every signature below
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
IRIS_PRODUCT_HEADER = 27  # structure identifier, IRIS Programmer's Manual
FURUNO_VERSIONS = (3, 10, 103)  # as xradar reads them
FURUNO_HEADER_BYTES = range(64, 513)  # 80 in scn files and 156 in scnx


def read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def is_zarr_store(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def container(head: bytes) -> str:
    """The format, or the general container, that the first bytes announce."""
    signatures = {
        "gzip": (b"\x1f\x8b",),
        "bzip2": (b"BZh",),
        "netcdf3": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
        "npz": (b"PK\x03\x04",),
        "nexradlevel2": (b"AR2V", b"ARCHIVE2"),
        "hpl": (b"Filename:",),
        "metek": (b"MRR",),
        "mdv": (struct.pack(">3i", 1016, 14142, 1),),  # record length, structure identifier and revision
        "chl": (struct.pack("<I", 0x5AA80004),),
    }
    for name, starts in signatures.items():
        if head.startswith(starts):
            return name
    if any(head.startswith(HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048)):
        return "hdf5"
    if re.match(rb"\s*(<\?xml[^>]*>\s*)?<volume", head):
        return "rainbow"
    if head[4:7] == b"BZh":  # the length of a block, with no volume header before it
        return "nexrad_chunk"
    if head[4:6] == b"UF":
        return "uf"
    if head[257:262] == b"ustar":
        return "datamet"
    if len(head) >= 64:
        first, second = struct.unpack_from("<HH", head)
        if first == IRIS_PRODUCT_HEADER:
            return "iris"
        if first in FURUNO_HEADER_BYTES and second in FURUNO_VERSIONS:
            return "furuno"
    raise InputError("not a radar file in any known format")


def detect_format(path: Path) -> str:
    """The name of the format, which is xradar's engine name where xradar has one."""
    if path.is_dir():
        if is_zarr_store(path):
            return "zarr"
        raise InputError("is a directory, not a radar file")
    if not path.is_file():
        raise InputError("is not a regular file" if path.exists() else "no such file")
    if (size := path.stat().st_size) == 0:
        raise InputError("the file is empty")
    limits.check_bytes(size, limits.MAX_FILE_BYTES, "the file")
    kind = container(read_head(path))
    if kind == "hdf5":
        import h5py

        with h5py.File(path, "r") as file:
            return _layout(list(file))
    if kind == "netcdf3":
        import netCDF4

        with netCDF4.Dataset(path) as dataset:
            return _layout(list(dataset.variables))
    return kind


def _layout(names: Collection[str]) -> str:
    if "sweep_start_ray_index" in names:
        return "cfradial1"
    for layout, pattern in (("odim", r"dataset\d+"), ("gamic", r"scan\d+"), ("cfradial2", r"sweep_?\d+")):
        if any(re.fullmatch(pattern, name) for name in names):
            return layout
    if "radialAzim" in names:
        return "imd"
    if "Azimuth" in names and "GateWidth" in names:
        return "edge"
    if "azimuthR" in names and "distanceR" in names:
        return "nexrad_cdm"
    raise InputError(f"holds no radar sweeps in a known layout; it has: {', '.join(list(names)[:12]) or 'nothing'}")
