"""Weighted sums along the rays. On arrays of blocks, a matrix product is several times faster than SciPy's filters."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayeskdp.core.sweep import Field

_TILE = 32  # blocks that one product gives; it then stays below the size at which BLAS wakes its threads


@functools.cache
def gaussian(width: float) -> tuple[float, ...]:
    """Weights that sum to one, out to 2.5 standard deviations."""
    reach = int(2.5 * width + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(width, 1e-9)) ** 2)
    return tuple(weights / weights.sum())


@functools.lru_cache(maxsize=64)
def _banded(weights: tuple[float, ...]) -> Field:
    """Column j holds the weights from row j on."""
    row = np.pad(np.array(weights, np.float32), _TILE - 1)
    return np.ascontiguousarray(sliding_window_view(row, _TILE)[:, ::-1])


def along_rays(values: Field, weights: tuple[float, ...]) -> Field:
    """Correlate each ray of (rays, blocks) with an odd number of weights, taking zero beyond its ends."""
    size, reach, matrix = values.shape[1], len(weights) // 2, _banded(weights)
    result = np.empty(values.shape, np.float32)
    for start in range(0, size, _TILE):
        first, last, end = max(start - reach, 0), min(start + _TILE + reach, size), min(start + _TILE, size)
        rows = slice(first - start + reach, last - start + reach)
        np.matmul(values[:, first:last], matrix[rows, : end - start], out=result[:, start:end])
    return result
