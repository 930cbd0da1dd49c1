"""Put fields into HDF5 datasets chunk by chunk, which netCDF and ODIM share.

HDF5 itself would deflate every chunk alike, on one core. Here an empty chunk is not written, a full one is only
framed, and the rest are deflated in threads. Any reader sees an ordinary dataset with the deflate filter.
"""

import math
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

_CHUNK = (180, 256)  # rays and gates at most: small enough to miss the echo often, large enough to cost few calls
_DEFLATE_ABOVE = 0.6  # share of the gates that repeat their neighbour; below it deflate takes long and gains little
_PACKED_LEVEL = 5  # of zlib's 9; higher levels take twice as long to save a few percent
_MOST_THREADS = 4  # each holds a field in memory

Chunks = list[tuple[tuple[int, ...], bytes]]  # the offset of each in its dataset, and its bytes


class Block(NamedTuple):
    """The (rays, gates) values of a dataset, or of one ``scan`` if it holds several."""

    dataset: h5py.Dataset
    values: Callable[[], NDArray]  # called in a thread
    scan: tuple[int, ...] = ()
    order: NDArray[np.intp] | None = None  # of the rays in the dataset; by default as given


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Equal parts, since a chunk at the edge is stored whole."""
    parts = [math.ceil(size / math.ceil(size / most)) for size, most in zip(shape[-2:], _CHUNK, strict=True)]
    return (*[1] * (len(shape) - 2), *parts)


def write_blocks(blocks: Iterable[Block], packed: bool) -> None:
    """Each dataset must have chunks and the deflate filter, and may have the shuffle filter."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    pending: deque[tuple[Block, Future[Chunks]]] = deque()

    def write_oldest() -> None:
        block, chunks = pending.popleft()
        for offset, content in chunks.result():
            block.dataset.id.write_direct_chunk((*block.scan, *offset), content)

    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            dataset = block.dataset
            fill = np.array(dataset.fillvalue, dataset.dtype)
            pending.append((block, pool.submit(_encode, block, dataset.chunks, fill, dataset.shuffle, packed)))
            if len(pending) > threads:
                write_oldest()
        while pending:
            write_oldest()


def _encode(block: Block, shape: tuple[int, ...], fill: NDArray, shuffle: bool, packed: bool) -> Chunks:
    bits = f"u{fill.itemsize}"  # as bits, NaN equals NaN
    values, fill = np.asarray(block.values(), fill.dtype).view(bits), fill.view(bits)
    order = np.arange(len(values)) if block.order is None else block.order
    rays, gates = shape[-2:]
    chunks: Chunks = []
    for ray in range(0, values.shape[0], rays):
        for gate in range(0, values.shape[1], gates):
            chunk = values[order[ray : ray + rays], gate : gate + gates]
            if (chunk == fill).all():
                continue
            if chunk.shape != (rays, gates):
                chunk = np.pad(chunk, [(0, rays - chunk.shape[0]), (0, gates - chunk.shape[1])], mode="edge")
            flat = chunk.ravel()
            level = (
                _PACKED_LEVEL if packed else int(np.count_nonzero(flat[1:] == flat[:-1]) > _DEFLATE_ABOVE * flat.size)
            )
            content = flat.view(np.uint8).reshape(-1, fill.itemsize).T.tobytes() if shuffle else flat.data
            chunks.append(((ray, gate), zlib.compress(content, level)))
    return chunks
