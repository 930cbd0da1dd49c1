"""The threads that put the other cores to use: XLA runs a scan on one core, and releases the GIL while it does."""

import functools
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a batch of rays in memory


class _DevicePool(ThreadPoolExecutor):
    """Runs each task on the device of its caller, since `jax.default_device` holds for one thread only."""

    def submit(self, function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        device = jax.default_device.value

        def task() -> Result:
            with jax.default_device(device):
                return function(*args, **kwargs)

        return super().submit(task)


def pool() -> ThreadPoolExecutor:
    """One for the process, since JAX sets each new thread up afresh. A task in it must not wait for another."""
    refuse_fork()
    return _pool()


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    return list(pool().map(function, items))


def refuse_fork() -> None:
    """Call before any use of JAX. A forked child has none of its parent's threads, and would wait for them for ever."""
    if _first_user() != os.getpid():
        raise RuntimeError(
            "this process was forked after its parent had used JAX, which cannot run in it. Start workers with spawn, "
            'as in multiprocessing.get_context("spawn").Pool()'
        )


def usable_cores(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Those that the process may run on, or fewer under the CPU quota of its container or of a group above it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    own = {Path()}
    with suppress(OSError):
        own.update(Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.read_text().splitlines())
    for group in {parent for path in own for parent in (path, *path.parents)}:
        # Version 2 of Linux's control groups, then version 1. Without a quota they hold "max" and -1.
        old = cgroups / "cpu" / group
        for files in ([cgroups / group / "cpu.max"], [old / "cpu.cfs_quota_us", old / "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for file in files for word in file.read_text().split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return _DevicePool(min(usable_cores(), _MOST_THREADS), thread_name_prefix="bayeskdp")


@functools.cache
def _first_user() -> int:
    """A forked child inherits the cached value."""
    return os.getpid()
