"""ODIM_H5, in version 2.2 or that of an ODIM input.

xradar's exporter is not used, since it overflows inherited packing and drops attributes and per-ray variables.
"""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp._version import __version__
from bayeskdp.core.errors import InputError
from bayeskdp.io import units
from bayeskdp.io.export import PRECISION, deflate_level, dry_gates, stored_gates, without_gate_coordinates
from bayeskdp.io.layout import scan_angle
from bayeskdp.io.names import moment_names
from bayeskdp.io.nodata import NO_ECHO, without_code_attrs
from bayeskdp.io.readers.odim import NOTES, NOTES_VERSION
from bayeskdp.io.readers.odim_metadata import BY_RAY, GROUPS, KEPT
from bayeskdp.io.writers.conform import Volume, with_all_times
from bayeskdp.io.writers.quantities import odim_names
from bayeskdp.io.writers.storable import to_json

NODATA, UNDETECT = -9999.0, -8888.0  # codes in float moments, beyond any measurement
FIXED_STRING_BYTES = 60_000  # an HDF5 attribute holds 64 kB unless it is of variable length
RANGE_TOLERANCE = 0.1  # of a gate
SAME_RANGE = 0.1  # m: float32 rounding at 1000 km
RANGE_STEP = 2.0**-16  # m. Readers count gates by dividing lengths, which is exact for multiples of a power of two
SAME_TIME = np.timedelta64(5, "s")  # far less than any radar takes to repeat a sweep
SECTOR_GAP = 10  # ray spacings, or degrees if that is more: a wider gap between rays is the outside of a sector
IDENTIFIERS = ("NOD", "WMO", "RAD", "ORG", "CTY", "WIGOS")  # what/source needs one; PLC and CMT only describe
NO_WMO_NUMBER = "00000"
SECOND_NAMES = {"KDP": "KDP_EST", "RATE": "RATE_EST"}  # our fields that also get ODIM's name, where that is free


class Bins(NamedTuple):
    rstart: float  # km, to the near edge of the first gate
    rscale: float  # m

    def centres(self, count: int) -> NDArray:
        return 1000 * self.rstart + self.rscale * (np.arange(count) + 0.5)


def write_odim(volume: Volume, path: Path) -> None:
    volume = with_all_times(volume)
    root, kept = volume.root, _kept(next(iter(volume.sweeps.values())))
    start = min(sweep["time"].values.min() for sweep in volume.sweeps.values())
    kind = "SCAN" if len(volume.sweeps) == 1 and kept["/what"].get("object") != "PVOL" else "PVOL"
    if all(scan_angle(sweep) == "elevation" for sweep in volume.sweeps.values()):
        kind = "ELEV"
    what = {"version": "H5rad 2.2", **_stamp("", start)} | kept["/what"] | {"object": kind, "source": _source(root)}
    site = {"lat": "latitude", "lon": "longitude", "height": "altitude"}
    where = kept["/where"] | {key: float(np.ravel(root[name])[0]) for key, name in site.items()}
    groups = {name: _describe(group) for name, group in {"/": root, **volume.others}.items()}
    notes = {"version": NOTES_VERSION, "names": list(volume.sweeps), "groups": groups}
    how: dict[str, Any] = {"software": "bayeskdp", "sw_version": __version__}
    if frequency := units.frequency_ghz(root):
        how["wavelength"] = 100 * units.LIGHT_SPEED / (frequency * 1e9)
    how |= kept["/how"] | _provenance(root) | {NOTES: to_json(notes)}
    with h5py.File(path, "w") as file:
        _set(file, Conventions=kept["Conventions"] or "ODIM_H5/V2_2")
        for name, attrs in zip(GROUPS, (what, where, how), strict=True):
            _set(file.create_group(name), **attrs)
        _write_sweeps(file, volume)


def _kept(sweep: xr.Dataset) -> dict[str, Any]:
    """The groups of an ODIM input. All scans of a stack have those of the first, whose times fit no other."""
    kept = defaultdict(dict, json.loads(sweep.attrs.get(KEPT, "{}")))
    if kept["first_ray"] and abs(sweep["time"].values.min() - np.datetime64(kept["first_ray"])) > SAME_TIME:
        for name in ("what", "/what"):
            kept[name] = {key: value for key, value in kept[name].items() if not key.endswith(("date", "time"))}
    return kept


def _ray_order(sweep: xr.Dataset) -> NDArray[np.intp]:
    """Upward, clockwise from north, or clockwise from where a sector begins."""
    if scan_angle(sweep) == "elevation":
        return np.argsort(sweep["elevation"].values, kind="stable")
    order = np.argsort(azimuth := sweep["azimuth"].values % 360, kind="stable")
    gaps = np.diff(azimuth[order], prepend=azimuth[order[-1]] - 360)
    return np.roll(order, -gaps.argmax()) if gaps.max() > SECTOR_GAP * max(np.median(gaps), 1) else order


def _source(root: xr.Dataset) -> str:
    """Pairs such as NOD:debox,PLC:Bonn. Those of an ODIM input are kept."""
    pairs = dict(re.findall(r"(?:^|[,;])\s*([A-Z]{3,5}):([^,;]+)", str(root.attrs["source"])))
    pairs = {key: value for key, value in pairs.items() if key in (*IDENTIFIERS, "PLC", "CMT") and value != "None"}
    if not pairs.keys() & IDENTIFIERS:
        pairs = {"WMO": str(root.attrs.get("wmo__id", NO_WMO_NUMBER))} | pairs
        if place := " ".join(re.sub("[,;:]", " ", str(root.attrs.get("site_name") or root.instrument_name)).split()):
            pairs.setdefault("PLC", place)
    return ",".join(f"{key}:{value}" for key, value in pairs.items())


def _write_sweeps(file: h5py.File, volume: Volume) -> None:
    """Every sweep gets every quantity under one number, since Py-ART goes by the numbers of the first sweep."""
    quantities = odim_names(volume.sweeps.values())
    seconds = {name: key for key, name in SECOND_NAMES.items() if name in quantities and key not in quantities.values()}
    bins = _bins(volume.sweeps)
    for number, (name, lazy) in enumerate(volume.sweeps.items(), start=1):
        # Computed together, so that a lazy sweep is estimated once.
        both = xr.DataTree.from_dict({"sweep": without_gate_coordinates(lazy), "states": volume.states[name]}).compute()
        sweep, dry = both["sweep"].to_dataset(), dry_gates(both["states"].to_dataset())
        group = file.create_group(f"dataset{number}")
        order = _ray_order(sweep)
        _write_geometry(group, sweep.drop_vars(moment_names(sweep)).isel(time=order), bins[name])
        for position, (moment, quantity) in enumerate([*quantities.items(), *seconds.items()], start=1):
            data = group.create_group(f"data{position}")
            if moment in sweep:
                _write_moment(data, quantity, sweep, moment, order, dry, volume.packed)
            else:
                blank = np.full((order.size, sweep.sizes["range"]), NODATA, np.float32)
                _create_data(data, quantity, blank, NODATA, UNDETECT, level=1)
            if moment not in sweep or position > len(quantities):
                _set(data.require_group("how"), **{NOTES: to_json({"name": moment, "added": True})})


def _bins(sweeps: dict[str, xr.Dataset]) -> dict[str, Bins]:
    """Sweeps with the same gates get the very same numbers, which Py-ART demands."""
    found: dict[str, Bins] = {}
    for name in sorted(sweeps, key=lambda name: -sweeps[name].sizes["range"]):
        gates = sweeps[name]["range"].values.astype(float)
        spacing = (gates[-1] - gates[0]) / (gates.size - 1) if gates.size > 1 else 2 * gates[0]
        spacing = float(np.rint(spacing / RANGE_STEP) * RANGE_STEP)
        own = Bins((gates[0] - spacing / 2) / 1000, spacing)
        if not (spacing > 0 and np.abs(gates - own.centres(gates.size)).max() <= RANGE_TOLERANCE * spacing):
            raise InputError(f"ODIM needs evenly spaced gates, which {name} does not have")
        same = (other for other in found.values() if np.abs(gates - other.centres(gates.size)).max() < SAME_RANGE)
        found[name] = next(same, own)
    return found


def _write_geometry(group: h5py.Group, rays: xr.Dataset, bins: Bins) -> None:
    is_rhi, times, count = scan_angle(rays) == "elevation", rays["time"].values, rays.sizes["range"]
    azimuth, elevation = rays["azimuth"].values.astype(float), rays["elevation"].values.astype(float)
    what = {"product": "RHI" if is_rhi else "SCAN", **_stamp("start", times.min()), **_stamp("end", times.max())}
    where: dict[str, Any] = {"nbins": count, "nrays": times.size, "a1gate": int(times.argmin()), **bins._asdict()}
    if is_rhi:
        reach_km = bins.rstart + count * bins.rscale / 1000
        where |= {"az_angle": float(rays["sweep_fixed_angle"]), "angles": elevation, "range": reach_km}
    else:
        where["elangle"] = float(rays["sweep_fixed_angle"])
    steps = np.diff(azimuth, append=azimuth[0]) % 360
    half_ray = 0.0 if is_rhi or times.size == 1 else min(float(np.median(steps[:-1])), 360 / max(times.size, 4)) / 2
    if not is_rhi and steps[-1] > SECTOR_GAP * max(np.median(steps), 1):
        where |= {"startaz": (azimuth[0] - half_ray) % 360, "stopaz": (azimuth[-1] + half_ray) % 360}
    if group.file.attrs["Conventions"] == b"ODIM_H5/V2_4":  # from this version on it is in m
        where["rstart"] *= 1000
    seconds = (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    how = {"startazA": (azimuth - half_ray) % 360, "stopazA": (azimuth + half_ray) % 360, "elangles": elevation}
    how |= {"startazT": seconds, "stopazT": seconds}
    if times.size == 1:  # h5netcdf strips one level from an attribute of one value, and xradar needs an array
        how = {key: value[None] for key, value in how.items()}
    if "nyquist_velocity" in rays and rays["nyquist_velocity"].notnull().any():
        how["NI"] = np.nanmedian(rays["nyquist_velocity"].values.astype(float))
    arrays = {key.removeprefix(BY_RAY): rays[key].values for key in map(str, rays.data_vars) if key.startswith(BY_RAY)}
    kept = _kept(rays)
    _set(group.create_group("what"), **what | kept["what"])
    _set(group.create_group("where"), **kept["where"] | where)
    _set(
        group.create_group("how"), **kept["how"] | arrays | how | _provenance(rays), **{NOTES: to_json(_describe(rays))}
    )


def _write_moment(
    group: h5py.Group, quantity: str, sweep: xr.Dataset, name: str, order: NDArray, dry: NDArray, packed: bool
) -> None:
    """A blank gate is undetect where it is ``dry``, and else nodata. A moment with a code of its own keeps that."""
    variable, gates = sweep.variables[name], stored_gates(sweep, name, packed)
    attrs, shape = without_code_attrs(variable.attrs), (order.size, sweep.sizes["range"])
    values = np.broadcast_to(gates.values, shape)[order]
    if values.dtype.kind == "f":
        nodata, undetect, blank = NODATA, UNDETECT, np.isnan(values)
        if gates.no_echo is not None and gates.no_echo.any() and gates.no_echo_code != NODATA:
            # In the type of the data, since readers find it by equality.
            undetect = attrs[NO_ECHO] = float(values.dtype.type(gates.no_echo_code))
            dry = gates.no_echo
        np.copyto(values, nodata, where=blank)
        np.copyto(values, undetect, where=blank & np.broadcast_to(dry, shape)[order])
    elif values.dtype.kind in "iub":
        values = values.view(np.uint8) if values.dtype == bool else values
        if values.max() == np.iinfo(values.dtype).max:  # that value is about to mean no data
            values = values.astype(np.int64)
        nodata = undetect = float(min(np.iinfo(values.dtype).max, 2**53))
    else:
        raise InputError(f"ODIM holds numbers only, but {name} holds {values.dtype}")
    level, shuffle = deflate_level(values, packed), packed and PRECISION in attrs
    _create_data(group, quantity, values, nodata, undetect, level, shuffle)
    _set(group.create_group("how"), **{NOTES: to_json({"name": name, "dtype": variable.dtype.name, "attrs": attrs})})


def _create_data(
    group: h5py.Group, quantity: str, values: NDArray, nodata: float, undetect: float, level: int, shuffle: bool = False
) -> None:
    storage = {"chunks": values.shape, "compression": "gzip", "compression_opts": level, "shuffle": shuffle}
    _set(group.create_dataset("data", data=values, **storage), CLASS="IMAGE", IMAGE_VERSION="1.2")
    _set(group.create_group("what"), quantity=quantity, gain=1.0, offset=0.0, nodata=nodata, undetect=undetect)


def _describe(dataset: xr.Dataset) -> dict[str, Any]:
    variables = {
        name: {"dims": item.dims, "dtype": item.dtype.str, "data": item.values, "attrs": item.attrs}
        for name, item in dataset.variables.items()
    }
    return {"attrs": dataset.attrs, "coords": list(dataset.coords), "variables": variables}


def _provenance(dataset: xr.Dataset) -> dict[str, Any]:
    """Our own attributes, which are also stored one by one for readers that know only HDF5."""
    return {key: value for key, value in dataset.attrs.items() if key.startswith("bayeskdp_")}


def _stamp(prefix: str, moment: np.datetime64) -> dict[str, str]:
    date, _, time = np.datetime_as_string(moment, unit="s").replace("-", "").replace(":", "").partition("T")
    return {f"{prefix}date": date, f"{prefix}time": time}


def _set(node: h5py.HLObject, /, **attrs: Any) -> None:
    for key, value in attrs.items():
        if isinstance(value, str) and len(text := value.encode()) < FIXED_STRING_BYTES:
            # ODIM asks for null-terminated strings of fixed length.
            string_type = h5py.h5t.C_S1.copy()
            string_type.set_size(len(text) + 1)
            node.attrs.create(key, text, dtype=h5py.Datatype(string_type))
        else:
            node.attrs[key] = value
