"""Which rays of a sweep lie side by side in space."""

import functools
from collections.abc import Iterator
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

    def _reaches(self, most: int) -> Iterator[tuple[int, NDArray[np.bool_]]]:
        """Each distance in rays, and the rays from which an unbroken row leads that far onward."""
        unbroken = self.links
        for distance in range(1, most + 1):
            yield distance, unbroken
            unbroken = unbroken & np.roll(self.links, -distance)

    def beside(self, values: NDArray, most: int, fill: float) -> Iterator[NDArray]:
        """The values of the rays from 1 to ``most`` away on either side, with ``fill`` where there is no such ray."""
        for distance, unbroken in self._reaches(most):
            for shift, present in ((-distance, unbroken), (distance, np.roll(unbroken, distance))):
                moved = np.roll(values, shift, axis=0)
                moved[~present] = fill
                yield moved

    def weighted_sum(self, values: NDArray, weights: tuple[float, ...]) -> NDArray:
        """Sum over each ray and its neighbours, with symmetric weights. It wraps round a full circle only."""
        return _summing(self.links.tobytes(), weights) @ values


@functools.lru_cache(maxsize=64)
def _summing(links: bytes, weights: tuple[float, ...]) -> csr_array:
    """`Neighbours.weighted_sum` as a sparse matrix."""
    rays, middle = np.arange(len(links)), len(weights) // 2
    others = np.array([rays, *Neighbours(np.frombuffer(links, bool), 0.0).beside(rays, middle, -1)]).T
    shares = np.broadcast_to(np.repeat(np.array(weights[middle:], np.float32), 2)[1:], others.shape)
    taken = (others >= 0) & (shares != 0)
    return csr_array((shares[taken], others[taken], np.r_[0, np.cumsum(taken.sum(axis=1))]), (rays.size,) * 2)
