"""The bias of Z: in rain, Z and Zdr predict the rise of the phase (Gourley, Illingworth and Tabary 2009)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.calibration.paths import Paths
from bayeskdp.calibration.sectors import AZIMUTHS, PhaseBudget, sector_of
from bayeskdp.calibration.unknowns import Array, Equation
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.quality.blocks import Mask

# One standard deviation of the weather, as shares. Five degrees of temperature move α by 13% at S and C band.
ATTENUATION_ERROR = 0.18  # of both attenuations
DIFFERENTIAL_ERROR = 0.2  # of the differential one alone

# The numbers below are chosen.
_PIA_EDGES_DB = np.array([0.75, 2.0, 4.0, 7.0])  # one equation for each class, so that the data can correct α
_MOST_DBZ, _MOST_ZDR = 51.0, 2.4  # beyond them come hail and resonance
_LOWEST_SIDE = 0.6  # cos² of 39°
_STRETCH_ERROR = 0.15  # of the phase that one stretch predicts
_DELTA_ERROR = 0.4  # of δ at its ends
_DRIFT = 0.03  # degrees/km of phase that is not rain's, as from uneven filling of the beam
_LEAST_RISE = 1.0  # degrees that a stretch must predict
_TAILS, _REWEIGHTINGS = 6.0, 8  # degrees of freedom of Student's t, and rounds to fit it
_FEWEST_SECTORS = 3
_LEAST_ERROR_DB, _MOST_ERROR_DB = 0.15, 1.5  # of one equation; with more its logarithm is far from Gaussian


class Stretches(NamedTuple):
    """Unbroken runs of rain along a ray, within one class of attenuation. Each field has one value a stretch."""

    ray: NDArray[np.intp]
    azimuth: Array
    pia_class: NDArray[np.intp]
    measured: Array  # degrees of rise
    predicted: Array
    variance: Array  # of `measured`
    zdr_slope: Array  # this and the next three are means, weighted by the predicted rise
    shape_error: Array
    pia: Array
    pida_effect: Array  # dB that the correction of Zdr has added to the prediction


def find_stretches(paths: Paths) -> Stretches:
    usable = paths.rain & (paths.dbz < _MOST_DBZ) & (paths.zdr < _MOST_ZDR * paths.side) & (paths.side > _LOWEST_SIDE)
    usable &= not paths.smoothed
    # A class that is chosen on a block's own phase would pick that block's noise, so it comes from the blocks before.
    earlier = np.pad(np.maximum.accumulate(paths.pia, axis=1), ((0, 0), (1, 0)))[:, :-2]
    classes = np.searchsorted(_PIA_EDGES_DB, earlier)
    steps = usable[:, 1:] & usable[:, :-1] & (classes < _PIA_EDGES_DB.size)
    labels = np.where(steps, classes, -1)
    starts = (np.diff(labels, axis=1, prepend=-1) != 0)[steps]
    ends = (np.diff(labels, axis=1, append=-1) != 0)[steps]
    index, ray = np.cumsum(starts) - 1, np.nonzero(steps)[0][starts]

    def total(values: Array) -> Array:
        before = values * paths.early
        return np.bincount(index, (before[:, 1:] + (values - before)[:, :-1])[steps], ray.size).astype(float)

    predicted, drops = total(paths.gain), paths.drops
    length_km = paths.block_km * np.bincount(index, minlength=ray.size)
    delta_squares = drops.delta[:, :-1][steps][starts] ** 2 + drops.delta[:, 1:][steps][ends] ** 2
    weighted = drops.zdr_slope, drops.shape_error, paths.pia, drops.zdr_slope * paths.pida
    return Stretches(
        ray,
        paths.azimuth[ray],
        classes[steps][starts],
        paths.phidp[:, 1:][steps][ends] - paths.phidp[:, :-1][steps][starts],
        predicted,
        2 * paths.phase_noise**2 + _DELTA_ERROR**2 * delta_squares + (_DRIFT * length_km) ** 2,
        *(total(paths.gain * values) / predicted for values in weighted),
    )


def _ratio(stretches: Stretches) -> tuple[float, Array]:
    """Of measured to predicted rise, by reweighted least squares, and the weights that give it. NaN without a rise.

    The errors are Student's t, since one gate of clutter or hail can predict many degrees.
    """
    measured, predicted = stretches.measured, stretches.predicted
    ratio, trust = 1.0, np.ones(measured.size)
    for _ in range(_REWEIGHTINGS):
        weight = trust * predicted / _variance(stretches, ratio)
        if not weight @ measured > 0:
            return np.nan, weight
        ratio = float(weight @ measured / (weight @ predicted))
        trust = 1 / (1 + (measured - ratio * predicted) ** 2 / (_TAILS * _variance(stretches, ratio)))
    return ratio, weight


def _variance(stretches: Stretches, ratio: float) -> Array:
    return stretches.variance + (_STRETCH_ERROR * ratio * stretches.predicted) ** 2


def _in_clear_rays(sweeps: Sequence[Stretches], clear: Sequence[Mask]) -> Stretches:
    usable = np.concatenate([rays[x.ray] & (x.predicted > _LEAST_RISE) for x, rays in zip(sweeps, clear, strict=True)])
    return Stretches(*(np.concatenate(values)[usable] for values in zip(*sweeps, strict=True)))


def phase_budgets(sweeps: Sequence[Stretches], losses: Sequence[Array], clear: Sequence[Mask]) -> list[PhaseBudget]:
    """``losses`` are the dB by which each ray was corrected for blockage.

    Predictions are scaled to match the clear rays, so that whatever all rays share is not taken for blockage.
    """
    scale = np.nan_to_num(_ratio(_in_clear_rays(sweeps, clear))[0], nan=1.0)
    budgets = []
    for stretches, loss in zip(sweeps, losses, strict=True):
        degree = stretches.azimuth.astype(int) % AZIMUTHS.size
        weight = stretches.predicted / np.sqrt(stretches.predicted**2 + stretches.variance)  # drizzle adds only noise
        unblocked = weight * scale * stretches.predicted * 10 ** (-0.1 * loss[stretches.ray])
        terms = weight * stretches.measured, unblocked, unblocked**2, weight**2 * stretches.variance
        budgets.append(PhaseBudget(*(np.bincount(degree, values, AZIMUTHS.size).astype(float) for values in terms)))
    return budgets


def consistency_equations(sweeps: Sequence[Stretches], clear: Sequence[Mask]) -> list[Equation]:
    """``clear`` marks the rays of each sweep that are not blocked."""
    every = _in_clear_rays(sweeps, clear)
    classes = (every.pia_class == number for number in range(_PIA_EDGES_DB.size))
    equations = (_equation(Stretches(*(values[chosen] for values in every))) for chosen in classes)
    return [equation for equation in equations if equation]


def _equation(stretches: Stretches) -> Equation | None:
    (ratio, weight), sector = _ratio(stretches), sector_of(stretches.azimuth)
    sectors, measured = np.unique(sector).size, weight @ stretches.measured
    if sectors < _FEWEST_SECTORS or np.isnan(ratio):
        return None
    # Rays through one cell err together, so the error is also taken from the scatter between sectors.
    misfit = np.bincount(sector, weight * (stretches.measured - ratio * stretches.predicted))
    expected = weight**2 @ _variance(stretches, ratio)
    error = np.sqrt(max(misfit @ misfit * sectors / (sectors - 1), expected)) / measured / NEPERS_PER_DB
    if error > _MOST_ERROR_DB:
        return None

    def mean(values: Array) -> float:
        return float(np.average(values, weights=weight * stretches.predicted))

    slopes = {
        "z_bias": 1.0,
        "zdr_bias": mean(stretches.zdr_slope),
        "drop_shape": -mean(stretches.shape_error),
        "attenuation": -ATTENUATION_ERROR * mean(stretches.pia + stretches.pida_effect),
        "differential_attenuation": -DIFFERENTIAL_ERROR * mean(stretches.pida_effect),
    }
    return Equation(float(-10 * np.log10(ratio)), float(np.hypot(error, _LEAST_ERROR_DB)), slopes)
