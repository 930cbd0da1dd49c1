"""Reduce one scan to a few equations and sums, so that no number of scans fills the memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.calibration import targets
from bayeskdp.calibration.consistency import consistency_equations, find_stretches, phase_budgets
from bayeskdp.calibration.drops import rain_table
from bayeskdp.calibration.paths import Paths, Trial, azimuths, find_layers, measure_blocks, trace_paths, without_biases
from bayeskdp.calibration.reading import Reading, Sweeps, fixed_elevation, read_sweeps
from bayeskdp.calibration.sectors import AZIMUTHS, PHASE_AZIMUTHS, PhaseBudget, SystemPhase, find_blockage, mean_phase
from bayeskdp.calibration.unknowns import Array, Equation, Equations, stack
from bayeskdp.io.identity import radar_name, start_time
from bayeskdp.io.site import radar_site
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.melting import MeltingLayer, find_melting_layer, melting_evidence

SOURCES = ("rain path", "light rain", "dry snow", "vertical")  # the first for Z, the others for Zdr
_CONFLICT = 2.5  # the misfit beyond which a scan's equations are no evidence
_WIDEST_ERROR_DB = np.array([1.25, 0.35])  # standard errors of the two biases, beyond which each is unknown
_MOST_ROUNDS = 10
_SETTLED_DB = np.array([0.03, 0.005])  # the step in the two biases below which the rounds end
_LAYER_ROUNDS = 4  # in which the melting layer is found anew, since its finder has thresholds on Z
_LEAST_CLEAR = 0.2  # share of azimuths; a loss on nearly all of them is a bias
_PIDA_WITHOUT_BAND_DB = 0.1  # as C band would have it; the other bands are then within about 0.1 dB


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
    budgets: dict[float, PhaseBudget]  # by elevation
    system_phase: SystemPhase  # in the degrees of the file
    period: float
    smoothed: bool  # whether the radar has smoothed the phase of any sweep
    freezing_level_km: float  # NaN where it is a guess


class _Round(NamedTuple):
    centre: Array
    paths: list[Paths]
    budgets: list[PhaseBudget]
    equations: list[list[Equation]]  # for each of SOURCES
    layer: MeltingLayer | None

    def stacked(self) -> Equations:
        return stack((equation for group in self.equations for equation in group), self.centre)


def summarise_scan(scan: xr.DataTree | xr.Dataset, reading: Reading) -> ScanSummary:
    sweeps = read_sweeps(scan, reading)
    last = _settle(sweeps, reading.freezing_level_km)
    centre, groups, equations = last.centre, last.equations, last.stacked()
    misfit = equations.misfit()
    equations = equations.widened(misfit)
    measured = np.array([bool(groups[0]), any(groups[1:])])
    known = measured & (equations.solve(centre)[1] < _WIDEST_ERROR_DB) & (misfit <= _CONFLICT)

    budgets: dict[float, PhaseBudget] = {}
    for (sweep, _), budget in zip(sweeps.slanted, last.budgets, strict=True):
        # Without the scan's own bias of Z there is nothing to measure a loss against.
        if known[0] and (elevation := fixed_elevation(sweep)) is not None:
            budgets[elevation] = PhaseBudget(*np.add(budget, budgets.get(elevation, 0)))
    cleaned = [clean for _, clean in sweeps.slanted]
    return ScanSummary(
        source=str(scan.attrs.get("source_files", "")),
        time=start_time(scan),
        radar=radar_name(scan),
        site=radar_site(scan),
        band=sweeps.every[0].band,
        centre=centre,
        equations=equations.condensed() if misfit <= _CONFLICT else stack([], centre).condensed(),
        known=known,
        misfit=misfit,
        by_source=np.array([_alone(group, centre, of_zdr=number > 0) for number, group in enumerate(groups)]),
        budgets=budgets,
        system_phase=_system_phase(cleaned, last.paths),
        period=max((clean.period for clean in cleaned), default=360.0),
        smoothed=any(clean.smoothed for clean in cleaned),
        freezing_level_km=last.layer.top_km if last.layer and last.layer.source != "guess" else np.nan,
    )


def _settle(sweeps: Sweeps, freezing_level_km: float | None) -> _Round:
    """Gauss-Newton rounds. Each picks its rain and snow from corrected moments, so a bias does not move the choice."""
    centre, vertical = np.zeros(2), targets.vertical_equations(sweeps.every)
    if not sweeps.slanted:
        centre = stack(vertical, centre).solve(centre)[0]
        return _Round(centre, [], [], [[], [], [], _about(vertical, centre)], None)
    band = sweeps.every[0].band
    table, most_pida = rain_table(band or "C", sweeps.frequency_hz), np.inf if band else _PIDA_WITHOUT_BAND_DB
    measured = [measure_blocks(*pair) for pair in sweeps.slanted]
    degrees = [azimuths(sweep).astype(int) % AZIMUTHS.size for sweep, _ in sweeps.slanted]
    losses, clear = [np.zeros(rays.size) for rays in degrees], [np.ones(rays.size, bool) for rays in degrees]

    for number in range(_MOST_ROUNDS):
        trials = [Trial(centre[0], centre[1], loss) for loss in losses]
        if number < _LAYER_ROUNDS:
            pairs = [
                (without_biases(x, trial), clean) for (x, clean), trial in zip(sweeps.slanted, trials, strict=True)
            ]
            layer = find_melting_layer((melting_evidence(*pair) for pair in pairs), freezing_level_km)
            layers = [find_layers(*pair, layer) for pair in pairs]
        paths = [
            trace_paths(sweep, clean.blocks.km, blocks, held, table, trial)
            for (sweep, clean), blocks, held, trial in zip(sweeps.slanted, measured, layers, trials, strict=True)
        ]
        stretches = [find_stretches(each) for each in paths]
        budgets = phase_budgets(stretches, losses, clear)
        in_rain = consistency_equations(stretches, clear) if band else []
        light = targets.light_rain_equations(paths, clear, table, most_pida)
        snow = targets.snow_equations(paths, clear, most_pida)
        last = _Round(centre, paths, budgets, [in_rain, light, snow, _about(vertical, centre)], layer)

        step = (last.stacked().solve(centre)[0] - centre) * [bool(in_rain), 1]
        before, centre = losses, centre + step
        found = [find_blockage(budget) for budget in budgets] if in_rain else []
        if found and np.mean([x.loss == 0 for x in found]) > _LEAST_CLEAR:
            losses = [(x.loss * x.known)[rays] for x, rays in zip(found, degrees, strict=True)]
            clear = [x.loss[rays] == 0 for x, rays in zip(found, degrees, strict=True)]
        moved = max(np.abs(new - old).mean() for new, old in zip(losses, before, strict=True))
        if (np.abs(step) < _SETTLED_DB).all() and moved < _SETTLED_DB[0]:
            break
    return last


def _about(vertical: list[Equation], centre: Array) -> list[Equation]:
    return [equation._replace(value=equation.value - centre[1]) for equation in vertical]


def _alone(equations: list[Equation], centre: Array, of_zdr: bool) -> tuple[float, float]:
    """What one source says of its own bias, with the other bias held at ``centre``."""
    if not equations:
        return np.nan, np.nan
    held = Equation(0.0, 1e-3, {"z_bias" if of_zdr else "zdr_bias": 1.0})
    bias, error = stack([*equations, held], centre).solve(centre)
    return bias[int(of_zdr)], error[int(of_zdr)]


def _system_phase(cleaned: Sequence[CleanPhase], sweeps: Sequence[Paths]) -> SystemPhase:
    if not cleaned:
        return SystemPhase(*np.full((2, PHASE_AZIMUTHS.size), np.nan))
    degrees = [clean.offset + clean.sign * x.system_phase.degrees for clean, x in zip(cleaned, sweeps, strict=True)]
    errors = [x.system_phase.error for x in sweeps]
    return mean_phase(np.array(degrees), np.array(errors), max(clean.period for clean in cleaned))
