"""Run the methods of Li et al. (2017), and ours, on one sweep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

import bayeskdp
from bayeskdp.core.errors import InputError
from bayeskdp.core.sweep import Sweep
from bayeskdp.fitting.quick import quick_fit
from bayeskdp.io.sweep_view import Array, gate_values, sweep_with
from bayeskdp.models.choice import find_model
from bayeskdp.plot.maps import MapGrid
from experiments.data import first_sweep

Fields = dict[str, Array]  # each (rays, gates)

FIELDS = ("PHIDP_EST", "KDP_EST", "AH", "PIA", "DBZH_CORR")
TRUTH_AS = {"PHIDP": "PHIDP_EST", "KDP": "KDP_EST", "PIA": "PIA", "DBZH": "DBZH_CORR"}
# The paper sets two PPIs side by side whatever their heights, so the match is looser than that of `compare`.
REFERENCE_HEIGHT_M = 1500.0
WEAKEST_REFERENCE_DBZ = 0.0


class Method(NamedTuple):
    engine: str
    model: str | None = None  # whose parameters it takes
    smooth: bool | None = None


METHODS = {
    "moving average": Method("moving-average"),
    "iterative": Method("iterative"),
    "Kalman, printed": Method("kalman", "printed", False),
    "particle, printed": Method("particle", "printed", False),
    "Kalman, learned": Method("kalman", "paper", False),
    "particle, learned": Method("particle", "paper", False),
    "Kalman, learned, smoothed": Method("kalman", "paper", True),
    "particle, learned, smoothed": Method("particle", "paper", True),
    "Kalman, guided (the default)": Method("kalman", "guided", True),
    "particle, guided": Method("particle", "guided", True),
}
DEFAULT = "Kalman, guided (the default)"


@dataclass(frozen=True)
class Study:
    """One sweep under every method. ``truth`` has the names of the estimates, and is NaN where it is not scored."""

    title: str
    measured: Sweep
    grid: MapGrid
    raw: Array  # degrees: unfolded and without the offset, at the gates that quality control kept
    folded: Array  # degrees: without the offset, at every gate
    period: float  # degrees
    runs: dict[str, Fields]
    params: dict[str, bayeskdp.RadarParams]
    truth: Fields | None
    reference: Array | None  # dBZ of the second radar at our gates

    @property
    def echo(self) -> np.ndarray:
        return np.isfinite(self.runs[DEFAULT]["KDP_EST"])

    @property
    def common(self) -> np.ndarray:
        """The gates where the raw phase and every method have a value."""
        return np.isfinite(self.raw + sum(run["PHIDP_EST"] + run["KDP_EST"] for run in self.runs.values()))

    @property
    def steepest_ray(self) -> int:
        return int(np.where(self.common, self.runs[DEFAULT]["PHIDP_EST"], -np.inf).max(axis=1).argmax())


def run_study(
    scan: xr.DataTree,
    *,
    truth: xr.Dataset | None = None,
    reference: xr.DataTree | None = None,
    sweep: int | None = None,
    band: str | None = None,
    seed: int = 0,
    announce: Callable[[str], None] = lambda step: None,
) -> Study:
    """Learn the parameters from the sweep itself, by the quick fit, and run every method."""
    prepared = first_sweep(scan, sweep=sweep, band=band)
    name, measured, clean = prepared.label.split()[-1], prepared.sweep, prepared.clean
    if not clean.used.any():
        raise InputError(f"{scan.attrs.get('source_files', 'the scan')}: {name} has no echo to filter")
    sweep = int(name.removeprefix("sweep_"))
    grid = MapGrid.of(scan[name].to_dataset(), len(clean.phase))
    answer = None if truth is None else _truth_on(grid, truth)

    params = {"printed": bayeskdp.printed_params(measured.band or "X")}
    for model in ("paper", "guided"):
        announce(f"fitting the {model} model")
        params[model] = quick_fit([first_sweep(scan, model, sweep=sweep, band=band)], find_model(model)).params

    runs = {}
    for label, (engine, source, smooth) in METHODS.items():
        announce(f"running {label}")
        given = params[source] if source else None
        result = bayeskdp.estimate(
            scan, given, method=engine, smooth=smooth, sweep=sweep, band=band, attenuation="zphi", seed=seed
        )
        dataset = sweep_with("KDP_EST", result, sweep)[1]
        runs[label] = {field: gate_values(dataset, field) for field in FIELDS if field in dataset}

    second = None
    if reference is not None:
        matched = bayeskdp.compare(
            result, reference, sweep=sweep, min_dbz=WEAKEST_REFERENCE_DBZ, max_height_difference_m=REFERENCE_HEIGHT_M
        )
        second = gate_values(matched, "DBZH_REF")
    title = str(scan.attrs.get("source_files") or scan.attrs.get("title") or "")
    folded = clean.sign * (measured.phase - clean.offset).astype(float)
    return Study(title, measured, grid, clean.phase.astype(float), folded, clean.period, runs, params, answer, second)


def _truth_on(grid: MapGrid, truth: xr.Dataset) -> Fields:
    if missing := [name for name in (*TRUTH_AS, "scored", "azimuth") if name not in truth.variables]:
        raise InputError(f"the truth lacks {', '.join(missing)}")
    scored, shape = gate_values(truth, "scored") > 0, (grid.azimuth.size, grid.range_km.size)
    if scored.shape != shape:
        raise InputError(f"the truth has {scored.shape} rays and gates, but the sweep has {shape}")
    rays = np.argsort(truth["azimuth"].values)[np.argsort(np.argsort(grid.azimuth))]
    return {ours: np.where(scored, gate_values(truth, name), np.nan)[rays] for name, ours in TRUTH_AS.items()}
