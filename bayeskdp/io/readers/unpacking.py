"""Undo compression within the size limit, and check what a file declares before any reader believes it."""

import bz2
import gzip
import math
import re
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path

from bayeskdp.core.errors import InputError
from bayeskdp.io import limits
from bayeskdp.io.detect import HEAD_BYTES, container, detect_format, read_head

CHUNK_BYTES = 2**22  # copied at a time
DEFLATE_RATIO = 1032  # the most that deflate can achieve: 258 bytes from two bits
NEXRAD_HEADER_BYTES = 24  # the volume header of a Level II archive
NEXRAD_CHUNK_NAME = re.compile(r"(?P<volume>\d{8}-\d{6})-(?P<number>\d{3})-[SIE]")  # start, intermediate or end
NEXRAD_CONTROL_BYTES = 4  # the signed length before each bzip2 block


def decompress(path: Path, kind: str, folder: Path) -> Path:
    """A plain copy of a gzip or bzip2 file, under the same name since Furuno's suffix tells the scan mode."""
    target = folder / re.sub(r"(?<=.)\.(gz|bz2)$", "", path.name)
    if kind == "gzip":
        with path.open("rb") as file:
            file.seek(-4, 2)
            declared = int.from_bytes(file.read(), "little")
        # A cut file ends in arbitrary bytes: mostly an impossible size, but the message allows for the rest.
        if declared <= DEFLATE_RATIO * path.stat().st_size:
            limits.check_bytes(declared, limits.MAX_UNPACKED_BYTES, "unless the file is truncated, its unpacked size")
    with gzip.open(path) if kind == "gzip" else bz2.open(path) as source, target.open("wb") as sink:
        chunk = source.read(HEAD_BYTES)
        if container(chunk) in ("gzip", "bzip2"):
            raise InputError("is compressed twice: unpack it first")
        while chunk:
            limits.check_bytes(sink.tell() + len(chunk), limits.MAX_UNPACKED_BYTES, "the unpacked size")
            sink.write(chunk)
            chunk = source.read(CHUNK_BYTES)
    return target


def join_nexrad_chunks(paths: Sequence[Path], folder: Path) -> Path:
    """The archive that real-time chunks add up to. Their own names give the order, or else the list does."""
    if named := [found for path in paths if (found := NEXRAD_CHUNK_NAME.fullmatch(path.name))]:
        if len({found["volume"] for found in named}) > 1:
            raise InputError("the chunks are of several NEXRAD volumes: give those of one")
        numbers = {int(found["number"]) for found in named}
        if len(named) == len(paths):
            if missing := sorted(set(range(1, max(numbers))) - numbers):
                raise InputError(f"chunk {missing[0]} of this NEXRAD volume is missing: give all from the first on")
            paths = sorted(paths, key=lambda path: path.name)
    if [detect_format(path) for path in paths] != ["nexradlevel2", *["nexrad_chunk"] * (len(paths) - 1)]:
        raise InputError("NEXRAD chunks are read together, from the first of their volume on, and with no other file")
    limits.check_bytes(sum(path.stat().st_size for path in paths), limits.MAX_UNPACKED_BYTES, "the sum of the chunks")
    with (folder / "chunks").open("wb") as sink:
        for path in paths:
            sink.write(path.read_bytes())
    return folder / "chunks"


def unpack_nexrad(path: Path, folder: Path) -> Path:
    """The archive with its bzip2 blocks expanded. xradar would expand them without a limit, and twice."""
    if not read_head(path).startswith(b"BZh", NEXRAD_HEADER_BYTES + NEXRAD_CONTROL_BYTES):
        return path
    target = folder / f"{path.name}.blocks"
    with path.open("rb") as source, target.open("wb") as sink:
        sink.write(source.read(NEXRAD_HEADER_BYTES))
        while len(control := source.read(NEXRAD_CONTROL_BYTES)) == NEXRAD_CONTROL_BYTES:
            size = abs(int.from_bytes(control, "big", signed=True))
            if size == 0:
                break
            decompressor = bz2.BZ2Decompressor()
            packed = source.read(min(size, limits.MAX_BLOCK_BYTES))
            block = decompressor.decompress(packed, limits.MAX_BLOCK_BYTES + 1)
            limits.check_bytes(len(block), limits.MAX_BLOCK_BYTES, "a bzip2 block")
            limits.check_bytes(sink.tell() + len(block), limits.MAX_UNPACKED_BYTES, "the unpacked size")
            if not decompressor.eof:
                raise InputError("the file is truncated: its last bzip2 block is incomplete")
            if sink.tell() == NEXRAD_HEADER_BYTES:
                # xradar takes a non-zero first word for the length of a compressed block. Messages start later.
                block = bytes(NEXRAD_CONTROL_BYTES) + block[NEXRAD_CONTROL_BYTES:]
            sink.write(block)
    return target


def check_declared_size(path: Path, kind: str) -> None:
    """Refuse a file that declares more than the limit, or more than it holds."""
    if kind == "rainbow":
        _check_rainbow(path.read_bytes())
    elif kind == "iris":
        if struct.unpack_from("<i", read_head(path), 4)[0] > path.stat().st_size:
            raise InputError("the file is truncated: it is shorter than its IRIS header says")
    elif kind == "uf":
        _check_uf(path)
    elif kind in ("odim", "gamic", "cfradial1", "cfradial2", "imd", "edge", "nexrad_cdm"):
        _check_netcdf3(path) if read_head(path).startswith(b"CDF") else _check_hdf5(path, kind)


def _check_hdf5(path: Path, kind: str) -> None:
    import h5py

    shapes: list[tuple[int, ...]] = []

    def collect(_: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            shapes.append(item.shape or ())
        elif isinstance(item, h5py.Group):  # readers build coordinates of these lengths
            lengths = [item.attrs[key] for key in ("nrays", "nbins", "ray_count", "bin_count") if key in item.attrs]
            limits.check_shapes([tuple(int(length.item()) for length in lengths)])

    with h5py.File(path, "r") as file:
        file.visititems(collect)
    (limits.check_scan_shapes if kind == "cfradial2" else limits.check_shapes)(shapes)


def _check_netcdf3(path: Path) -> None:
    import netCDF4

    with netCDF4.Dataset(path) as dataset:
        variables = dataset.variables.values()
        limits.check_shapes(variable.shape for variable in variables)
        declared = sum(math.prod(variable.shape) * variable.dtype.itemsize for variable in variables)
    if declared > path.stat().st_size:  # the library would read zeros past the end
        raise InputError("the file is truncated: it is shorter than its netCDF header says")


def _check_rainbow(content: bytes) -> None:
    total = 0
    for blob in re.finditer(rb'<BLOB [^>]*size="(\d+)"[^>]*>\n', content):
        end = blob.end() + int(blob[1])
        if end > len(content):
            raise InputError("the file is truncated: its last data block is incomplete")
        if b'compression="qt"' in blob[0]:  # four bytes of length, then zlib
            size = len(zlib.decompressobj().decompress(content[blob.end() + 4 : end], limits.MAX_BLOCK_BYTES + 1))
            limits.check_bytes(size, limits.MAX_BLOCK_BYTES, "a data block")
            total += size
            limits.check_bytes(total, limits.MAX_UNPACKED_BYTES, "the unpacked size")


def _check_uf(path: Path) -> None:
    """Walk the records, each framed by its length in four bytes at either end."""
    size, order = path.stat().st_size, uf_byte_order(read_head(path))
    with path.open("rb") as file:
        while (start := file.read(6))[4:] == b"UF":
            if file.seek(struct.unpack_from(f"{order}I", start)[0] + 2, 1) > size:
                raise InputError("the file is truncated: its last UF record is incomplete")


def uf_byte_order(head: bytes) -> str:
    """The struct prefix under which a UF record's length in bytes is twice its length in words."""
    return ">" if struct.unpack_from(">I", head)[0] == 2 * struct.unpack_from(">H", head, 6)[0] else "<"
