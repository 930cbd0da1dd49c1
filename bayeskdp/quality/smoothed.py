"""Phase that the radar's processor has smoothed already."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.blocks import Mask, wrap

_SAMPLE_RAYS = 24
_FEWEST_GATES = 100
_LAG_GATES, _LAG_KM = 2, 0.2  # the longer: beyond the noise that a receiver shares between gates
_QUIETEST = 0.9  # degrees of noise over that lag; of raw phase, only the best radars' is lower
_FURTHER = 4  # times that lag
_GROWTH = 1.5  # of the phase's bend from the one lag to the other: 1 for noise, about 2 once smoothed
_BULK = 0.9  # share of the bends that count, so that edges and folds do not
_BULK_MEAN = 0.657  # the mean size of those, in standard deviations of a normal variable

RAW_NOISE = 2.0  # degrees; that of a usual radar's unsmoothed phase in rain
WINDOW_KM = 2.0  # a usual processor's


def is_smoothed(sweep: Sweep, used: Mask, period: float) -> bool:
    rays = np.flatnonzero(used.any(axis=1))
    rays = rays[:: max(rays.size // _SAMPLE_RAYS, 1)]
    phase = np.where(used[rays], sweep.phase[rays], np.float32(np.nan))

    def noise(lag: int) -> float:
        bends = np.abs(wrap(phase[:, 2 * lag :] - 2 * phase[:, lag:-lag] + phase[:, : -2 * lag], period))
        bends = np.sort(bends[np.isfinite(bends)])
        if bends.size < _FEWEST_GATES:
            return np.nan
        return float(bends[: int(_BULK * bends.size)].mean()) / (_BULK_MEAN * np.sqrt(6))

    lag = max(_LAG_GATES, round(_LAG_KM / sweep.gate_km))
    return bool((near := noise(lag)) < _QUIETEST and noise(_FURTHER * lag) >= _GROWTH * near)


def lost_noise(shape: tuple[int, ...], gate_km: float) -> Field:
    """Noise like that which smoothing took out: white, less its own running mean.

    Put back, it gives the phase the statistics that every model and fit expects, and costs next to nothing, since it
    cancels over the distances at which a smoothed phase still says anything.
    """
    white = np.float32(RAW_NOISE) * np.random.default_rng(0).standard_normal(shape, np.float32)
    return white - uniform_filter1d(white, max(round(WINDOW_KM / gate_km) | 1, 3), axis=1)
