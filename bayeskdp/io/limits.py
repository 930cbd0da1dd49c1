"""How large an input may be. Each check runs before the memory is asked for."""

import math
from collections.abc import Iterable

from bayeskdp.core.errors import InputError

# A super-resolution NEXRAD volume, the largest in routine use, has about 1.3 million gates in a sweep,
# 100 million values in all, and unpacks to 100 MB.
MAX_ARRAY_VALUES = 100_000_000
MAX_VALUES = 1_000_000_000
MAX_SCANS = 1_000_000  # in a stack: ten years of scans every five minutes
MAX_FILE_BYTES = 4 * 2**30
MAX_UNPACKED_BYTES = 2**30
MAX_BLOCK_BYTES = 64 * 2**20  # one compressed block of a NEXRAD or Rainbow file; real ones unpack to about 1 MB


def check_shapes(shapes: Iterable[tuple[int, ...]]) -> None:
    total = 0
    for shape in shapes:
        size = math.prod(map(int, shape))
        if size > MAX_ARRAY_VALUES:
            raise InputError(f"too large: an array of shape {shape} is over the limit of {MAX_ARRAY_VALUES:,} values")
        total += size
    if total > MAX_VALUES:
        raise InputError(f"too large: {total:,} values are over the limit of {MAX_VALUES:,}")


def check_scan_shapes(shapes: Iterable[tuple[int, ...]]) -> None:
    """For a file that may hold a stack of scans, of which only one is in memory at a time."""
    check_shapes(shape[1:] if len(shape) == 3 and shape[0] <= MAX_SCANS else shape for shape in shapes)


def check_bytes(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"too large: {what} is over the limit of {limit / 2**20:,.0f} MiB")
