"""How wrong smoothed Z still is, from its own gate-to-gate roughness. The phase, an integral, cannot show it."""

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.chunks import REACH
from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.quality.blocks import Mask

_SAMPLE_RAYS = 24
_FEWEST_GATES = 50
_USUAL_ERROR = 0.16  # of smoothed ln Z: what 1 dB of noise leaves
# These three were chosen on simulated scenes, for intervals that hold in heavy rain.
_LEAST_PER_RESIDUAL = 0.63  # error over what smoothing took out; a wide window leaves less noise, but loses real detail
_PER_WHITE = 0.72  # of that ratio for white noise; at long gates much of the residual is weather that the window keeps
_GROWTH = (1.25, 1.5)  # roughness at two gates over that at one: the usual, and the most by which the error may grow


def error_after_smoothing(dbz: Field, valid: Mask, gates: float) -> float:
    """Of ln Z in the stronger half of the echo, after a Gaussian window with a standard deviation of ``gates``."""
    stride, length = max(len(dbz) // _SAMPLE_RAYS, 1), max(dbz.shape[1] - 2 * REACH, 0)
    lags = range(-REACH, REACH + 1)

    def at(field: NDArray, lag: int) -> NDArray:
        return field[::stride, REACH + lag : REACH + lag + length]

    chosen = np.logical_and.reduce([at(valid, lag) for lag in lags])
    if np.count_nonzero(chosen) < _FEWEST_GATES:
        return _USUAL_ERROR
    chosen &= at(dbz, 0) >= np.median(at(dbz, 0)[chosen])
    around = np.array([at(dbz, lag)[chosen] for lag in lags]) * NEPERS_PER_DB

    def residual(prediction: NDArray) -> float:
        return float(np.sqrt(np.pi / 2) * np.abs(around[REACH] - prediction).mean())

    taps = np.exp(-0.5 * (np.array(lags, np.float32) / gates) ** 2)
    taps /= taps.sum()
    white = float(np.sqrt(taps @ taps / (1 - 2 * taps.max() + taps @ taps + 1e-3)))
    error = residual(taps @ around) * max(_LEAST_PER_RESIDUAL, _PER_WHITE * white)
    # Noise that neighbouring gates share survives smoothing, and shows as more roughness at two gates than at one.
    near, far = (residual((around[REACH - lag] + around[REACH + lag]) / 2) for lag in (1, 2))
    usual, most = _GROWTH
    return max(error * min(max(far / (usual * near + 1e-9), 1), most), _USUAL_ERROR / 2)
