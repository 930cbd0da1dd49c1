"""Do Py-ART, xradar and wradlib read every export of every real file with the input's values and empty gates?

    python -m experiments.other_readers [--params radar.json] [--packed] [PATTERN...]

Each scan is estimated, written in each format, and read by each tool that supports it. What to expect of the measured
moments comes from the input as `open_radar` gives it, without its no-echo codes. Where Py-ART reads the input too, its
count of empty gates is a second opinion. Without parameters, the moving average makes the estimate.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pyart
import wradlib
import xarray as xr
import xradar
from numpy.typing import NDArray

import bayeskdp
from bayeskdp.io.layout import scan_angle, sweep_names
from bayeskdp.io.names import moment_names
from bayeskdp.io.reading import read_scan
from bayeskdp.io.scans import group_scans
from bayeskdp.io.writers.quantities import fm301_names, odim_names
from bayeskdp.products.fields import BY_NAME
from experiments.data import DATA

# For each sweep in order: the angles of its rays by name, and its fields with NaN at empty gates.
Read = Iterator[tuple[dict[str, NDArray], dict[str, NDArray]]]
ANGLES = ("azimuth", "elevation")
PYART_NAMES = {"DBZH": "reflectivity", "PHIDP": "differential_phase", "ZDR": "differential_reflectivity"}
PYART_NAMES |= {"RHOHV": "cross_correlation_ratio", "VRADH": "velocity", "WRADH": "spectrum_width"}


def filled(values: NDArray) -> NDArray:
    return np.ma.filled(np.ma.asarray(values).astype(np.float32), np.nan)


def with_pyart(path: Path, format: str) -> Read:
    radar = (pyart.aux_io.read_odim_h5 if format == "odim" else pyart.io.read)(str(path), file_field_names=True)
    for number in range(radar.nsweeps):
        angles = {"azimuth": radar.get_azimuth(number), "elevation": radar.get_elevation(number)}
        yield angles, {name: filled(radar.get_field(number, name)) for name in radar.fields}


def with_xradar(path: Path, format: str) -> Read:
    if format == "zarr":  # xradar leaves Zarr to xarray
        tree = xr.open_datatree(path, engine="zarr")
    else:
        tree = getattr(xradar.io, f"open_{'cfradial2' if format == 'fm301' else format}_datatree")(str(path))
    with tree:
        for sweep in (tree[name].to_dataset() for name in sweep_names(tree)):
            # xradar leaves it to its user to mask ODIM's undetect.
            fields = {
                name: sweep[name].where(sweep[name] != sweep[name].attrs.get("_Undetect"))
                for name in moment_names(sweep)
            }
            yield {name: sweep[name].values for name in ANGLES}, {name: filled(x.values) for name, x in fields.items()}


def with_wradlib(path: Path, format: str) -> Read:
    if format == "odim":
        content = wradlib.io.read_opera_hdf5(str(path))
        for number in range(1, 1 + sum(key.count("/") == 1 and key.endswith("/where") for key in content)):
            how, fields = content[f"dataset{number}/how"], {}
            for key in (key for key in content if fnmatch(key, f"dataset{number}/data*/what")):
                raw, what = content[key.replace("what", "data")], content[key]
                values = np.ma.array(
                    raw * what["gain"] + what["offset"], mask=np.isin(raw, [what["nodata"], what["undetect"]])
                )
                fields[what["quantity"].decode()] = filled(values)
            start, stop = np.ravel(how["startazA"]), np.ravel(how["stopazA"])
            yield {"azimuth": start + (stop - start) % 360 / 2, "elevation": np.ravel(how["elangles"])}, fields
        return
    variables = wradlib.io.read_generic_netcdf(str(path))["variables"]
    ends = (variables[f"sweep_{end}_ray_index"]["data"] for end in ("start", "end"))
    for rays in (slice(first, last + 1) for first, last in zip(*ends, strict=True)):
        fields = {name: filled(x["data"][rays]) for name, x in variables.items() if np.ndim(x["data"]) == 2}
        yield {name: filled(variables[name]["data"][rays]) for name in ANGLES}, fields


# Py-ART and wradlib have no reader of their own for CfRadial 2, and send their users to xradar.
READERS: dict[str, dict[str, Callable[[Path, str], Read]]] = {
    "cfradial2": {"xradar": with_xradar},
    "fm301": {"xradar": with_xradar},
    "cfradial1": {"Py-ART": with_pyart, "xradar": with_xradar, "wradlib": with_wradlib},
    "odim": {"Py-ART": with_pyart, "xradar": with_xradar, "wradlib": with_wradlib},
    "zarr": {"xarray": with_xradar},
}


def measured(field: xr.DataArray) -> NDArray:
    values = filled(field.values)
    for code in np.ravel(field.attrs.get("no_echo_values", [])):
        values[np.abs(values - code) < 1e-6 * max(abs(code), 10)] = np.nan
    return values


def faults(sweeps: list[xr.Dataset], read: Read, names: dict[str, str], packed: bool) -> Iterator[str]:
    for number, (sweep, (angles, fields)) in enumerate(zip(sweeps, read, strict=True)):
        given = {
            name: np.broadcast_to(sweep[name].values if name in sweep.coords else 0, len(angles[name]))
            for name in ANGLES
        }
        turns = [(angles[name] - given[name][:, None] + 180) % 360 - 180 for name in ANGLES]
        if scan_angle(sweep) == "elevation":  # Py-ART gives all the rays of an ODIM RHI its nominal azimuth
            turns[0] *= 0
        # Rays of one direction are told apart by their values alone.
        candidates = np.hypot(*turns) < 1e-3
        if not candidates.any(axis=1).all():
            yield f"sweep {number}: the {scan_angle(sweep)} of some rays"
            continue
        own = {names.get(name, name): name for name in moment_names(sweep)}
        for name, values in fields.items():
            if name not in own and name not in ("KDP", "RATE") and not np.isnan(values).all():
                yield f"sweep {number}: {name} should be empty"
        for name, ours in own.items():
            if name not in fields:
                yield f"sweep {number}: {name} is missing"
                continue
            expected, gates = measured(sweep[ours]), sweep.sizes["range"]
            tolerance = 2**-4 if packed and ours in BY_NAME else 0
            rows, columns = np.nonzero(candidates)
            a, b = expected[rows], fields[name][columns, :gates]
            same = ((np.abs(a - b) <= tolerance) | (np.isnan(a) & np.isnan(b))).all(axis=1)
            if len(set(rows[same])) < len(expected) or not np.isnan(fields[name][:, gates:]).all():
                yield f"sweep {number}: {name} differs"


def second_opinion(files: list[Path], sweeps: list[xr.Dataset]) -> str:
    """The fields whose count of measured gates is not that of Py-ART on the input."""
    try:
        radar = pyart.io.read(str(files[0]))
    except Exception:
        return "not read"
    counts = {
        name: (
            sum(np.isfinite(measured(x[name])).sum() for x in sweeps if name in x),
            np.isfinite(filled(radar.fields[theirs]["data"])).sum(),
        )
        for name, theirs in PYART_NAMES.items()
        if theirs in radar.fields and any(name in sweep for sweep in sweeps)
    }
    differing = [f"{name} {ours} for {theirs}" for name, (ours, theirs) in counts.items() if ours != theirs]
    return ", ".join(differing) or f"same in {len(counts)} fields"


def check(files: list[Path], params: Path | None, packed: bool) -> int:
    result = scan = read_scan(files)
    try:
        result = bayeskdp.estimate(scan, params, method="kalman" if params else "moving-average")
    except bayeskdp.InputError as error:
        print(f"  written as it is: {str(error)[-60:]}")
    sweeps = [result[name].to_dataset() for name in sweep_names(result)]
    print(f"  Py-ART on the input: {second_opinion(files, sweeps)}")
    count = 0
    for format, readers in READERS.items():
        names = odim_names(sweeps) if format == "odim" else fm301_names(sweeps) if format == "fm301" else {}
        with tempfile.TemporaryDirectory() as folder:
            path, started = Path(folder, "out"), time.process_time()
            try:
                bayeskdp.write_radar(result, path, format=format, packed=packed)  # type: ignore[arg-type]
            except bayeskdp.InputError as error:
                print(f"  {format}: refused: {error}")
                continue
            size = sum(item.stat().st_size for item in (path, *path.rglob("*")))
            line = f"  {format}: {size / 1e6:.1f} MB in {time.process_time() - started:.1f} s of CPU"
            for tool, reader in readers.items():
                try:
                    found = list(faults(sweeps, reader(path, format), names, packed))
                except Exception as error:
                    found = [repr(error)]
                count += bool(found)
                line += f"; {tool} " + (f"FAILS ({len(found)}): {found[0]}" if found else "same")
        print(line, flush=True)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--params", type=Path)
    parser.add_argument("--packed", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    bayeskdp.use_compilation_cache()
    failures = 0
    for files in group_scans(sorted(path for path in (DATA / "real").rglob("*") if path.is_file())):
        if any(fnmatch(files[0].name, pattern) for pattern in options.patterns):
            print(files[0].name, flush=True)
            failures += check(files, options.params, options.packed)
    raise SystemExit(f"{failures} readings differ" if failures else 0)


if __name__ == "__main__":
    main()
