"""Which rays of a sweep lie side by side in space."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

_ADJACENT = 3.5  # degrees; rays further apart than this say little about each other
_FEWEST_TO_CLOSE = 3  # rays; with no more, the two sides of a ray would overlap


class Neighbours(NamedTuple):
    """``links[i]`` is true where ray i touches the next in the array; after the last comes the first."""

    links: NDArray[np.bool_]
    spacing: float  # degrees, the usual step

    @classmethod
    def of(cls, rays: int, *angles: NDArray | None) -> "Neighbours":
        """From azimuth and elevation in degrees. Rays without angles are taken to be an open row."""
        steps = np.zeros(rays)
        for angle in angles:
            if angle is not None:
                steps = np.fmax(steps, np.abs((np.roll(angle, -1) - angle + 180) % 360 - 180))
        links = steps < _ADJACENT
        # The ends of a very narrow sector lie near each other too, but nearer still to the rays between them.
        links[-1] &= rays > _FEWEST_TO_CLOSE and 0 < steps[-1] < steps[:-1].sum() / 2
        return cls(links, float(np.median(steps)))

    def within(self, most: int) -> NDArray[np.intp]:
        """(rays, 2 * most + 1): the rays from ``most`` before each ray to ``most`` after it, and -1 beyond a break."""
        return _within(self.links.tobytes(), most)

    def weighted_sum(self, values: NDArray, weights: tuple[float, ...]) -> NDArray:
        """Sum over each ray and its neighbours, with symmetric weights. It wraps round a full circle only."""
        return _summing(self.links.tobytes(), weights) @ values


@functools.lru_cache(maxsize=64)
def _within(links: bytes, most: int) -> NDArray[np.intp]:
    rays = (np.arange(len(links))[:, None] + np.arange(-most, most + 1)) % len(links)
    breaks = ~np.frombuffer(links, bool)[rays]
    passed = np.cumsum(breaks, axis=1) - breaks
    return np.where(passed == passed[:, most, None], rays, -1)


@functools.lru_cache(maxsize=64)
def _summing(links: bytes, weights: tuple[float, ...]) -> csr_array:
    """`Neighbours.weighted_sum` as a sparse matrix."""
    others = _within(links, len(weights) // 2)
    shares = np.broadcast_to(np.array(weights, np.float32), others.shape)
    taken = (others >= 0) & (shares != 0)
    return csr_array((shares[taken], others[taken], np.r_[0, np.cumsum(taken.sum(axis=1))]), (len(links),) * 2)
