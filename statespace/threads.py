"""The threads that put the other cores to use: XLA runs a scan on one core, and releases the GIL while it does."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a batch of rays in memory


@functools.cache
def pool() -> ThreadPoolExecutor:
    """One for the process, since JAX sets each new thread up afresh. A task in it must not wait for another."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, _MOST_THREADS), thread_name_prefix="bayeskdp")


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map in threads. The first item runs alone, so that what it compiles is compiled once."""
    first, *rest = items
    return [function(first), *pool().map(function, rest)]
