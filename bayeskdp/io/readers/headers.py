"""The frequency of the radar, which most raw formats state and xradar leaves behind."""

import bz2
import gzip
import re
import struct
from pathlib import Path

import numpy as np

from bayeskdp.io.detect import container, read_head
from bayeskdp.io.readers.unpacking import uf_byte_order
from bayeskdp.io.units import frequency_from_wavelength

IRIS_WAVELENGTH_OFFSET = 480  # bytes into product_hdr; in 1/100 cm (IRIS Programmer's Manual, product_end)
RAINBOW_HEADER_END = b"<!-- END XML -->"
RAINBOW_HEADER_BYTES = 2**20  # headers take some 2 kB a sweep
BAND_OF_FORMAT = {"nexradlevel2": "S", "furuno": "X"}  # formats that one family of radars writes


def read_frequency(path: Path, kind: str) -> float | None:
    """Hz, or None where the header has no usable value."""
    wavelength = 0.0
    if kind in ("odim", "gamic"):
        return _hdf5_frequency(path)
    if kind == "rainbow" and (found := re.search(r"<wavelen>(\d*\.?\d+)", rainbow_header(path))):
        wavelength = float(found[1])
    elif kind == "iris":
        wavelength = struct.unpack_from("<i", read_head(path), IRIS_WAVELENGTH_OFFSET)[0] / 100
    elif kind == "uf":
        wavelength = _uf_wavelength_cm(read_head(path))
    return frequency_from_wavelength(wavelength) if wavelength > 0 else None


def rainbow_header(path: Path) -> str:
    kind = container(read_head(path))
    with gzip.open(path) if kind == "gzip" else bz2.open(path) if kind == "bzip2" else path.open("rb") as file:
        return file.read(RAINBOW_HEADER_BYTES).partition(RAINBOW_HEADER_END)[0].decode(errors="replace")


def _hdf5_frequency(path: Path) -> float | None:
    import h5py

    with h5py.File(path, "r") as file:
        for group in ("how", "dataset1/how", "scan0/how"):
            for key in ("frequency", "wavelength", "radar_wave_length"):
                value = np.ravel(file[group].attrs.get(key, 0) if group in file else 0)
                if value.dtype.kind in "fiu" and value.size and value[0] > 0:
                    return float(value[0]) if key == "frequency" else frequency_from_wavelength(float(value[0]))
    return None


def _uf_wavelength_cm(head: bytes) -> float:
    """Follow the word positions from the mandatory header to the first field header, as xradar lays them out."""
    words = np.frombuffer(head[4 : len(head) // 2 * 2], dtype=f"{uf_byte_order(head)}i2").tolist()
    try:
        data_header = words[4] - 1
        field_header = words[data_header + 4] - 1
        return float(words[field_header + 11]) / 64
    except IndexError:
        return 0.0
