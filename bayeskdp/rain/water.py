"""The forward model once more, now with the posterior Kdp."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.quality.blocks import zero_unless
from bayeskdp.rain.echo import row_sums
from bayeskdp.rain.fit import SweepFit
from bayeskdp.rain.forward import Rain

# Chosen on simulated volumes.
_RAY_SD = 0.06  # share by which the loss along one ray strays from what the sweep's fit gives
_RATIO_SD = 0.2  # of ln Kdp about the one that Z and Zdr imply
_SNOW_RATIO_SD = 4.0  # the same in a beam full of snow
_PATCH_KM = 3.0  # of a ray that count as one sample of that ratio
_NEXT_RAYS = (0.25, 0.5, 0.25)


class Water(NamedTuple):
    """Arrays have one value for each block with echo."""

    fit: SweepFit
    filled: Field  # the share of the block's gates that have an estimate
    kdp: Field  # degrees/km, the mean of those
    kdp_sd: Field
    rain: Rain

    def own_losses(self) -> tuple[Field, Field]:
        """The dB lost in each block, and the part of its error that other rays do not share.

        The rain behind a core tells what that core has cost: with too little correction, Z implies too little Kdp.
        """
        model, echo, contents = self.fit.model, self.fit.model.echo, self.fit.trial.contents
        loss = self.filled * self.rain.loss
        so_far = NEPERS_PER_DB * echo.so_far(loss)
        slope = _RAY_SD * so_far * (not model.corrected.z)
        implied = (
            self.fit.trial.drops.kdp * echo.level_share * np.exp(so_far - NEPERS_PER_DB * self.fit.trial.paths.z) + 1e-6
        )
        variance = (
            _RATIO_SD**2 + (self.kdp_sd / implied) ** 2 + (_SNOW_RATIO_SD * (contents.melting + contents.ice)) ** 2
        )
        weight = self.filled * contents.rain**2 * (echo.block_km / _PATCH_KM) / variance
        sums = echo.by_ray(weight * slope * np.array([np.log(np.clip(self.kdp / implied, 0.2, 5)), slope]))
        pull, precision = model.sweep.neighbours.weighted_sum(sums.T, _NEXT_RAYS).T
        factor, sd = 1 + _RAY_SD * np.clip(pull / (1 + precision), -3, 3), _RAY_SD / np.sqrt(1 + precision)
        return loss * factor[echo.ray], loss * sd[echo.ray]


def find_water(fit: SweepFit, kdp: Field, kdp_sd: Field | None) -> Water:
    """The posterior is (rays, gates), with NaN where there is no estimate. A window filter has no errors."""
    echo = fit.model.echo
    gates = echo.gates_of(kdp)
    known = np.isfinite(gates)
    count = row_sums(known)

    def mean(values: Field) -> Field:
        return row_sums(zero_unless(known, values)) / np.maximum(count, 1)

    kdp, kdp_sd = mean(gates), echo.slope_sd if kdp_sd is None else mean(echo.gates_of(kdp_sd))
    return Water(fit, count / echo.block_gates, kdp, kdp_sd, fit.model.rain(fit.trial, kdp, kdp_sd))
