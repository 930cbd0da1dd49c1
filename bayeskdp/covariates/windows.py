"""Weighted sums over neighbouring blocks. On arrays this small they are several times faster than SciPy's."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import correlate1d

from bayeskdp.core.sweep import Field

_LONGEST_PRODUCT = 160  # blocks; a matrix product costs their square
_FEW_WEIGHTS = 7  # up to here, shifting and adding beats the product
_RAYS_AT_ONCE = 8  # keeps each product below the size at which BLAS wakes its threads, which then spin


@functools.cache
def gaussian(width: float) -> tuple[float, ...]:
    """Weights that sum to one, out to 2.5 standard deviations."""
    reach = int(2.5 * width + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(width, 1e-9)) ** 2)
    return tuple(weights / weights.sum())


@functools.lru_cache(maxsize=16)
def _banded(weights: tuple[float, ...], size: int) -> Field:
    row = np.pad(np.array(weights, np.float32), size - 1)
    return np.ascontiguousarray(sliding_window_view(row, size)[len(weights) // 2 :][:size][::-1])


def along_rays(values: Field, weights: tuple[float, ...]) -> Field:
    """Correlate each ray of (rays, blocks) with symmetric weights, taking zero beyond its ends."""
    if len(weights) == 1:
        return values * np.float32(weights[0])
    rays, size = values.shape
    if len(weights) <= _FEW_WEIGHTS:
        # With zeros between them, the rays can lie end to end and be shifted as one.
        spaced = np.zeros((rays, size + len(weights) // 2), np.float32)
        spaced[:, :size] = values
        return _shift_and_add(spaced.ravel(), weights).reshape(rays, -1)[:, :size].copy()
    if size > _LONGEST_PRODUCT:
        return correlate1d(values, weights, axis=1, mode="constant")
    padded = np.zeros((-(-rays // _RAYS_AT_ONCE) * _RAYS_AT_ONCE, size), np.float32)
    padded[:rays] = values
    return (padded.reshape(-1, _RAYS_AT_ONCE, size) @ _banded(weights, size)).reshape(-1, size)[:rays]


def _shift_and_add(values: Field, weights: tuple[float, ...]) -> Field:
    middle = len(weights) // 2
    total = values * np.float32(weights[middle])
    for shift, weight in enumerate(weights[middle + 1 :], 1):
        weighted = values * np.float32(weight)
        total[shift:] += weighted[:-shift]
        total[:-shift] += weighted[shift:]
    return total
