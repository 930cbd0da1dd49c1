"""Running an engine over a sweep, a batch of rays at a time.

A batch is an array of lanes, each of a fixed number of gates, since every new shape is compiled anew. A lane holds one
ray, or several short ones end to end.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from statespace.threads import pool

KALMAN_RAYS = 96  # in a batch with one ray in each lane: enough to fill the vector units, few enough to stay in cache
LANES, LANE_GATES = 48, 1024  # of a packed batch; one program then serves nearly every radar
REACH = 4  # gates on either side that a covariate may read
_SHORTEST = 256  # gates
_STAGGER = 16  # gates; arrays whose sizes are powers of two evict each other from the cache, which costs a sixth
_ALIGNMENT = 64  # bytes; XLA copies any input that starts elsewhere


class Slot(NamedTuple):
    """The first ``gates`` gates of a ray, and where they lie in a batch."""

    ray: int
    lane: int
    start: int
    gates: int


class Chunk(NamedTuple):
    """The rays of one batch, and the length of its lanes. Without ``packed``, each ray has a lane of its own."""

    rays: NDArray[np.intp]
    gates: int
    packed: tuple[Slot, ...] = ()

    def _slots(self, gates: int) -> Iterator[Slot]:
        own = (Slot(ray, lane, 0, self.gates) for lane, ray in enumerate(self.rays.tolist()))
        return (Slot(ray, lane, start, min(count, gates)) for ray, lane, start, count in self.packed or own)

    def cut(self, values: NDArray, width: int, fill: Any) -> NDArray:
        """From a sweep's (rays, gates) to the batch's (width, gates)."""
        part = _filled((width, self.gates), fill, values.dtype)
        for ray, lane, start, count in self._slots(values.shape[1]):
            part[lane, start : start + count] = values[ray, :count]
        return part

    def cut_blocks(self, values: NDArray, width: int, size: int, length: int) -> NDArray:
        """From (fields, rays, blocks) of ``size`` gates to (fields, width, length). A ray's end blocks are repeated."""
        part = _filled((len(values), width, length), 0, values.dtype)
        for ray, lane, start, count in self._slots(values.shape[2] * size):
            first, blocks = start // size, math.ceil(count / size)
            part[:, lane, max(first - 1, 0)] = values[:, ray, 0]
            part[:, lane, first : first + blocks] = values[:, ray, :blocks]
            part[:, lane, first + blocks] = values[:, ray, blocks - 1]
        return part

    def paste(self, part: NDArray, whole: NDArray) -> None:
        """From the batch's (..., width, gates) back into a sweep's (..., rays, gates)."""
        for ray, lane, start, count in self._slots(whole.shape[-1]):
            whole[..., ray, :count] = part[..., lane, start : start + count]

    def first_gates(self, width: int) -> NDArray[np.bool_]:
        """(gates, width): true where a ray begins."""
        first = np.zeros((self.gates, width), bool)
        for _, lane, start, _ in self._slots(self.gates):
            first[start, lane] = True
        return first


def _filled(shape: tuple[int, ...], fill: Any, dtype: np.dtype) -> NDArray:
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    array: NDArray = np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    array.fill(fill)
    return array


def padded_gates(gates: int) -> int:
    """The next of a few lengths."""
    return max(_SHORTEST, 1 << (max(int(gates) - _STAGGER, 1) - 1).bit_length()) + _STAGGER


def echo_ends(echo: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each ray, the number of gates up to its last echo."""
    return np.where(echo.any(axis=1), echo.shape[1] - echo[:, ::-1].argmax(axis=1), 0)


def _longest_first(ends: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.argsort(-ends, kind="stable")[: np.count_nonzero(ends)]


def chunks(ends: NDArray[np.intp], width: int, shortest: int = _SHORTEST) -> Iterator[Chunk]:
    """Batches with one ray in each lane. Rays without echo, and gates beyond a batch's last echo, are left out."""
    order = _longest_first(ends)
    for start in range(0, order.size, width):
        index = order[start : start + width]
        yield Chunk(np.sort(index), padded_gates(max(ends[index[0]], shortest)))


def packed_chunks(ends: NDArray[np.intp], block: int) -> Iterator[Chunk]:
    """Batches of `LANES` lanes, each with the longest ray that is left and then as many of the shortest as fit.

    Rays start on a multiple of ``block`` gates, and lie so far apart that no covariate of one reads another.
    """
    margin = math.ceil(REACH / block) * block
    taken = (np.ceil(ends / block).astype(int) * block + margin).tolist()
    waiting = deque(_longest_first(ends).tolist())
    while waiting:
        gates, slots = padded_gates(max(taken[waiting[0]], LANE_GATES)), []
        for lane in range(LANES):
            start = 0
            while waiting and (not start or start + taken[waiting[-1]] <= gates):
                ray = waiting.pop() if start else waiting.popleft()
                slots.append(Slot(ray, lane, start, taken[ray]))
                start += taken[ray] + margin
        yield Chunk(np.array([slot.ray for slot in slots]), gates, tuple(slots))


def for_each(work: Callable[[Chunk], None], todo: list[Chunk], progress: Callable[[float], None] | None) -> None:
    for done, _ in enumerate(pool().map(work, todo), 1):
        if progress:
            progress(done / len(todo))
