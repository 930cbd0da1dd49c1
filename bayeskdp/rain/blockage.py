"""Blockage takes from Z and not from the phase, so behind it the phase rises by more than Z predicts.

Each ray is clear, or loses some dB from some range onward. These states form a hidden Markov chain along the scan.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB

RANGE_EDGES_KM = np.array(
    [0, 5, 10, 15, 20, 25, 30, 37, 45, 55, 67, 82, 100, 125], np.float32
)  # where a loss may begin

# The numbers of the prior and of the errors are chosen.
_LEAST_DB, _MOST_DB = 2.5, 26.0  # a smaller loss cannot be told from the drops' doing
_TYPICAL_DB = 10.0  # the scale of the prior's decay with the loss
_CLEAR_SHARE = 0.8  # of sectors
_FAR_SHARE = 0.15  # of the blocked sectors, whose obstacle lies beyond the first edges
_SECTOR_DEGREES = 60.0  # the mean width of a sector with one state
_WIDEST_DEGREES = 150.0  # of rain, from which most of it is surely clear
_RAY_SD = 0.3  # share of one ray's predicted rise: twice its scatter, since neighbouring rays share it
_LASTING_SD = 0.2  # of the same, however many scans there are
_TAILS = 5.0  # degrees of freedom of Student's t
_STRAY_RAYS = 0.02  # share whose phase has another cause, such as a side lobe; so a sector needs about four rays


class PhaseBudget(NamedTuple):
    """Sums over plain rain in degrees, each (rays, `RANGE_EDGES_KM`). The budgets of several scans add."""

    measured: Field
    predicted: Field  # were nothing blocked
    noise: Field  # the variance of `measured`
    predicted_squares: Field
    doubt: Field  # of `predicted`, from the attenuation


class Blockage(NamedTuple):
    """The posterior of each ray."""

    levels_db: Field  # (levels,)
    chance: Field  # (rays, levels, edges) of that loss from that edge onward; the rest is the chance of none

    @property
    def loss(self) -> Field:
        """In dB, as (rays, edges): the mean loss where one is likelier than none, and 0 elsewhere."""
        blocked, total = (np.cumsum(x @ self.chance, axis=-1) for x in (np.ones_like(self.levels_db), self.levels_db))
        return (blocked > 0.5) * total / (blocked + 1e-9)


def edge_before(range_km: NDArray) -> NDArray[np.intp]:
    return np.maximum(np.searchsorted(RANGE_EDGES_KM, range_km) - 1, 0)


def find_blockage(budget: PhaseBudget, spacing: float, step_db: float = 1.5) -> Blockage:
    """``spacing`` is the degrees between the rays, which are in the order of the scan."""
    levels = np.arange(_LEAST_DB, _MOST_DB, step_db, dtype=np.float32)
    factor = np.exp(NEPERS_PER_DB * np.r_[np.float32(0), levels])[:, None]
    excess, wet = budget.measured - budget.predicted, budget.predicted.sum(axis=1) > 0
    # What most rays share at one range is no obstacle, but the δ of melting snow or a fault of the receiver.
    wide = wet.sum() * spacing > _WIDEST_DEGREES
    shared = np.median(excess[wet], axis=0) if wide else 0
    rays, edges = np.nonzero(budget.predicted)
    measured, predicted, noise, squares, doubt = (x[rays, edges] for x in (budget.measured - shared, *budget[1:]))
    spread = noise + factor**2 * (_RAY_SD**2 * squares + (_LASTING_SD * predicted) ** 2 + doubt**2) + 1e-9
    fit = -0.5 * (np.log(spread) + (_TAILS + 1) * np.log1p((measured - factor * predicted) ** 2 / (_TAILS * spread)))
    # The log likelihood of each loss from each edge onward, over that of none.
    gain: NDArray = np.zeros((len(wet), levels.size, RANGE_EDGES_KM.size), np.float32)
    gain[rays, :, edges] = (fit[1:] - fit[0]).T
    gain = (gain @ np.tri(RANGE_EDGES_KM.size, dtype=np.float32)).reshape(len(wet), -1)
    gain = np.pad(gain, ((0, 0), (1, 0)))
    likelihood = (np.exp(np.maximum(gain - gain.max(axis=1, keepdims=True), -20)) + _STRAY_RAYS) ** np.float32(
        min(spacing, 1)
    )

    by_level, by_edge = np.exp(-levels / _TYPICAL_DB), np.full(RANGE_EDGES_KM.size, _FAR_SHARE / RANGE_EDGES_KM.size)
    by_edge[0] += 1 - _FAR_SHARE
    prior = np.r_[_CLEAR_SHARE, (1 - _CLEAR_SHARE) * np.outer(by_level / by_level.sum(), by_edge).ravel()]
    posterior = _smooth(likelihood, prior.astype(np.float32), min(spacing / _SECTOR_DEGREES, 1))
    if wide and np.median(posterior[wet, 0]) < 0.5:  # a loss on most rays has another cause, so nothing is known
        posterior[:] = prior
    return Blockage(levels, posterior[:, 1:].reshape(len(wet), levels.size, -1))


def _smooth(likelihood: Field, prior: Field, change: float) -> NDArray:
    """The chain is reversible, so the same filter runs both ways."""
    both = np.stack([likelihood, likelihood[::-1]], axis=1)
    forecasts, chance, fresh = np.empty_like(both), np.stack([prior, prior]), change * prior
    per_kept = np.full((prior.size, 1), 1 / (1 - change + 1e-9), np.float32)
    for index, seen in enumerate(both):
        forecasts[index] = chance
        chance *= seen
        chance /= chance @ per_kept
        chance += fresh
    posterior = forecasts[:, 0] * forecasts[::-1, 1] * likelihood / prior
    return posterior / posterior.sum(axis=1, keepdims=True)
