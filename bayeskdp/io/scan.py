"""A scan as the user gave it, sorted into the sweeps that can be estimated and those that are passed through."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Sweep
from bayeskdp.io.extract import NoPhaseError, extract_sweep, sweep_dims
from bayeskdp.io.layout import refuse_vertical, scan_angle, select_sweeps, sweep_names, volume_in
from bayeskdp.io.readers.with_pyart import is_radar, radar_to_tree
from bayeskdp.io.reading import read_scan
from bayeskdp.io.scans import group_scans
from bayeskdp.io.site import altitude_notes
from bayeskdp.io.stacks import each_scan
from bayeskdp.physics.bands import BANDS
from statespace.threads import refuse_fork


@dataclass(frozen=True)
class Reader:
    """How the sweeps of one scan are read. It holds no moments, so it is cheap to send to a Dask worker."""

    source: str  # the files' names
    root: xr.Dataset | None
    band: str | None
    overrides: Overrides

    def extract(self, name: str, dataset: xr.Dataset) -> Sweep:
        with naming(self.source, name):
            return extract_sweep(dataset, overrides=self.overrides, band=self.band, root=self.root)


@dataclass
class Scan:
    """``sweeps`` are all those with a phase, by group name, and ``wanted`` those to estimate.

    A lone Dataset has the name ``""``.
    """

    data: xr.DataTree | xr.Dataset
    sweeps: dict[str, xr.Dataset]
    wanted: list[str]
    reader: Reader
    passed_through: list[str]  # notes on the other sweeps
    notes: list[str] = field(default_factory=list)

    @property
    def is_lazy(self) -> bool:
        return any(x.chunks for name in self.wanted for x in self.sweeps[name].data_vars.variables.values())

    def note(self, *messages: str) -> None:
        """Warn of each once, and keep it for the result."""
        for message in messages:
            if message not in self.notes:
                self.notes.append(message)
                warnings.warn(message, RadarWarning, stacklevel=4)


@contextmanager
def naming(*where: str) -> Iterator[None]:
    """Put the file and sweep in front of any InputError."""
    try:
        yield
    except InputError as error:
        if not any(where):
            raise
        raise InputError(f"{', '.join(filter(None, where))}: {error}") from error


def as_scan(data: object) -> xr.DataTree | xr.Dataset:
    """Whatever a user may give as a scan: xarray data, a Py-ART ``Radar``, a path, or the paths of its moments."""
    if paths := _paths(data):
        return read_scan(paths)
    if isinstance(data, xr.DataTree | xr.Dataset):
        return volume_in(data) if isinstance(data, xr.DataTree) else data
    if is_radar(data):
        return radar_to_tree(data, None, sort_rays=False)
    advice = ": give it a range with sweep_from_arrays first" if isinstance(data, np.ndarray | xr.DataArray) else ""
    kinds = "a path, an xarray DataTree or Dataset or a Py-ART Radar"
    raise InputError(f"expected {kinds}, not {type(data).__name__}{advice}")


def _paths(data: object) -> list[Path]:
    """Empty unless all the items are paths."""
    items: Any = data if isinstance(data, list | tuple) else [data]
    return [Path(x).expanduser() for x in items] if all(isinstance(x, str | os.PathLike) for x in items) else []


def open_scan(
    data: object, *, sweep: int | None = None, band: str | None = None, overrides: Overrides | None = None
) -> Scan:
    refuse_fork()
    data, overrides = as_scan(data), overrides or Overrides()
    if band is not None and (band := str(band).upper()) not in BANDS:
        raise InputError(f"band must be S, C or X, not {band!r}")
    source = str(data.attrs.get("source_files", ""))
    with naming(source):
        if isinstance(data, xr.Dataset):
            root, given, asked = None, {"": data}, [""]
        elif names := sweep_names(data):
            root, given = data.to_dataset(), {name: data[name].to_dataset() for name in names}
            asked = select_sweeps(names, sweep)
        else:
            root, given, asked = data.root.to_dataset(), {"": data.to_dataset()}, [""]
        sweeps, refusals = {}, {}
        for name, dataset in given.items():
            try:
                sweep_dims(dataset, overrides)
            except InputError as error:
                if name in asked and not isinstance(error, NoPhaseError):
                    raise
                refusals[name] = "no differential phase", error
                continue
            try:
                refuse_vertical(_elevation(dataset))
                sweeps[name] = dataset
            except InputError as error:
                refusals[name] = "the beam points vertically", error
        if not (wanted := [name for name in asked if name in sweeps]):
            raise refusals[asked[0]][1]
    reasons: dict[str, list[str]] = {}
    for name in (name for name in asked if name in refusals):
        reasons.setdefault(refusals[name][0], []).append(name)
    passed = [f"{reason} in {', '.join(names)}: passed through unchanged" for reason, names in reasons.items()]
    root = root and root[[key for key, variable in root.variables.items() if not variable.chunks]]
    scan = Scan(data, sweeps, wanted, Reader(source, root, band, overrides), passed)
    scan.note(*altitude_notes(None if scan.is_lazy else sweeps[wanted[0]], root))
    return scan


def open_scans(data: object, *, sweep: int | None, band: str | None, overrides: Overrides | None) -> Iterator[Scan]:
    """One scan, or each of a stack or an iterable of them. Files that are the moments of one scan are joined."""
    if paths := _paths(data):
        data = group_scans(paths)
    # These are iterable too, but are one scan, or one mistake that `open_scan` explains.
    single = xr.DataTree | xr.Dataset | xr.DataArray | np.ndarray | str | bytes | os.PathLike | Mapping
    for item in data if isinstance(data, Iterable) and not isinstance(data, single) else [data]:
        for scan in each_scan(as_scan(item)):
            yield open_scan(scan, sweep=sweep, band=band, overrides=overrides)


def _elevation(dataset: xr.Dataset) -> np.ndarray:
    """The rays' elevations, as far as they are known without computing anything."""
    for name in ("elevation", "sweep_fixed_angle"):
        variable = dataset.variables.get(name)
        if variable is not None and variable.chunks is None and variable.dtype.kind in "fiu":
            return variable.values if name == "elevation" or scan_angle(dataset) == "azimuth" else np.zeros(0)
    return np.zeros(0)
