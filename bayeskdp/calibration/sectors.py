"""What changes with azimuth: blockage and the system phase."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.calibration.unknowns import Array
from bayeskdp.quality.blocks import wrap

AZIMUTHS = np.arange(360) + 0.5  # degrees, of blockage
SECTOR_DEGREES = 10
PHASE_AZIMUTHS = np.arange(SECTOR_DEGREES / 2, 360, SECTOR_DEGREES)
MAD_TO_SD = 1.4826  # for a normal distribution

# The numbers of the prior and of the errors are chosen.
_LEVELS_DB = np.concatenate([[0.0], np.arange(1.5, 25.1, 0.25)])  # a smaller loss cannot be told from the drops' doing
_CLEAR_SHARE = 0.7  # of sectors
_TYPICAL_LOSS_DB = 10.0  # the scale of the prior's decay with the loss
_SECTOR_DEGREES = 60.0  # the mean width of a sector with one loss
_RAY_ERROR = 0.25  # of one ray's predicted phase: twice its scatter, since neighbouring rays share it
_LASTING_ERROR = 0.12  # of the same, however many scans there are
_TAILS = 5.0  # degrees of freedom of Student's t
_STRAY_RAYS = 0.02  # share whose phase has another cause, such as a side lobe; so a sector needs about four rays
_LOSS_ERROR_DB = 0.6  # added to either side of a loss, for what all the rays of a sector share
_WIDEST_DB = 5.0  # an interval wider than this is no answer, unless all of it lies above this
_FARTHEST_DEGREES = 6  # from a ray that could show a loss of 3 dB
_FEWEST_BLOCKS = 8
_PHASE_ERROR = 0.2  # degrees


class PhaseBudget(NamedTuple):
    """Sums over the stretches of rain at each of `AZIMUTHS`, in degrees. Budgets of several scans add."""

    measured: Array
    predicted: Array  # were nothing blocked
    predicted_squares: Array
    variance: Array  # of `measured`


class Blockage(NamedTuple):
    """In dB at each of `AZIMUTHS`: the median and the 90% interval."""

    loss: Array
    lower: Array
    upper: Array
    known: NDArray[np.bool_]


class SystemPhase(NamedTuple):
    """At each of `PHASE_AZIMUTHS`, and NaN where no ray showed it."""

    degrees: Array
    error: Array


def find_blockage(budget: PhaseBudget) -> Blockage:
    """Blockage takes from Z and not from the phase. The loss is a hidden Markov chain around the circle."""
    measured, predicted, squares, variance = (values[:, None] for values in budget)
    factor = 10 ** (0.1 * _LEVELS_DB)
    spread = variance + factor**2 * (_RAY_ERROR**2 * squares + (_LASTING_ERROR * predicted) ** 2) + 1e-9
    likelihood = spread**-0.5 * (1 + (measured - factor * predicted) ** 2 / (_TAILS * spread)) ** (-(_TAILS + 1) / 2)
    likelihood = likelihood / likelihood.max(axis=1, keepdims=True) + _STRAY_RAYS
    prior = np.exp(-_LEVELS_DB / _TYPICAL_LOSS_DB)
    prior = np.concatenate([[_CLEAR_SHARE], (1 - _CLEAR_SHARE) * prior[1:] / prior[1:].sum()])
    # The chain is reversible, so the same filter runs both ways.
    posterior = _forecasts(likelihood, prior) * _forecasts(likelihood[::-1], prior)[::-1] * likelihood / prior
    below = np.cumsum(posterior, axis=1) / posterior.sum(axis=1, keepdims=True)
    loss, lower, upper = (_LEVELS_DB[(below < share).sum(axis=1)] for share in (0.5, 0.05, 0.95))
    lower, upper = np.maximum(lower - _LOSS_ERROR_DB, 0), upper + _LOSS_ERROR_DB

    def nearby(values: Array) -> Array:
        return np.sum([np.roll(values, shift) for shift in range(-_FARTHEST_DEGREES, _FARTHEST_DEGREES + 1)], axis=0)

    signal = np.maximum(nearby(budget.measured), nearby(budget.predicted))
    telling = (upper - lower <= _WIDEST_DB) | (lower >= _WIDEST_DB)
    return Blockage(loss, lower, upper, telling & (signal > 3 * np.sqrt(nearby(budget.variance))))


def _forecasts(likelihood: Array, prior: Array) -> Array:
    """The chance of each level, given the azimuths before it. Half a turn beforehand closes the circle."""
    forecasts, chance = np.empty_like(likelihood), prior
    for index in range(-len(likelihood) // 2, len(likelihood)):
        forecasts[index] = chance
        chance = chance * likelihood[index]
        chance = (1 - 1 / _SECTOR_DEGREES) * chance / chance.sum() + prior / _SECTOR_DEGREES
    return forecasts


def sector_of(azimuth: NDArray) -> NDArray[np.intp]:
    return (azimuth // SECTOR_DEGREES).astype(np.intp) % PHASE_AZIMUTHS.size


def phase_by_sector(azimuth: Array, degrees: Array, doubt: Array) -> SystemPhase:
    """From the blocks where rays enter echo. ``doubt`` is the error that does not average away."""
    found = np.full((2, PHASE_AZIMUTHS.size), np.nan)
    sectors = sector_of(azimuth)
    for sector in np.flatnonzero(np.bincount(sectors) >= _FEWEST_BLOCKS):
        values = degrees[sectors == sector]
        middle = np.median(values)
        scatter = MAD_TO_SD * np.median(np.abs(values - middle))
        # The blocks of one ray share errors, so four count as one.
        errors = 2 * scatter / np.sqrt(values.size), doubt[sectors == sector].mean(), _PHASE_ERROR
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
