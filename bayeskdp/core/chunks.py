"""Running an engine over a sweep, a batch of rays at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from statespace.threads import pool

KALMAN_RAYS = 96  # in a batch: enough to fill the vector units, few enough to stay in cache

_SHORTEST = 256  # gates
_STAGGER = 16  # gates; arrays whose sizes are powers of two evict each other from the cache, which costs a sixth
_ALIGNMENT = 64  # bytes; XLA copies any input that starts elsewhere


class Chunk(NamedTuple):
    """Rays that end at about the same gate, and the padded length that covers them."""

    rays: NDArray[np.intp]
    gates: int

    def cut(self, values: Any, width: int, fill: float, length: int | None = None) -> NDArray:
        """These rays of a (rays, gates) array, cut or padded to (width, length); by default to ``gates``."""
        length = length or self.gates
        part = _aligned((width, length), values.dtype)
        part[: self.rays.size, : values.shape[1]] = values[self.rays, :length]
        part[self.rays.size :] = part[:, values.shape[1] :] = fill
        return part


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> NDArray:
    memory = np.empty(shape[0] * shape[1] * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def padded_gates(gates: int) -> int:
    """The next of a few lengths, since each new shape is compiled anew."""
    return max(_SHORTEST, 1 << (max(int(gates) - _STAGGER, 1) - 1).bit_length()) + _STAGGER


def echo_ends(echo: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each ray, the number of gates up to its last echo."""
    return np.where(echo.any(axis=1), echo.shape[1] - echo[:, ::-1].argmax(axis=1), 0)


def chunks(ends: NDArray[np.intp], width: int, shortest: int = _SHORTEST) -> Iterator[Chunk]:
    """Longest first. Rays without echo, and gates beyond a chunk's last echo, are left out."""
    order = np.argsort(-ends, kind="stable")[: np.count_nonzero(ends)]
    for start in range(0, order.size, width):
        index = order[start : start + width]
        yield Chunk(np.sort(index), padded_gates(max(ends[index[0]], shortest)))


def new_lengths_first(todo: Iterable[Chunk]) -> list[Chunk]:
    """One chunk of each length leads, so that their programs compile or load side by side."""
    groups = [list(group) for _, group in itertools.groupby(todo, lambda chunk: chunk.gates)]
    return [group[0] for group in groups] + [chunk for group in groups for chunk in group[1:]]


def for_each(work: Callable[[Chunk], None], todo: list[Chunk], progress: Callable[[float], None] | None) -> None:
    for done, _ in enumerate(pool().map(work, todo), 1):
        if progress:
            progress(done / len(todo))
