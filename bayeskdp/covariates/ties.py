"""How Kdp is tied to Z and Zdr in each kind of precipitation, and how much δ each has: learned from each sweep.

These belong to the day's weather, so they are not stored with a radar's parameters. One small regression of the
blocks' slopes finds them all, starting from priors that hold where a sweep has none of a kind.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import HAIL_DBZ, NEPERS_PER_DB, Band
from bayeskdp.quality.contents import BeamContents

# The numbers here, and the priors in `terms_of`, were chosen on simulated volumes.
_MOST_BLOCKS = 4000  # more would add time and no knowledge
_ROUNDS = 4
_GAIN_SPREAD = 0.6  # share by which Kdp strays from its tie
UNEXPLAINED = 0.1  # degrees/km that δ and ice add to a block's slope
_ALIKE = 8.0  # blocks that share one departure from the tie, and so count as one
_WILD_SDS = 3.0  # beyond which a block counts less and less
_LONGEST_STEP = 1.5  # of the blocks' ln Kdp in one round, on average
_HAIL_ONSET_DB = 5.5  # below `HAIL_DBZ`: from there on, some of Z is hail's and adds no Kdp
_SNOW_LOG_Z = -3.5  # ln(Z / 40 dBZ) of usual snow, 25 dBZ
_DRY_HAIL_KM = 2.0  # above the melting layer, where hail has no rain among it


class Term(NamedTuple):
    """A value for each block, the normal prior of its coefficient, and its slopes in ln Z and Zdr inside a block."""

    values: Field
    mean: float
    sd: float
    per_log_z: Field | float = 0.0
    per_zdr: Field | float = 0.0


def terms_of(
    log_z: Field, zdr: Field, dip: Field, melting_signal: Field, contents: BeamContents, band: Band
) -> tuple[dict[str, Term], dict[str, Term]]:
    """The terms of ln Kdp beyond that of usual rain, and those of δ. ``log_z`` is ln(Z / 40 dBZ)."""
    beyond = log_z - (HAIL_DBZ - _HAIL_ONSET_DB - 40) * NEPERS_PER_DB
    bend = np.sqrt(beyond**2 + 0.5)
    hail_z = 0.5 * (beyond + bend)
    mixed, cold = np.minimum(hail_z, 2) * dip, contents.melting + contents.ice
    factors = {
        "sweep": Term(np.ones_like(log_z), 0.0, 3.0),
        "z": Term(log_z, 0.0, 0.1, per_log_z=1.0),
        "zdr": Term(contents.rain * (zdr - 1), -0.3, 0.2, per_zdr=contents.rain),
        "hail_z": Term(hail_z, -0.2, 0.2, per_log_z=hail_z / bend),
        "hail_zdr": Term(contents.hail * (zdr - 1.5), 0.05, 0.15, per_zdr=contents.hail),
        "hail_rhohv": Term(mixed, -0.2, 0.2),
        "dry_hail": Term(contents.hail * np.clip(contents.above_km / _DRY_HAIL_KM, 0, 1), -1.0, 0.7),
        "melting": Term(contents.melting, -0.8, 0.5),
        "ice": Term(contents.ice, 0.2, 0.8),
        "ice_zdr": Term(contents.ice * (np.minimum(zdr, 2) - 0.3), 0.3, 0.5),
        "cold_z": Term(cold * (np.minimum(log_z, 2) - _SNOW_LOG_Z), -0.15, 0.15, per_log_z=cold),
    }
    per_zdr, knee = band.delta_from_zdr
    deltas = {
        "melting_delta": Term(melting_signal, 1.5, 1.5),
        "hail_delta": Term(mixed, 0.0, 2.0),
        "zdr_delta": Term(np.maximum(zdr - knee, 0) * (1 - contents.ice), 0.7 * per_zdr, 0.2 + 0.3 * per_zdr),
    }
    return factors, deltas


def fit_ties(
    seen: Field, variance: Field, usual: Field, factors: dict[str, Term], delta_slopes: dict[str, Term]
) -> dict[str, np.float32]:
    """The coefficients of  seen = usual · exp(Σ factors) + Σ slopes of δ,  by robust Gauss-Newton steps."""
    at = np.flatnonzero(usual > 0)
    stride = at.size // _MOST_BLOCKS + 1
    at, terms = at[::stride], factors | delta_slopes
    seen, variance, usual = seen[at], variance[at], usual[at]
    logs, lines = np.split(np.array([term.values[at] for term in terms.values()], np.float32), [len(factors)])
    prior, spread = np.array([(term.mean, term.sd) for term in terms.values()]).T

    def kdp_for(coefficients: NDArray) -> Field:
        return usual * np.exp(np.clip(coefficients[: len(logs)].astype(np.float32) @ logs, -10, 10))

    found = prior.copy()
    found[0] = np.log((max(seen.sum(), 0) + 1) / (kdp_for(prior).sum() + 1))
    for _ in range(_ROUNDS):
        kdp = kdp_for(found)
        misfit = seen - kdp - found[len(logs) :].astype(np.float32) @ lines
        noise = variance + (_GAIN_SPREAD * kdp) ** 2 + UNEXPLAINED**2
        jacobian = np.vstack([logs * kdp, lines])
        weighted = jacobian * (min(stride / _ALIKE, 1) / (noise * np.sqrt(1 + misfit**2 / (_WILD_SDS**2 * noise))))
        precision = np.einsum("ik,jk->ij", weighted, jacobian) + np.diag(spread**-2)
        step = np.linalg.solve(precision, weighted @ misfit - (found - prior) / spread**2)
        found += step / max(np.abs(step[: len(logs)] @ logs).sum() / max(at.size, 1) / _LONGEST_STEP, 1)
    return dict(zip(terms, found.astype(np.float32), strict=True))
