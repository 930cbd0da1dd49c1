"""Reduce one scan to a few equations and sums, so that no number of scans fills the memory."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.calibration.reading import Reading, fit_sweeps, fixed_elevation, is_vertical, read_sweeps
from bayeskdp.calibration.sectors import PHASE_AZIMUTHS, SystemPhase, budget_by_degree, mean_phase, system_phase
from bayeskdp.calibration.unknowns import Array, Equations, equations_of, joined
from bayeskdp.calibration.vertical import vertical_equations
from bayeskdp.io.identity import radar_name, start_time
from bayeskdp.io.site import radar_site
from bayeskdp.rain import evidence
from bayeskdp.rain.fit import SweepFit

SOURCES = (*evidence.SOURCES, "vertical")  # the first for Z, the others for Zdr
_CONFLICT = 2.5  # the misfit beyond which a scan's equations are no evidence
_WIDEST_ERROR_DB = np.array([1.25, 0.35])  # standard errors of the two biases, beyond which each is unknown
_ROUNDS = 2  # quality control and the melting layer have thresholds on Z, so the second runs without the biases


class ScanSummary(NamedTuple):
    source: str  # the files' names
    time: np.datetime64
    radar: str
    site: tuple[float, float] | None
    band: str | None
    centre: Array  # the two biases at which the equations are linearised
    equations: Equations  # condensed
    known: NDArray[np.bool_]  # whether they tell each bias
    misfit: float  # the factor by which their errors were widened, since they disagreed
    by_source: Array  # (SOURCES, 2): the bias that each alone gives and its standard error, or NaN
    budgets: dict[float, Array]  # by elevation, as `budget_by_degree` gives them
    system_phase: SystemPhase  # in the degrees of the file
    period: float
    smoothed: bool  # whether the radar has smoothed the phase of any sweep
    corrected: bool  # whether it has corrected Z or Zdr for attenuation
    freezing_level_km: float  # NaN where it is a guess


def summarise_scan(scan: xr.DataTree | xr.Dataset, reading: Reading) -> ScanSummary:
    sweeps, centre = read_sweeps(scan, reading), np.zeros(2)
    for _ in range(_ROUNDS):
        fits = [] if all(map(is_vertical, sweeps)) else fit_sweeps(scan, reading, centre)
        sources = [_pooled(fits, number, centre) for number in range(len(evidence.SOURCES))]
        sources.append(vertical_equations(sweeps))
        equations = joined(sources)
        centre = equations.solve(centre)[0][:2]
    misfit = equations.misfit(centre)
    equations = equations.widened(misfit) if misfit <= _CONFLICT else joined([])
    known = equations.solve(centre)[1][:2] < _WIDEST_ERROR_DB

    budgets: dict[float, Array] = {}
    for fit in fits:
        # Without the scan's own bias of Z there is nothing to measure a loss against.
        if known[0] and (elevation := fixed_elevation(fit.model.sweep)) is not None:
            budgets[elevation] = budgets.get(elevation, 0) + budget_by_degree(fit)
    phases = [system_phase(fit) for fit in fits] or [SystemPhase(*np.full((2, PHASE_AZIMUTHS.size), np.nan))]
    period, layer = max((fit.clean.period for fit in fits), default=360.0), fits[0].model.layer if fits else None
    return ScanSummary(
        source=str(scan.attrs.get("source_files", "")),
        time=start_time(scan),
        radar=radar_name(scan),
        site=radar_site(scan),
        band=sweeps[0].band,
        centre=centre,
        equations=equations.condensed(),
        known=known,
        misfit=misfit,
        by_source=np.array([_alone(source, centre, min(number, 1)) for number, source in enumerate(sources)]),
        budgets=budgets,
        system_phase=mean_phase(*np.moveaxis(np.array(phases), 1, 0), period),  # type: ignore[call-arg, arg-type]
        period=period,
        smoothed=any(fit.clean.smoothed for fit in fits),
        corrected=any(any(fit.model.corrected) for fit in fits),
        freezing_level_km=layer.top_km if layer and layer.source != "guess" else np.nan,
    )


def _pooled(fits: list[SweepFit], source: int, removed: Array) -> Equations:
    """The rain path needs the band, and a raw phase: smoothing moves its rise away from the rain that made it."""
    usable = (x for x in fits if source or (x.model.sweep.band and not x.clean.smoothed))
    return joined(equations_of(fit, source, removed) for fit in usable)


def _alone(equations: Equations, centre: Array, bias: int) -> tuple[float, float]:
    """What one source says of its own bias, with the other bias held at ``centre``; NaN if it says too little."""
    held = 1e3 * np.eye(1, equations.matrix.shape[1], 1 - bias)
    value, error = (x[bias] for x in joined([equations, Equations(held, held[:, :2] @ centre)]).solve(centre))
    return (value, error) if error < 2 * _WIDEST_ERROR_DB[bias] else (np.nan, np.nan)
