"""The stages that come before any model: each sweep is read and cleaned, in the light of its whole volume."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from bayeskdp.core.sweep import Sweep
from bayeskdp.hydrometeors.contents import BeamContents, beam_contents
from bayeskdp.hydrometeors.melting import MeltingLayer, find_melting_layer, melting_evidence
from bayeskdp.io.extract import field_names, sweep_dims
from bayeskdp.io.names import ROLES, candidates
from bayeskdp.io.scan import Reader, Scan
from bayeskdp.quality.control import CleanPhase, clean_phase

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
    def contents(self) -> BeamContents:
        return beam_contents(self.sweep, self.clean, self.layer)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be told of this sweep."""
        return tuple(filter(None, [self.layer.note]))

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
            "freezing_level_km": round(self.layer.top_km, 2),
            "freezing_level_error_km": round(self.layer.error_km, 2),
            "freezing_level_from": self.layer.source,
        }


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a run asks of the preparation."""

    reads_moments: bool = False  # whether the model may take anything from Z and Zdr
    all_variables: bool = False  # whether it reads more of a sweep than the five moments
    fitted_band: str | None = None  # stands in where a sweep names none
    freezing_level_km: float | None = None


def prepare(scan: Scan, needs: Needs, later: Schedule = at_once) -> dict[str, Prepared]:
    """The wanted sweeps by name; with `with_dask`, each is a delayed `Prepared`.

    Every sweep of the volume has its say on the instrument, so a sweep comes out the same whether it is asked for
    alone or with the others.
    """
    reader = scan.reader
    datasets = {name: x if needs.all_variables else _moments_only(x, reader) for name, x in scan.sweeps.items()}
    sweeps = {name: later(functools.partial(_read, reader, needs, name))(x) for name, x in datasets.items()}
    sign = later(functools.partial(_sign, reader))(list(sweeps.values()))
    cleaned = {name: later(functools.partial(_clean, reader, needs))(sweep, sign) for name, sweep in sweeps.items()}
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
    if sweep.band is None and needs.fitted_band:
        detected = sweep.detected | {"band": f"{needs.fitted_band} (from the parameters)"}
        return replace(sweep, band=needs.fitted_band, detected=detected)
    return sweep


def _sign(reader: Reader, sweeps: list[Sweep]) -> int | None:
    if len(sweeps) == 1:
        return reader.overrides.phase_sign
    cleaned = (clean_phase(sweep, reader.overrides) for sweep in sweeps)
    return next((clean.sign for clean in cleaned if clean.sign_evident), 1)


def _clean(reader: Reader, needs: Needs, sweep: Sweep, sign: int | None) -> CleanPhase:
    return clean_phase(sweep, replace(reader.overrides, phase_sign=sign), entry_delta=needs.reads_moments)


def _prepared(
    reader: Reader, name: str, dataset: xr.Dataset, sweep: Sweep, clean: CleanPhase, layer: MeltingLayer
) -> Prepared:
    label = f"{reader.source} {name}".strip()
    return Prepared(label, dataset, sweep_dims(dataset, reader.overrides), sweep, clean, layer)
