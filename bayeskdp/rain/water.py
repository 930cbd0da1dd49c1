"""The forward model once more, now with the posterior Kdp."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.quality.blocks import zero_unless
from bayeskdp.rain.echo import row_sums
from bayeskdp.rain.evidence import Trial
from bayeskdp.rain.fit import SweepFit
from bayeskdp.rain.forward import Rain


class Water(NamedTuple):
    """Arrays have one value for each block with echo."""

    fit: SweepFit
    filled: Field  # the share of the block's gates that have an estimate
    kdp: Field  # degrees/km, the mean of those
    kdp_sd: Field
    trial: Trial
    rain: Rain


def find_water(fit: SweepFit, kdp: Field, kdp_sd: Field | None) -> Water:
    """The posterior is (rays, gates), with NaN where there is no estimate. A window filter has no errors."""
    echo = fit.model.echo
    gates = echo.gates_of(kdp)
    known = np.isfinite(gates)
    count = row_sums(known)
    mean = row_sums(zero_unless(known, gates)) / np.maximum(count, 1)
    if kdp_sd is None:  # that of a slope between the blocks on either side
        sd = (np.sqrt(echo.phase_variance) + 0.1) / (8**0.5 * echo.block_km)
    else:
        sd = row_sums(zero_unless(known, echo.gates_of(kdp_sd))) / np.maximum(count, 1)
    paths = fit.trial.paths._replace(z=fit.losses.z.take(echo.index), zdr=fit.losses.zdr.take(echo.index))
    trial = fit.model.trial(paths)
    return Water(fit, count / echo.block_gates, mean, sd, trial, fit.model.rain(trial, mean, sd))
