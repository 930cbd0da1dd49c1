"""The stages that come before any model: each sweep is read and cleaned, in the light of its whole volume."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.sweep import Sweep
from bayeskdp.io.extract import field_names, sweep_dims
from bayeskdp.io.names import ROLES, candidates
from bayeskdp.io.scan import Reader, Scan
from bayeskdp.quality.contents import BeamContents
from bayeskdp.quality.control import CleanPhase, clean_in_volume
from bayeskdp.quality.correction import Correction
from bayeskdp.quality.instrument import find_instrument, find_period, find_rhohv_scale, rescaled
from bayeskdp.quality.melting import MeltingLayer, find_melting_layer, melting_evidence
from bayeskdp.quality.survey import survey_sweep
from bayeskdp.rain.fit import FirstCorrection, SweepFit, fit_sweep

_FREQUENCIES_GHZ = (2.0, 12.0)  # S to X band
_OTHER_BANDS = {"UHF": 1.0, "L": 2.0, "Ku": 18.0, "K": 27.0, "Ka": 40.0, "V": 75.0}  # GHz at the top; IEEE letters
_UNSURE_OFFSET = 5.0  # degrees; more than a dB of attenuation at X band
_RAIN_DBZ, _MOSTLY, _FEW_BLOCKS = 25.0, 0.8, 200  # the user is told if this share and number of such blocks is rejected

# Wraps a stage so that it runs at once, or when Dask computes the result.
Schedule = Callable[[Callable[..., Any]], Callable[..., Any]]


def at_once(stage: Callable[..., Any]) -> Callable[..., Any]:
    return stage


def with_dask(stage: Callable[..., Any]) -> Callable[..., Any]:
    import dask

    return dask.delayed(stage, pure=False)


@dataclass(frozen=True)
class Prepared:
    """One sweep, ready for any model."""

    label: str  # the file and the sweep, for messages
    dataset: xr.Dataset
    dims: tuple[str, ...]
    sweep: Sweep
    clean: CleanPhase
    layer: MeltingLayer

    @functools.cached_property
    def sweep_fit(self) -> SweepFit:
        """The biases, blockage and drops that the whole sweep shares."""
        return fit_sweep(self.sweep, self.clean, self.layer)

    @property
    def contents(self) -> BeamContents:
        return self.sweep_fit.contents

    @property
    def first_correction(self) -> FirstCorrection:
        return self.sweep_fit.first_correction

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be told of this sweep."""
        return tuple(filter(None, [self.layer.note, *_instrument_notes(self.sweep, self.clean)]))

    @property
    def coords(self) -> xr.Coordinates:
        """Those along the rays and range."""
        return self.dataset.drop_vars(
            [k for k, x in self.dataset.coords.items() if set(x.dims) - set(self.dims)]
        ).coords

    @property
    def detected(self) -> dict[str, str | float]:
        clean = self.clean
        return {
            **self.sweep.detected,
            "period": clean.period,
            "phase_sign": clean.sign,
            "offset": round(clean.offset, 3),
            "offset_error": round(clean.offset_error, 3),
            "ramp_km": round(clean.ramp_km, 1),
            "offset_spread": round(float(clean.offset_by_ray.std()), 2),
            "steps_km": " ".join(f"{km:.1f}" for km in clean.steps_km),
            "freezing_level_km": round(self.layer.top_km, 2),
            "freezing_level_error_km": round(self.layer.error_km, 2),
            "freezing_level_from": self.layer.source,
        }


def _instrument_notes(sweep: Sweep, clean: CleanPhase) -> Iterator[str]:
    if (ghz := sweep.frequency_ghz) and not _FREQUENCIES_GHZ[0] <= ghz < _FREQUENCIES_GHZ[1]:
        letter = next((name for name, top in _OTHER_BANDS.items() if ghz < top), "W")
        yield (
            f"the radar's frequency is {ghz:.1f} GHz ({letter} band), outside S to X band, for which the relations of "
            "rain were made: attenuation, rain rate and δ do not hold, and Kdp is untested"
        )
    if scale := sweep.detected.get("rhohv_scale"):
        yield (
            f"RHOHV reaches {scale} where the phase is as steady as rain's and it should reach 1, so it was divided by "
            "that; check the radar's RHOHV"
        )
    if sweep.rhohv is not None and sweep.reflectivity is not None:
        strong = clean.blocks.dbz > _RAIN_DBZ
        if np.count_nonzero(strong & ~clean.blocks.weather) > max(_MOSTLY * np.count_nonzero(strong), _FEW_BLOCKS):
            yield (
                f"most echo above {_RAIN_DBZ:g} dBZ has too low an RHOHV or too noisy a phase for weather, so it has "
                "no estimate; it is clutter, or RHOHV is faulty"
            )
    if clean.smoothed:
        yield (
            "the phase has been smoothed already, so it holds no detail finer than a few km and the noise that it "
            "lost is assumed; give the raw phase with --field phase=NAME if the radar keeps one"
        )
    if clean.offset_error > _UNSURE_OFFSET and clean.used.any():
        yield "too little plain rain to fix the system phase, so Φdp and PIA may be off; give --offset (offset=)"


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a run asks of the preparation."""

    all_variables: bool = False  # whether it reads more of a sweep than the five moments
    fitted_band: str | None = None  # stands in where a sweep names none
    freezing_level_km: float | None = None
    correction: Correction | None = None  # of Z and Zdr


def prepare(scan: Scan, needs: Needs, later: Schedule = at_once) -> dict[str, Prepared]:
    """The wanted sweeps by name; with `with_dask`, each is a delayed `Prepared`.

    Every sweep of the volume has its say on the instrument, so a sweep comes out the same whether it is asked for
    alone or with the others.
    """
    reader = scan.reader
    if needs.freezing_level_km is not None and reader.root is None and "altitude" not in scan.data.variables:
        scan.note("a lone sweep has no altitude, so the freezing level counts from the antenna; pass the whole volume")
    whole = needs.all_variables or later is at_once
    datasets = {name: x if whole else _moments_only(x, reader) for name, x in scan.sweeps.items()}
    sweeps = {name: later(functools.partial(_read, reader, needs, name))(x) for name, x in datasets.items()}
    rhohv_scale = later(find_rhohv_scale)(list(sweeps.values()))
    sweeps = {name: later(rescaled)(sweep, rhohv_scale) for name, sweep in sweeps.items()}
    overrides, every = reader.overrides, list(sweeps.values())
    period = later(functools.partial(find_period, overrides))(every)
    surveys = [later(survey_sweep)(sweep, period) for sweep in every]
    instrument = later(functools.partial(find_instrument, overrides))(every, surveys)
    clean = later(clean_in_volume)
    cleaned = {name: clean(number, every[number], surveys[number], instrument) for number, name in enumerate(sweeps)}
    evidence = [later(melting_evidence)(sweeps[name], cleaned[name]) for name in sweeps]
    layer = later(find_melting_layer)(evidence, needs.freezing_level_km)
    return {
        name: later(functools.partial(_prepared, reader, name))(datasets[name], sweeps[name], cleaned[name], layer)
        for name in scan.wanted
    }


def _moments_only(dataset: xr.Dataset, reader: Reader) -> xr.Dataset:
    """Without the lazy fields that nothing reads, so that Dask does not load them."""
    lazy = [name for name, x in dataset.data_vars.variables.items() if x.chunks and x.ndim > 1]
    if not lazy:
        return dataset
    read = {*field_names(dataset, reader.overrides).values(), *(x for r in ROLES for x in candidates(dataset, r))}
    return dataset.drop_vars([name for name in lazy if name not in read])


def _read(reader: Reader, needs: Needs, name: str, dataset: xr.Dataset) -> Sweep:
    sweep = reader.extract(name, dataset)
    if needs.correction:
        sweep = needs.correction.apply(sweep)
    if sweep.band is None and needs.fitted_band:
        detected = sweep.detected | {"band": f"{needs.fitted_band} (from the parameters)"}
        return replace(sweep, band=needs.fitted_band, detected=detected)
    return sweep


def _prepared(
    reader: Reader, name: str, dataset: xr.Dataset, sweep: Sweep, clean: CleanPhase, layer: MeltingLayer
) -> Prepared:
    label = f"{reader.source} {name}".strip()
    return Prepared(label, dataset, sweep_dims(dataset, reader.overrides), sweep, clean, layer)
