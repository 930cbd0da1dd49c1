"""How noisy a sweep's phase is for its RHOHV. That changes with the weather and with the pulses of each sweep.

A fit stores these two numbers for its own sweeps, and the model scales the fitted noise by each new sweep's.
"""

from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike

from bayeskdp.core.sweep import Field

_SAMPLE_RAYS = 90  # the level is then good to about 2%
_FEWEST_GATES = 1000  # with fewer, the fitted noise is the better guess
RHOHV_LIMITS = (0.5, 0.9995)  # estimates pass 1 in weak echo, and are quantised near it
TYPICAL_DECORRELATION = 0.02  # (1 - ρ²)/ρ² at an RHOHV of 0.99
_LONGEST = 4.0  # times the mean; a larger departure is an outlier, and counts as this much
_THEORY_POWER = 0.5  # the spread of the phase grows as the root of (1 - ρ²)/ρ²
_TELLING_RANGE = 0.5  # of its logarithm between the two halves of the gates; at this the data weigh as much as theory


def noise_level(phase: Field, rhohv: Field | None) -> dict[str, float]:
    """``roughness``, in degrees at an RHOHV of 0.99 or zero if unknown, and its power in (1 - ρ²)/ρ².

    Roughness is how far a gate's phase lies from the mean of its two neighbours, on average.
    """
    rays = slice(None, None, max(len(phase) // _SAMPLE_RAYS, 1))
    departure = np.abs(np.diff(phase[rays], 2, axis=1)) / 2
    log_ratio = np.zeros_like(departure)
    if rhohv is not None:
        own = 1 / np.clip(rhohv[rays], *RHOHV_LIMITS) ** 2 - 1
        log_ratio = np.log((own[:, :-2] + own[:, 1:-1] + own[:, 2:]) / (3 * TYPICAL_DECORRELATION))
    known = np.isfinite(departure + log_ratio)
    departure, log_ratio = departure[known], log_ratio[known]
    if departure.size < _FEWEST_GATES or not departure.any():
        return {"roughness": 0.0, "roughness_power": _THEORY_POWER}

    excess, cleaner = departure * np.exp(-_THEORY_POWER * log_ratio), log_ratio < log_ratio.mean()
    excess = np.minimum(excess, _LONGEST * excess.mean())
    change = 0.0
    if excess[cleaner].any() and excess[~cleaner].any():
        apart = log_ratio[~cleaner].mean() - log_ratio[cleaner].mean()
        change = np.log(excess[~cleaner].mean() / excess[cleaner].mean()) * apart / (apart**2 + _TELLING_RANGE**2)
    return {
        "roughness": float(np.mean(excess * np.exp(-change * log_ratio))),
        "roughness_power": _THEORY_POWER + float(change),
    }


def usual_level(covariates: Mapping[str, ArrayLike]) -> dict[str, float]:
    """The parameters that record the noise level of the stretches that a fit is made to. Empty if none is known."""
    roughness = np.asarray(covariates.get("roughness", 0.0))
    if not (known := roughness > 0).any():
        return {}
    return {
        "usual_roughness": float(np.exp(np.log(roughness[known]).mean())),
        "usual_roughness_power": float(np.asarray(covariates["roughness_power"])[known].mean()),
    }
