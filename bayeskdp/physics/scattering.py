"""Radar moments of rain, hail and ice. Rain and hail use the table made by ``experiments/scattering_table.py``."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline
from scipy.special import gammaln

Array = NDArray[np.float64]

TABLE_PATH = Path(__file__).with_name("scattering.npz")
FREQUENCY_HZ = {"S": 2.8e9, "C": 5.6e9, "X": 9.4e9}  # chosen, typical of each band
DROP_SHAPES = ("thurai", "beard_chuang", "linear", "rounder")  # the table's laws of axis ratio
HAIL_RHOHV = 0.93  # chosen: tumbling, irregular stones
ICE_RHOHV = 0.99  # chosen


class Spectrum(NamedTuple):
    """Normalised gamma drop spectra, N(D) = Nw f(μ) (D/Dm)^μ exp(-(4 + μ) D/Dm)."""

    intercept: Array  # Nw, 1/(mm m³)
    diameter: Array  # Dm, the mass-weighted mean, mm
    shape: Array  # μ


class Moments(NamedTuple):
    """Intrinsic moments in linear units, so that mixtures add and volumes average."""

    zh: Array  # mm⁶/m³
    zv: Array
    covariance_real: Array  # copolar covariance, mm⁶/m³; its angle is the backscatter phase
    covariance_imag: Array
    kdp: Array  # degrees/km
    ah: Array  # dB/km, one way
    av: Array
    rain_rate: Array  # mm/h

    @property
    def covariance(self) -> NDArray[np.complex128]:
        return self.covariance_real + 1j * self.covariance_imag


@cache
def _table() -> dict[str, np.ndarray]:
    with np.load(TABLE_PATH) as stored:
        return dict(stored)


def rain_moments(
    spectrum: Spectrum,
    band: str,
    temperature_c: float | Array,
    drop_shapes: str = "thurai",
    frequency_hz: float | None = None,
) -> Moments:
    """Integrate single-drop scattering over the spectra, at one temperature or at one for each."""
    table = _table()
    diameters = table["diameters_mm"]
    by_frequency = table["rain"][DROP_SHAPES.index(drop_shapes), list(table["bands"]).index(band)]
    factor = frequency_hz / FREQUENCY_HZ[band] if frequency_hz else 1.0
    by_temperature = make_interp_spline(table["frequency_factors"], by_frequency, k=2)(factor)
    temperatures = table["temperatures_c"]
    weights = make_interp_spline(temperatures, np.eye(temperatures.size), k=2)(temperature_c)
    fall_speed = np.maximum(9.65 - 10.3 * np.exp(-0.6 * diameters), 0)  # m/s; Atlas et al. (1973), as in rustmatrix
    rain_rate = 3.6e-3 * np.pi / 6 * diameters**3 * fall_speed  # mm³/(m² s) to mm/h
    per_bin = [np.column_stack([drops, rain_rate]) * (diameters[1] - diameters[0]) for drops in by_temperature]

    intercept, mean_diameter, shape = spectrum
    log_norm = np.log(6 / 4**4) + (4 + shape) * np.log(4 + shape) - gammaln(4 + shape) - shape * np.log(mean_diameter)
    terms = np.stack([log_norm, shape, -(4 + shape) / mean_diameter], axis=-1)
    density = np.exp(terms @ np.stack([np.ones_like(diameters), np.log(diameters), diameters]))
    moments = sum(weights[..., index, None] * (density @ drops) for index, drops in enumerate(per_bin))
    return Moments(*(intercept * np.moveaxis(np.asarray(moments), -1, 0)))


def hail_moments(zh: Array, band: str) -> Moments:
    """Tumbling hail of a given reflectivity: it attenuates, but has no Zdr and no Kdp."""
    table = _table()
    attenuation = zh * table["hail_attenuation"][list(table["bands"]).index(band)]
    zero = np.zeros_like(zh)
    return Moments(zh, zh, HAIL_RHOHV * zh, zero, zero, attenuation, attenuation, zero)


def ice_moments(zh: Array, zdr_db: Array, kdp: Array) -> Moments:
    """Dry ice with prescribed moments: no attenuation and no backscatter phase."""
    zv = zh * 10 ** (-zdr_db / 10)
    zero = np.zeros_like(zh)
    return Moments(zh, zv, ICE_RHOHV * np.sqrt(zh * zv), zero, kdp, zero, zero, zero)
