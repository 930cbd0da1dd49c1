"""The rain rate at each gate: its estimate, its interval and its draws, all from one log-normal distribution."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.rain.water import Water

_KDP_POWER = 0.76  # R ~ Kdp^0.76 at a fixed Nw, in the table of all three bands
_LEAST_RAIN = 0.5  # share of the beam, for a rate to be given
_WEAKEST_GATE = 0.05  # of its block's Kdp

# Of ln R. Chosen on simulated volumes, and checked against disdrometers (`experiments/rain.py`).
_GATE_SD = 0.1  # from the drops of one gate about its block's
_SPECTRUM_SD = 0.08  # from the shape of the spectrum, which no moment shows
_TABLE_SD = 0.1  # of the whole sweep, beyond what its fit allows
_UNKNOWN_BAND_SD = 0.5  # a degree of Kdp is 1.8 times C band's rain at S band, and 0.66 times at X


class Rate(NamedTuple):
    """In mm/h, and NaN where the beam is not mostly in rain."""

    mean: Field
    lower: Field
    upper: Field


class Errors(NamedTuple):
    """Standard deviations of ln R from independent causes; the arrays are by block."""

    sweep: float
    patch: Field  # shared over some km
    phase: Field
    gate: float


@dataclass(frozen=True)
class RainRate:
    water: Water
    kdp: Field  # the posterior, as (rays, gates)

    @cached_property
    def mean(self) -> Field:
        """Within a block, the rate follows the Kdp of each gate."""
        model, rain, contents = self.water.fit.model, self.water.rain, self.water.fit.trial.contents
        echo, raining = model.echo, contents.rain + contents.hail * (contents.above_km < 0) > _LEAST_RAIN
        per_kdp = np.exp(model.table.log_rate.at(rain.place, echo.temperature_c, model.shared.drop_shape))
        slope = 1 / np.maximum(rain.kdp * echo.level_share, self.water.kdp)
        share = np.maximum(echo.at_gates(1 - slope * self.water.kdp) + echo.at_gates(slope) * self.kdp, _WEAKEST_GATE)
        return echo.at_gates(np.where(raining, rain.kdp * per_kdp, np.nan), np.nan) * share**_KDP_POWER

    @cached_property
    def _errors(self) -> Errors:
        fit, _, _, kdp_sd, rain = self.water
        trial = fit.trial
        sweep = np.sqrt(fit.errors.rate**2 + _TABLE_SD**2 + (not fit.model.sweep.band) * _UNKNOWN_BAND_SD**2)
        size = fit.model.table.log_rate.per_size.take(rain.place) ** 2 * trial.drops.size_variance
        from_z = _KDP_POWER * np.log1p((1 - rain.phase_weight) * rain.z_spread / rain.kdp)
        phase = _KDP_POWER * np.log1p(rain.phase_weight * kdp_sd / rain.kdp)
        return Errors(float(sweep), np.sqrt(size + from_z**2 + rain.doubt**2 + _SPECTRUM_SD**2), phase, _GATE_SD)

    @cached_property
    def _variance(self) -> Field:
        errors = self._errors
        return errors.patch**2 + errors.phase**2 + (errors.sweep**2 + errors.gate**2)

    def interval(self, reach: float) -> Rate:
        """``reach`` is half the interval, in standard deviations."""
        factors = (np.exp(x * np.sqrt(self._variance) - 0.5 * self._variance) for x in (-reach, reach))
        return Rate(self.mean, *(self.mean * self.water.fit.model.echo.at_gates(x) for x in factors))

    def draw(self, kdp_score: Field, patch_score: Field, rng: np.random.Generator) -> Field:
        """The scores are standard normal: that of the drawn Kdp at each gate, and one for each block."""
        echo, errors = self.water.fit.model.echo, self._errors
        blocks = errors.sweep * rng.standard_normal() + errors.patch * patch_score - 0.5 * self._variance
        gates = echo.at_gates(errors.phase) * kdp_score + errors.gate * rng.standard_normal(kdp_score.shape, np.float32)
        return self.mean * np.exp(echo.at_gates(blocks) + gates)
