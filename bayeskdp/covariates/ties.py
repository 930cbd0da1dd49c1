"""How Kdp is tied to Z in each kind of precipitation, and how much δ melting snow has: learned from each sweep.

These belong to the day's weather, so they are not stored with a radar's parameters. One small regression of the
blocks' slopes finds them all, starting from priors that hold where a sweep has none of a kind.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.covariates.slopes import Slopes

_MOST_BLOCKS = 6000  # more would add time and no knowledge
_ROUNDS = 7
_GAIN_SPREAD = 0.6  # of Kdp about its tie
_UNEXPLAINED = 0.1  # degrees/km that δ and ice add to a block's slope
_ALIKE = 8.0  # blocks that share one departure from the tie, and so count as one
_WILD_SDS = 3.0
_LONGEST_STEP = 1.5  # of any block's ln Kdp in one round, on average


class Term(NamedTuple):
    """A field on the blocks, and the prior of its coefficient."""

    values: Field
    mean: float
    sd: float


def fit_ties(slopes: Slopes, guide: Field, factors: dict[str, Term], deltas: dict[str, Term]) -> dict[str, float]:
    """The coefficients of  slope = guide · exp(Σ factor) + slope of Σ δ,  by robust Gauss-Newton steps."""
    at = np.flatnonzero(guide > 0)
    at = at[:: at.size // _MOST_BLOCKS + 1]
    seen, variance, base = (x.take(at).astype(np.float64) for x in (slopes.kdp, slopes.variance, guide))
    logs = np.array([x.values.take(at) for x in factors.values()], np.float64)
    lines = np.array([slopes.of(x.values).take(at) for x in deltas.values()], np.float64)
    prior, spread = np.array([term[1:] for term in (*factors.values(), *deltas.values())]).T
    weight_of_one = min(np.count_nonzero(guide) / max(at.size, 1) / _ALIKE, 1)

    found: NDArray = prior.copy()
    found[0] = np.log((np.maximum(seen.sum(), 0) + 1) / ((base * np.exp(prior[: len(logs)] @ logs)).sum() + 1))
    for _ in range(_ROUNDS):
        kdp = base * np.exp(np.clip(found[: len(logs)] @ logs, -10, 10))
        misfit = seen - kdp - found[len(logs) :] @ lines
        noise = variance + (_GAIN_SPREAD * kdp) ** 2 + _UNEXPLAINED**2
        jacobian = np.vstack([logs * kdp, lines])
        weighted = jacobian * (weight_of_one / (noise * np.sqrt(1 + misfit**2 / (_WILD_SDS**2 * noise))))
        precision = np.einsum("ik,jk->ij", weighted, jacobian) + np.diag(spread**-2)
        step = np.linalg.solve(precision, np.einsum("ik,k->i", weighted, misfit) - (found - prior) / spread**2)
        found += step / max(np.abs(step[: len(logs)] @ logs).sum() / max(at.size, 1) / _LONGEST_STEP, 1)
    return dict(zip([*factors, *deltas], found.tolist(), strict=True))
