"""Make the simulator's scattering table with the T-matrix method.

Run ``python -m experiments.scattering_table``; it rewrites ``bayeskdp/simulation/scattering.npz``.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from rustmatrix import Scatterer, orientation, radar, refractive, tmatrix_aux
from scipy.constants import speed_of_light, zero_Celsius

from bayeskdp.physics.scattering import DROP_SHAPES, FREQUENCY_HZ, TABLE_PATH

DIAMETERS_MM = np.arange(0.125, 8.0, 0.25)  # bin centres; larger drops break up
TEMPERATURES_C = np.array([0.0, 10.0, 20.0, 30.0])
FREQUENCY_FACTORS = np.array([0.94, 1.0, 1.06])  # of each band's typical frequency
AXIS_RATIOS = {
    "thurai": tmatrix_aux.dsr_thurai_2007,
    "beard_chuang": tmatrix_aux.dsr_bc,
    "linear": lambda diameter: min(tmatrix_aux.dsr_pb(diameter), 1.0),  # Pruppacher and Beard
    "rounder": lambda diameter: 0.1 + 0.9 * tmatrix_aux.dsr_thurai_2007(diameter),  # chosen: drops that oscillate
}
CANTING_SD_DEG = 7.0  # chosen
HAIL_DIAMETERS_MM = np.arange(5.0, 31.0, 1.0)  # chosen, as are the next two
HAIL_SLOPE_PER_MM = 0.3
HAIL_WATER_FRACTION = 0.1


def water_refractive_index(frequency_hz: float, temperature_c: float) -> complex:
    """Double Debye model of Liebe et al. (1991), with the coefficients of Mätzler's ``epswater.m``."""
    theta = 1 - 300 / (temperature_c + zero_Celsius)
    static = 77.66 - 103.3 * theta
    middle = 0.0671 * static
    optical = 3.52 + 7.52 * theta
    relaxation_hz = 1e9 * (20.2 + 146.4 * theta + 316 * theta**2)
    first = (static - middle) / (1 - 1j * frequency_hz / relaxation_hz)
    second = (middle - optical) / (1 - 1j * frequency_hz / (39.8 * relaxation_hz))
    return complex(np.sqrt(optical + first + second))


def particle_moments(particle: Scatterer) -> list[float]:
    """The fields of ``Moments`` but the rain rate, for one particle in a cubic metre."""
    particle.set_geometry(tmatrix_aux.geom_horiz_back)
    zh, zv = radar.refl(particle, True), radar.refl(particle, False)
    covariance = np.sqrt(zh * zv) * radar.rho_hv(particle) * np.exp(1j * radar.delta_hv(particle))
    particle.set_geometry(tmatrix_aux.geom_horiz_forw)
    forward = [radar.Kdp(particle), radar.Ai(particle, True), radar.Ai(particle, False)]
    return [zh, zv, covariance.real, covariance.imag, *forward]


def rain_table(frequency_hz: float, temperature_c: float, shapes: str) -> NDArray[np.float64]:
    """Moments of canting drops with one law of shape, as (diameters, moments)."""
    rows = []
    for diameter in DIAMETERS_MM:
        drop = Scatterer(
            radius=diameter / 2,
            wavelength=1e3 * speed_of_light / frequency_hz,
            m=water_refractive_index(frequency_hz, temperature_c),
            axis_ratio=1 / AXIS_RATIOS[shapes](diameter),
        )
        drop.or_pdf = orientation.gaussian_pdf(CANTING_SD_DEG)
        drop.orient = orientation.orient_averaged_fixed
        rows.append(particle_moments(drop))
    return np.array(rows)


def hail_attenuation(frequency_hz: float) -> float:
    """Specific attenuation (dB/km) for each mm⁶/m³ of an exponential spectrum of wet ice spheres."""
    wavelength = 1e3 * speed_of_light / frequency_hz
    materials = (water_refractive_index(frequency_hz, 0.0), complex(refractive.mi(wavelength, refractive.ice_density)))
    index = refractive.mg_refractive(materials, (HAIL_WATER_FRACTION, 1 - HAIL_WATER_FRACTION))
    stones = [
        particle_moments(Scatterer(radius=size / 2, wavelength=wavelength, m=index)) for size in HAIL_DIAMETERS_MM
    ]
    zh, *_, ah, _ = np.exp(-HAIL_SLOPE_PER_MM * HAIL_DIAMETERS_MM) @ np.array(stones)
    return float(ah / zh)


def main() -> None:
    axes = (DROP_SHAPES, FREQUENCY_HZ.values(), FREQUENCY_FACTORS, TEMPERATURES_C)
    rain = [rain_table(factor * frequency, warmth, shapes) for shapes, frequency, factor, warmth in product(*axes)]
    np.savez_compressed(
        TABLE_PATH,
        bands=list(FREQUENCY_HZ),
        diameters_mm=DIAMETERS_MM,
        temperatures_c=TEMPERATURES_C,
        frequency_factors=FREQUENCY_FACTORS,
        rain=np.array(rain, dtype=np.float32).reshape(*map(len, axes), DIAMETERS_MM.size, -1),
        hail_attenuation=[hail_attenuation(frequency) for frequency in FREQUENCY_HZ.values()],
    )
    print(f"wrote {TABLE_PATH} ({TABLE_PATH.stat().st_size} bytes)")


if __name__ == "__main__":
    main()
