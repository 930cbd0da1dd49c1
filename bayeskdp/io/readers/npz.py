"""NumPy archives of named moments."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.io import limits
from bayeskdp.io.layout import build_volume, select_sweeps
from bayeskdp.io.names import RANGE_NAMES, plain

# The C-SAPR ray that Py-ART ships holds no range; pyart.testing.make_single_ray_radar supplies this one.
PYART_RAY_SHAPE = (1, 983)
PYART_RAY_FIRST_GATE, PYART_RAY_GATE = 117.8784, 119.91698  # m
PYART_RAY_FIELDS = {
    "cross_correlation_ratio",
    "differential_phase",
    "normalized_coherent_power",
    "reflectivity",
    "specific_differential_phase",
}


def read_npz(path: Path, sweep: int | None) -> xr.DataTree:
    """One sweep from arrays of (rays, gates) or (gates,), a ``range``, and perhaps ``azimuth`` and ``elevation``."""
    (name,) = select_sweeps(["sweep_0"], sweep)
    _check_archive(path)
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    attrs = {}
    if range_name := next((key for key in arrays if plain(key) in RANGE_NAMES), None):
        gates = xr.Variable("range", np.ravel(arrays.pop(range_name)))
    elif set(arrays) == PYART_RAY_FIELDS and all(array.shape == PYART_RAY_SHAPE for array in arrays.values()):
        message = f"{path.name} has no range: taken for Py-ART's C-band sample ray, with {PYART_RAY_GATE:.3f} m gates"
        warnings.warn(message, RadarWarning, stacklevel=2)
        metres = PYART_RAY_FIRST_GATE + PYART_RAY_GATE * np.arange(PYART_RAY_SHAPE[1])
        gates, attrs = xr.Variable("range", metres, {"units": "meters"}), {"radar_band": "C"}
    else:
        raise InputError(f"has no array named range, so the gate length is unknown; it has: {', '.join(arrays)}")
    angles = {key: np.ravel(arrays.pop(key)) for key in ("azimuth", "elevation") if key in arrays}
    moments = {
        key: (("azimuth", "range"), np.atleast_2d(array))
        for key, array in arrays.items()
        if array.ndim in (1, 2) and array.shape[-1] == gates.size
    }
    if not moments:
        raise InputError(f"has no array with the {gates.size} gates of its range")
    dataset = xr.Dataset(moments, {"range": gates}, attrs)
    rays = dataset.sizes["azimuth"]
    angles.setdefault("azimuth", np.arange(rays) * 360 / rays)
    coords = {key: ("azimuth", np.broadcast_to(angle, rays).astype(float)) for key, angle in angles.items()}
    return build_volume(xr.Dataset(attrs=attrs), {name: dataset.assign_coords(coords)})


def _check_archive(path: Path) -> None:
    shapes = []
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        limits.check_bytes(sum(member.file_size for member in members), limits.MAX_UNPACKED_BYTES, "the unpacked size")
        for member in members:
            if not member.filename.endswith(".npy"):
                raise InputError("is a zip archive, not a radar file: unpack it first")
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shapes.append(read_header(file)[0])
    limits.check_shapes(shapes)
