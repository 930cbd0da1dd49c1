"""What rain of a given Zdr does to the beam, from T-matrix scattering of gamma spectra."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.calibration.unknowns import Array
from bayeskdp.physics.scattering import FREQUENCY_HZ, Spectrum, rain_moments

ZDR_DB = np.linspace(0.25, 2.75, 26)  # below it Kdp / Z depends on the spectrum's width; above it on resonance
TEMPERATURES_C = np.arange(0.0, 31.0, 2.0)
_DIAMETERS_MM = np.linspace(0.5, 2.9, 49)  # mass-weighted means
_WIDTH = 2.0  # μ of the spectra; from 0 to 7 it moves Kdp / Z by under 0.15 dB at a Zdr of 0.5 to 2 dB
_INTERCEPT = 4000.0  # Nw of light rain, 1/(mm m³): its Zdr lies among the disdrometers' of docs/calibration.md
_SHAPES = ("thurai", "beard_chuang", "rounder")  # the first is taken, as that of measured drops; the others bracket it
_SHAPE_ERROR = 0.42  # of the span from the table's rounder drops to Beard and Chuang's: 0.5 dB at a Zdr of 1 dB
_TABLE_REACH = 0.06  # of a band's typical frequency


class Drops(NamedTuple):
    """For a horizontal beam. Each is a table by temperature and Zdr, or its values at some blocks."""

    kdp_over_z: NDArray  # dB of (degrees/km) / (mm⁶/m³)
    zdr_slope: NDArray  # of that, dB/dB
    shape_error: NDArray  # of that, dB
    alpha: NDArray  # Ah / Kdp, dB/degree
    beta: NDArray  # Adp / Kdp
    delta: NDArray  # degrees


class RainTable(NamedTuple):
    drops: Drops
    dbz: Array  # of typical rain with each of...
    zdr: Array  # ...these, dB

    def at(self, temperature_c: NDArray, zdr: NDArray) -> Drops:
        """Linear in Zdr, at the nearest temperature."""
        row = np.rint(np.interp(temperature_c, TEMPERATURES_C, np.arange(TEMPERATURES_C.size))).astype(int)
        place = np.clip((np.nan_to_num(zdr) - ZDR_DB[0]) / (ZDR_DB[1] - ZDR_DB[0]), 0, ZDR_DB.size - 1.001)
        index, share = row * ZDR_DB.size + place.astype(int), place % 1
        return Drops(*(table.take(index) * (1 - share) + table.take(index + 1) * share for table in self.drops))

    def typical_zdr(self, dbz: NDArray) -> Array:
        return np.interp(dbz, self.dbz, self.zdr)


@cache
def rain_table(band: str, frequency_hz: float | None) -> RainTable:
    factor = frequency_hz / FREQUENCY_HZ[band] if frequency_hz else 1.0
    tabled = float(np.clip(factor, 1 - _TABLE_REACH, 1 + _TABLE_REACH))
    diameters, warmth = np.meshgrid(_DIAMETERS_MM, TEMPERATURES_C)
    spectra = Spectrum(np.full_like(diameters, _INTERCEPT), diameters, np.full_like(diameters, _WIDTH))

    curves, typical = {}, {}
    for shapes in _SHAPES:
        rain = rain_moments(spectra, band, warmth, shapes, tabled * FREQUENCY_HZ[band])
        zdr, kdp = 10 * np.log10(rain.zh / rain.zv), rain.kdp * factor / tabled  # Kdp is proportional to frequency
        delta = np.angle(rain.covariance, deg=True)
        quantities = 10 * np.log10(kdp / rain.zh), rain.ah / kdp, (rain.ah - rain.av) / kdp, delta
        curves[shapes] = np.array([[np.interp(ZDR_DB, *pair) for pair in zip(zdr, x, strict=True)] for x in quantities])
        typical[shapes] = np.array([10 * np.log10(rain.zh), zdr]).mean(axis=1)

    ratio, alpha, beta, delta = curves["thurai"]
    dbz, zdr = typical["thurai"]
    shape_error = _SHAPE_ERROR * (curves["beard_chuang"][0] - curves["rounder"][0])
    return RainTable(Drops(ratio, np.gradient(ratio, ZDR_DB, axis=1), shape_error, alpha, beta, delta), dbz, zdr)
