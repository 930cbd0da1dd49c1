"""Mean relations between the moments of rain, derived from the simulator's T-matrix table."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bayeskdp.physics.scattering import Array, Moments, rain_moments
from bayeskdp.simulation.weather import drop_spectra

RAIN_RATE_LIMITS = (2.0, 150.0)  # mm/h; chosen to span the rain in which Kdp can be measured
SPECTRA = 5000


class PowerLaw(NamedTuple):
    """y = coefficient x^exponent. Call it on x."""

    coefficient: float
    exponent: float

    def __call__(self, x: Array) -> Array:
        return self.coefficient * x**self.exponent


class RainRelations(NamedTuple):
    """Zh in mm⁶/m³, Kdp in degrees/km, Ah in dB/km and the rain rate in mm/h."""

    kdp_from_zh: PowerLaw
    ah_from_zh: PowerLaw
    rain_rate_from_kdp: PowerLaw


def rain_ensemble(band: str, temperature_c: float = 15.0) -> Moments:
    """Moments of a fixed sample of the simulator's spectra, with the logarithm of the rain rate uniform."""
    rng = np.random.default_rng(0)
    lightest, heaviest = np.log(RAIN_RATE_LIMITS)
    rate = np.exp(rng.uniform(lightest, heaviest, SPECTRA))
    spectra = drop_spectra(rate, rate / (rate + 5), rng.standard_normal(SPECTRA), rng.standard_normal(SPECTRA))
    return rain_moments(spectra, band, temperature_c)


def fit_power_law(x: Array, y: Array) -> PowerLaw:
    """Least squares in the logarithms."""
    exponent, log_coefficient = np.polyfit(np.log(x), np.log(y), 1)
    return PowerLaw(float(np.exp(log_coefficient)), float(exponent))


@cache
def rain_relations(band: str, temperature_c: float = 15.0) -> RainRelations:
    """The mean power laws of one band."""
    rain = rain_ensemble(band, temperature_c)
    return RainRelations(
        fit_power_law(rain.zh, rain.kdp), fit_power_law(rain.zh, rain.ah), fit_power_law(rain.kdp, rain.rain_rate)
    )
