"""The window filters that the Bayesian estimate is compared with. They give no uncertainty."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from bayeskdp.core.errors import InputError
from bayeskdp.core.sweep import Field

Array = NDArray[np.float64]

# The low-pass filter of CSU RadarTools (csu_kdp.get_fir): 20th order over 3 km, scaled to other orders.
FIR_ORDER = 20
FIR_CUTOFF = 0.08  # fraction of the Nyquist frequency at that order
FIR_WINDOW_SD = 28.0  # gates at that order
LEAST_THRESHOLD = 3.0  # degrees; chosen, near radarx's 4 at S band
LEAST_WINDOW_SHARE = 0.25  # chosen: a slope needs this share of its window's gates, and never fewer than two


def moving_average(phase: Field, gate_km: float, window_km: float = 2.0) -> tuple[Field, Field]:
    """Average the usable gates in a centred window, and take Kdp from the slope of the result.

    Parameters
    ----------
    phase : ndarray, shape (rays, gates)
        Degrees, unfolded and without the system offset. NaN at unusable gates.
    gate_km : float
        Gate spacing in km.
    window_km : float
        Length of the average and of the least-squares slope, rounded to an odd count of at least 3 gates.

    Returns
    -------
    phidp, kdp : ndarray, shape (rays, gates)
        Degrees and degrees/km. NaN at unusable gates; Kdp also where the window is nearly empty.
    """
    half_window = _half_window(window_km, gate_km)
    phidp = _smooth(phase.astype(np.float64), np.ones(2 * half_window + 1))
    return phidp.astype(np.float32), _half_slope(phidp, gate_km, half_window)


def iterative_filter(
    phase: Field, gate_km: float, window_km: float = 3.0, threshold: float | None = None, iterations: int = 10
) -> tuple[Field, Field]:
    """Filter repeatedly, replacing the gates that stray from the filtered phase (Hubbert and Bringi 1995).

    The repeats wear down backscatter bumps and spikes, which one pass would only spread out.

    Parameters
    ----------
    phase : ndarray, shape (rays, gates)
        Degrees, unfolded and without the system offset. NaN at unusable gates.
    gate_km : float
        Gate spacing in km.
    window_km : float
        Length of the low-pass filter. Kdp is the least-squares slope over half of it.
    threshold : float, optional
        Degrees by which a gate must depart from the filtered phase to be replaced by it. By default twice each
        ray's noise, and at least 3: a lower one wears away real rises.
    iterations : int
        Rounds of replacing and filtering again. With 0 the phase is filtered once.

    Returns
    -------
    phidp, kdp : ndarray, shape (rays, gates)
        Degrees and degrees/km. NaN at unusable gates; Kdp also where the window is nearly empty.

    References
    ----------
    Hubbert and Bringi (1995), J. Atmos. Oceanic Technol. 12, 643-648, as ``radarx.retrieve.kdp`` describes it.
    The threshold and the count of rounds are this package's choices.
    """
    order = 2 * _half_window(window_km, gate_km)
    scale = order / FIR_ORDER
    taps = signal.firwin(order + 1, FIR_CUTOFF / scale, window=("gaussian", FIR_WINDOW_SD * scale))
    measured = np.where(np.isfinite(phase), phase, np.nan).astype(np.float64)
    phidp = _smooth(measured, taps)
    limit = threshold or np.maximum(2 * _noise(measured - phidp), LEAST_THRESHOLD)
    for _ in range(iterations):
        phidp = _smooth(np.where(np.abs(measured - phidp) > limit, phidp, measured), taps)
    return phidp.astype(np.float32), _half_slope(phidp, gate_km, _half_window(window_km / 2, gate_km))


def _noise(residual: Array) -> Array:
    """Each ray's standard deviation, (rays, 1), from the mean absolute residual."""
    count = np.maximum(np.isfinite(residual).sum(axis=-1, keepdims=True), 1)
    return np.sqrt(np.pi / 2) * np.nansum(np.abs(residual), axis=-1, keepdims=True) / count


def _half_window(window_km: float, gate_km: float) -> int:
    if not (0 < window_km < np.inf and 0 < gate_km < np.inf):
        raise InputError(f"window_km and gate_km must be positive, not {window_km} and {gate_km}")
    return max(1, round(window_km / gate_km / 2))


def _window_sum(values: np.ndarray, weights: Array) -> Array:
    return ndimage.correlate1d(values, weights, axis=-1, output=np.float64, mode="constant")


def _smooth(phase: Array, taps: Array) -> Array:
    """Weighted mean of the finite gates around each finite gate. The taps must be positive."""
    usable = np.isfinite(phase)
    total = _window_sum(np.where(usable, phase, 0), taps)
    return np.divide(total, _window_sum(usable, taps), out=np.full(phase.shape, np.nan), where=usable)


def _half_slope(phidp: Array, gate_km: float, half_window: int) -> Field:
    """Half the least-squares slope through the finite gates around each finite gate, in degrees/km."""
    usable = np.isfinite(phidp)
    distance = np.arange(-half_window, half_window + 1) * gate_km
    count, sum_x, sum_xx = (_window_sum(usable, distance**power) for power in range(3))
    sum_y, sum_xy = (_window_sum(np.where(usable, phidp, 0), distance**power) for power in range(2))
    enough = usable & (count >= max(2, LEAST_WINDOW_SHARE * distance.size))
    slope = np.full(phidp.shape, np.nan)
    np.divide(count * sum_xy - sum_x * sum_y, count * sum_xx - sum_x**2, out=slope, where=enough)
    return (slope / 2).astype(np.float32)
