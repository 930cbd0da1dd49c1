"""What changes with azimuth: blockage and the system phase."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from bayeskdp.calibration.unknowns import Array
from bayeskdp.core.sweep import Sweep
from bayeskdp.quality.blocks import MAD_TO_SD, wrap
from bayeskdp.rain.blockage import RANGE_EDGES_KM, PhaseBudget, find_blockage
from bayeskdp.rain.fit import SweepFit

AZIMUTHS = np.arange(360) + 0.5  # degrees, of blockage
SECTOR_DEGREES = 10
PHASE_AZIMUTHS = np.arange(SECTOR_DEGREES / 2, 360, SECTOR_DEGREES)

# The numbers are chosen.
_LOSS_STEP_DB = 0.25
_LOSS_ERROR_DB = 0.6  # added to either side of a loss, for what all the rays of a sector share
_WIDEST_DB = 5.0  # an interval wider than this is no answer, unless all of it lies above this
_FARTHEST_DEGREES = 6  # from a ray that could show a loss of 3 dB
_OVERLAP_DEGREES = 90  # repeated at either end, to close the circle
_ENTRY_DEGREES, _ENTRY_BLOCKS = 4.0, 8  # a ray shows the system phase until rain has added this much, or for so long
_ENTRY_ERROR = 0.3  # of the Φdp and δ that Z and Zdr predict there
_FEWEST_BLOCKS = 8
_PHASE_ERROR = 0.2  # degrees


class Blockage(NamedTuple):
    """At each of `AZIMUTHS`, and NaN where the rain does not tell: the median and the 90% interval in dB."""

    loss: Array
    lower: Array
    upper: Array
    from_km: Array


class SystemPhase(NamedTuple):
    """At each of `PHASE_AZIMUTHS`, and NaN where no ray showed it."""

    degrees: Array
    error: Array


def azimuths(sweep: Sweep) -> Array:
    return np.zeros(len(sweep.phase)) if sweep.azimuth is None else np.nan_to_num(sweep.azimuth) % 360


def sector_of(azimuth: NDArray) -> NDArray[np.intp]:
    return (azimuth // SECTOR_DEGREES).astype(np.intp) % PHASE_AZIMUTHS.size


def budget_by_degree(fit: SweepFit) -> Array:
    """A `PhaseBudget` as one array, with `AZIMUTHS` for its rays."""
    return (azimuths(fit.model.sweep).astype(int) % AZIMUTHS.size == np.arange(AZIMUTHS.size)[:, None]) @ np.array(
        fit.budget, float
    )


def blockage_by_degree(budget: Array) -> Blockage:
    around = np.pad(budget, ((0, 0), (_OVERLAP_DEGREES,) * 2, (0, 0)), mode="wrap")
    levels, chance = find_blockage(PhaseBudget(*around), 1.0, _LOSS_STEP_DB)
    chance = chance[_OVERLAP_DEGREES:-_OVERLAP_DEGREES]
    above = np.cumsum(chance.sum(axis=2)[:, ::-1], axis=1)
    loss, lower, upper = (np.r_[0, levels][(above > share).sum(axis=1)] for share in (0.5, 0.95, 0.05))
    lower, upper = np.maximum(lower - _LOSS_ERROR_DB, 0), upper + _LOSS_ERROR_DB
    nearby = PhaseBudget(*convolve1d(budget.sum(axis=2), np.ones(2 * _FARTHEST_DEGREES + 1), mode="wrap"))
    known = np.maximum(nearby.measured, nearby.predicted) > 2 * np.sqrt(np.abs(nearby.noise))
    known &= (upper - lower <= _WIDEST_DB) | (lower >= _WIDEST_DB)
    from_km = RANGE_EDGES_KM[chance.sum(axis=1).argmax(axis=1)] * (loss > 0)
    return Blockage(*np.where(known, [loss, lower, upper, from_km], np.nan))


def system_phase(fit: SweepFit) -> SystemPhase:
    """The phase where rays enter echo, less what that echo has added, in the degrees of the file."""
    model, clean, drops, echo = fit.model, fit.clean, fit.trial.drops, fit.model.echo
    gained = echo.so_far(2 * echo.block_km * echo.level_share * drops.kdp)
    entry = echo.pure & (gained < _ENTRY_DEGREES) & (echo.range_km > clean.ramp_km)
    entry &= echo.so_far(np.float32(1) * entry, 1.0) < _ENTRY_BLOCKS + 0.5
    explained = (gained + echo.level_share * model.table.delta.at(drops.place, echo.temperature_c))[entry]
    degrees = clean.offset + clean.sign * (echo.phase[entry] + clean.offset_by_ray[echo.ray[entry]] - explained)
    found, sectors = np.full((2, PHASE_AZIMUTHS.size), np.nan), sector_of(azimuths(model.sweep))[echo.ray[entry]]
    for sector in np.flatnonzero(np.bincount(sectors) >= _FEWEST_BLOCKS):
        values = degrees[sectors == sector]
        middle = np.median(values)
        scatter = MAD_TO_SD * np.median(np.abs(values - middle))
        # The blocks of one ray share errors, so four count as one.
        errors = 2 * scatter / np.sqrt(values.size), _ENTRY_ERROR * explained[sectors == sector].mean(), _PHASE_ERROR
        found[:, sector] = middle, np.linalg.norm(errors)
    return SystemPhase(*found)


def mean_phase(degrees: Array, error: Array, period: float) -> SystemPhase:
    """Over the first axis. The error is no less than the best one's, and grows with disagreement.

    All values are first brought to one turn of the circle, that of the surest.
    """
    weight = np.nan_to_num(error**-2.0)
    degrees = np.nan_to_num(wrap(degrees, period, degrees.flat[weight.argmax()]))
    total = np.where(weight.any(axis=0), weight.sum(axis=0), np.nan)
    mean = (weight * degrees).sum(axis=0) / total
    disagreement = (weight * (degrees - mean) ** 2).sum(axis=0) / total
    return SystemPhase(mean, np.sqrt(np.fmin.reduce(error, axis=0) ** 2 + disagreement))
