"""What rain of each drop size does to a radar, from T-matrix scattering.

Every moment of a normalised gamma spectrum is proportional to its intercept Nw. So once Kdp is known, one number,
``size`` = ln(Kdp / Nw), fixes Z, Zdr, the attenuation and the rain rate. The curves here are means over the width of
the spectrum and the laws of drop shape.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.physics.scattering import FREQUENCY_HZ, Moments, Spectrum, rain_moments

Field = NDArray

USUAL_INTERCEPT = 8000.0  # 1/(mm m³), Marshall and Palmer's
_DIAMETERS_MM = np.geomspace(0.45, 3.4, 40)  # mass-weighted means, from drizzle to the largest that rain has
_WIDTHS = (1.0, 3.0, 5.0)  # the gamma spectrum's μ
_SHAPES = ("thurai", "beard_chuang")
_COLD_C, _WARM_C = 5.0, 20.0  # between which the logarithm of attenuation is taken as linear, and beyond
_FURTHEST_FREQUENCY = 0.1  # share by which the table is stretched from the usual frequency of a band
_MODERATE_RATE = 10.0  # mm/h
_STEPS = 512  # of size; fine enough to take the nearest


class Curve(NamedTuple):
    """One quantity at each step of size."""

    cold: Field
    per_degree: Field  # of warming
    slope: Field  # with size

    def at(self, index: NDArray[np.intp], temperature_c: NDArray | float) -> Field:
        return self.cold.take(index) + (temperature_c - _COLD_C) * self.per_degree.take(index)


class RainTable(NamedTuple):
    smallest: float
    step: float
    moderate: float  # the size, which is then ln Kdp, of usual rain of 10 mm/h
    dbz: Curve  # less 10 log Kdp
    zdr: Curve  # dB
    log_alpha: Curve  # ln(Ah / Kdp), with the ratio in dB/degree
    log_beta: Curve  # the same for the differential attenuation
    log_rate: Curve  # ln(R / Kdp), with R in mm/h

    def position(self, size: NDArray) -> NDArray[np.intp]:
        return np.clip((size - self.smallest) / self.step + 0.5, 0, _STEPS - 1).astype(np.intp)


@functools.lru_cache(maxsize=16)
def rain_table(band: str, frequency_ghz: float | None = None) -> RainTable:
    usual = FREQUENCY_HZ[band]
    stretch = (
        np.clip(1e9 * frequency_ghz / usual - 1, -_FURTHEST_FREQUENCY, _FURTHEST_FREQUENCY) if frequency_ghz else 0
    )
    diameter, width = np.meshgrid(_DIAMETERS_MM, _WIDTHS)
    spectra = Spectrum(np.full(diameter.shape, USUAL_INTERCEPT), diameter, width)

    def curves(temperature_c: float) -> tuple[NDArray, NDArray]:
        each = [rain_moments(spectra, band, temperature_c, shapes, usual * (1 + stretch)) for shapes in _SHAPES]
        rain = Moments(*np.mean(each, axis=(0, 2)))
        ratios = (x / rain.kdp for x in (rain.ah, rain.ah - rain.av, rain.rain_rate))
        decibels = 10 * np.log10([rain.zh / rain.kdp, rain.zh / rain.zv])
        return np.log(rain.kdp), np.array([*decibels, *map(np.log, ratios)])

    both = curves(_COLD_C), curves(_WARM_C)
    sizes, step = np.linspace(both[0][0][0], both[0][0][-1], _STEPS, retstep=True)
    cold, warm = (np.array([np.interp(sizes, known, row) for row in rows]) for known, rows in both)
    tables = cold, (warm - cold) / (_WARM_C - _COLD_C), np.gradient(0.5 * (cold + warm), step, axis=1)
    moderate = np.interp(np.log(_MODERATE_RATE), sizes + cold[-1], sizes)
    return RainTable(
        float(sizes[0]), float(step), float(moderate), *(Curve(*x) for x in np.stack(tables, 1, dtype=np.float32))
    )
