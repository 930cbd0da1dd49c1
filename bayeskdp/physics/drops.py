"""What rain of each drop size does to a radar, from T-matrix scattering.

Every moment of a normalised gamma spectrum is proportional to its intercept Nw, and so is Z. Each moment is therefore
Z times a function of the drops' size alone. The size is measured in dB, as the reflectivity that such drops have at
Marshall and Palmer's Nw. So rain of 40 dBZ has the size 40 at that Nw, and 43 at half of it.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.physics.scattering import FREQUENCY_HZ, Moments, Spectrum, rain_moments

LAPSE_RATE = 5.0  # °C/km: the moist adiabat's between 0 and 20 °C, since drops have the wet-bulb temperature
WARMEST_RAIN_C = 28.0  # the wet-bulb temperature seldom passes it

_INTERCEPT = 8000.0  # 1/(mm m³), Marshall and Palmer (1948)
_SIZES_DB, _STEP_DB = np.linspace(0, 60, 601, retstep=True)  # steps fine enough to take the nearest
_DIAMETERS_MM = np.geomspace(0.43, 3.6, 40)  # mass-weighted means that span those sizes
_WIDTHS = (1.0, 3.0, 5.0)  # the gamma spectrum's μ, over which the curves are averaged
_COLD_C, _WARM_C = 5.0, 20.0  # each curve is taken as linear in temperature through these two
_SHAPE_SD = 0.42  # of the span from the table's rounder drops to Beard and Chuang's: 0.5 dB of Kdp / Z at 1 dB of Zdr
_FURTHEST_FREQUENCY = 0.1  # share by which the table is stretched from the usual frequency of a band


class Curve(NamedTuple):
    """One quantity at each step of size, for the drop shapes of Thurai et al. (2007), with its derivatives."""

    cold: NDArray
    per_degree: NDArray  # of warming
    per_shape: NDArray  # for drops that are flatter by one standard deviation of the published laws
    per_size: NDArray

    def at(self, index: NDArray[np.intp], temperature_c: NDArray | float, shape: float = 0.0) -> NDArray:
        warming = (temperature_c - _COLD_C) * self.per_degree.take(index)
        return (self.cold + shape * self.per_shape).take(index) + warming


class RainTable(NamedTuple):
    """For a level beam, with Z in mm⁶/m³."""

    zdr: Curve  # dB
    delta: Curve  # degrees
    log_kdp: Curve  # ln(Kdp / Z), with Kdp in degrees/km
    log_alpha: Curve  # ln(Ah / Kdp), with the ratio in dB/degree
    log_beta: Curve  # the same for the differential attenuation
    log_rate: Curve  # ln(R / Kdp), with R in mm/h


def size_index(size_db: NDArray | float) -> NDArray[np.intp]:
    return np.asarray(size_db * float(1 / _STEP_DB) + 0.5).clip(0, _SIZES_DB.size - 1).astype(np.intp)


@functools.lru_cache(maxsize=16)
def rain_table(band: str, frequency_ghz: float | None = None) -> RainTable:
    """A frequency far outside the band is ignored, as when the user has named another band than the file does."""
    stretch = 1e9 * frequency_ghz / FREQUENCY_HZ[band] - 1 if frequency_ghz else 0.0
    stretch = np.clip(stretch, -_FURTHEST_FREQUENCY, _FURTHEST_FREQUENCY) * (abs(stretch) < 3 * _FURTHEST_FREQUENCY)
    diameter, width = np.meshgrid(_DIAMETERS_MM, _WIDTHS)
    spectra = Spectrum(np.full(diameter.shape, _INTERCEPT), diameter, width)

    def curves(temperature_c: float, shapes: str) -> NDArray:
        each = rain_moments(spectra, band, temperature_c, shapes, FREQUENCY_HZ[band] * (1 + stretch))
        rain = Moments(*np.mean(each, axis=1))
        ratios = rain.kdp / rain.zh, rain.ah / rain.kdp, (rain.ah - rain.av) / rain.kdp, rain.rain_rate / rain.kdp
        rows = 10 * np.log10(rain.zh / rain.zv), np.angle(rain.covariance, deg=True), *np.log(ratios)
        return np.array([np.interp(_SIZES_DB, 10 * np.log10(rain.zh), row) for row in rows])

    cold, warm = curves(_COLD_C, "thurai"), curves(_WARM_C, "thurai")
    per_shape = _SHAPE_SD * (curves(_WARM_C, "beard_chuang") - curves(_WARM_C, "rounder"))
    tables = cold, (warm - cold) / (_WARM_C - _COLD_C), per_shape, np.gradient(warm, _STEP_DB, axis=1)
    return RainTable(*(Curve(*x) for x in np.stack(tables, 1, dtype=np.float32)))
