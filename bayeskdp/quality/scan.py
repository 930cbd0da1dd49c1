"""A scan's sweeps on their way to a model: extraction, quality control, and what to tell the user about them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from bayeskdp.core.bands import BANDS
from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Sweep
from bayeskdp.io.adapters import to_xarray
from bayeskdp.io.extract import NoPhaseError, extract_sweep, sweep_dims
from bayeskdp.io.layout import refuse_vertical, select_sweeps, sweep_names
from bayeskdp.quality.control import CleanPhase, clean_phase


@dataclass
class Scan:
    """``sweeps`` are those with a phase, by group name; a lone Dataset has the name ``""``."""

    data: xr.DataTree | xr.Dataset
    sweeps: dict[str, xr.Dataset]
    without_phase: list[str]
    root: xr.Dataset | None
    band: str | None
    overrides: Overrides
    notes: list[str] = field(default_factory=list)

    @property
    def source(self) -> str:
        return str(self.data.attrs.get("source_files", ""))

    def note(self, message: str) -> None:
        """Warn once, and keep the message for the result."""
        if message not in self.notes:
            self.notes.append(message)
            warnings.warn(message, RadarWarning, stacklevel=3)

    def extract(self, name: str) -> Sweep:
        with naming(self.source, name):
            sweep = extract_sweep(self.sweeps[name], overrides=self.overrides, band=self.band, root=self.root)
            if sweep.elevation is not None:
                refuse_vertical(sweep.elevation)
        return sweep

    def cleaned(
        self, model: str | None = None, fitted_band: str | None = None
    ) -> Iterator[tuple[str, Sweep, CleanPhase]]:
        """One sweep at a time, to keep memory flat. ``fitted_band`` stands in where a sweep has none."""
        overrides = self.overrides
        for name in self.sweeps:
            sweep = self.extract(name)
            if sweep.band is None and fitted_band:
                detected = sweep.detected | {"band": f"{fitted_band} (from the parameters)"}
                sweep = replace(sweep, band=fitted_band, detected=detected)
            clean = clean_phase(sweep, overrides, model)
            if clean.sign_evident:
                # Higher sweeps see little rain, so they take the sign from the first that shows it.
                overrides = replace(overrides, phase_sign=clean.sign)
            yield name, sweep, clean


@contextmanager
def naming(*where: str) -> Iterator[None]:
    """Put the file and sweep in front of any InputError."""
    try:
        yield
    except InputError as error:
        if not any(where):
            raise
        raise InputError(f"{', '.join(filter(None, where))}: {error}") from error


def open_scan(data: Any, *, sweep: int | None, band: str | None, overrides: Overrides | None) -> Scan:
    data, overrides = to_xarray(data), overrides or Overrides()
    if band is not None and (band := str(band).upper()) not in BANDS:
        raise InputError(f"band must be S, C or X, not {band!r}")
    with naming(str(data.attrs.get("source_files", ""))):
        if isinstance(data, xr.Dataset):
            root, given = None, {"": data}
        elif names := sweep_names(data):
            root, given = data.to_dataset(), {name: data[name].to_dataset() for name in select_sweeps(names, sweep)}
        else:
            root, given = data.root.to_dataset(), {"": data.to_dataset()}
        sweeps, refusals = {}, {}
        for name, dataset in given.items():
            try:
                sweep_dims(dataset, overrides)
                sweeps[name] = dataset
            except NoPhaseError as error:
                refusals[name] = error
        if not sweeps:
            raise next(iter(refusals.values()))
    return Scan(data, sweeps, list(refusals), root, band, overrides)


def what_was_detected(sweep: Sweep, clean: CleanPhase) -> dict[str, Any]:
    return sweep.detected | {
        "period": clean.period,
        "phase_sign": clean.sign,
        "offset": round(clean.offset, 3),
        "offset_error": round(clean.offset_error, 3),
        "ramp_km": round(clean.ramp_km, 1),
    }
