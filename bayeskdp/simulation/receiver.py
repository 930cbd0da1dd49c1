"""What a radar that transmits both polarisations at once measures, pulse by pulse."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from bayeskdp.physics.scattering import Array
from bayeskdp.simulation.settings import SceneSettings

SYSTEM_RHOHV = 0.994  # chosen: the most that the antenna lets through
POWER_FLOOR = 0.05  # chosen: share of the noise power reported where subtracting the noise leaves less


class Echo(NamedTuple):
    """Copolar covariance matrix at the receiver, (rays, gates), in units of the noise power."""

    power_h: Array
    power_v: Array
    covariance: NDArray[np.complex128]


def _unit_voltages(rng: np.random.Generator, shape: tuple[int, ...], smoothing_gates: float) -> NDArray[np.complex64]:
    """Circular Gaussian voltages of unit power for both channels, as (2, rays, gates)."""
    parts = rng.standard_normal((2, *shape, 2), dtype=np.float32)
    if smoothing_gates > 0:
        reach = np.ceil(3 * smoothing_gates)
        response = np.exp(-0.5 * (np.arange(-reach, reach + 1) / smoothing_gates) ** 2)
        parts = ndimage.convolve1d(parts, response / np.linalg.norm(response), axis=-2, mode="wrap")
    return parts.view(np.complex64)[..., 0] * np.float32(np.sqrt(0.5))


def sample_pulses(rng: np.random.Generator, echo: Echo, settings: SceneSettings) -> Echo:
    """The covariance matrix of signal plus noise, as estimated from one dwell."""
    shape = echo.power_h.shape
    # Cholesky factor of the signal's covariance matrix
    gain_h = np.sqrt(echo.power_h).astype(np.float32)
    shared_v = (SYSTEM_RHOHV * echo.covariance / np.maximum(gain_h, 1e-12)).astype(np.complex64)
    own_v = np.sqrt(np.maximum(echo.power_v - np.abs(shared_v) ** 2, 0)).astype(np.float32)

    memory = settings.pulse_correlation
    power_h, power_v, covariance = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.complex128)
    speckle = _unit_voltages(rng, shape, settings.range_smoothing_gates)
    for _ in range(settings.pulses):
        speckle = memory * speckle + (1 - memory**2) ** 0.5 * _unit_voltages(rng, shape, settings.range_smoothing_gates)
        noise = _unit_voltages(rng, shape, settings.range_smoothing_gates)
        horizontal = gain_h * speckle[0] + noise[0]
        vertical = shared_v * speckle[0] + own_v * speckle[1] + noise[1]
        power_h += np.abs(horizontal) ** 2
        power_v += np.abs(vertical) ** 2
        covariance += horizontal.conj() * vertical
    return Echo(power_h / settings.pulses, power_v / settings.pulses, covariance / settings.pulses)


def measured_moments(dwell: Echo, noise_dbz: Array, settings: SceneSettings) -> dict[str, Array]:
    """Moments as a signal processor reports them: no gate is masked, and RHOHV is not corrected for noise."""
    signal_h = np.maximum(dwell.power_h - 1, POWER_FLOOR)
    signal_v = np.maximum(dwell.power_v - 1, POWER_FLOOR)
    return {
        "PHIDP": (np.angle(dwell.covariance, deg=True) + settings.offset) % settings.period,
        "DBZH": 10 * np.log10(signal_h) + noise_dbz + settings.z_bias_db,
        "ZDR": 10 * np.log10(signal_h / signal_v) + settings.zdr_bias_db,
        "RHOHV": np.abs(dwell.covariance) / np.sqrt(dwell.power_h * dwell.power_v),
    }


def ground_clutter(rng: np.random.Generator, range_km: Array, noise_dbz: Array, settings: SceneSettings) -> Echo:
    """Strong, poorly correlated echoes of random phase in scattered gates near the radar. The numbers are chosen."""
    shape = (settings.rays, settings.gates)
    present = rng.random(shape) < settings.clutter_fraction * np.exp(-range_km / 8)
    power_h = present * 10 ** ((rng.normal(42, 8, shape) - noise_dbz) / 10)
    power_v = power_h * 10 ** (rng.normal(0, 4, shape) / 10)
    correlation = rng.uniform(0.4, 0.95, shape) * np.exp(2j * np.pi * rng.random(shape))
    return Echo(power_h, power_v, correlation * np.sqrt(power_h * power_v))
