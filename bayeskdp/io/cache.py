"""JAX's compilation cache on disk, which spares every run but the first most of its start-up time."""

import functools
import os
import re
import stat
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

MOST_BYTES = 512 * 2**20  # chosen: many times what all models and methods compile to

_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|program)")  # the names that JAX and we give; no other file is touched
_CHECKED = ".bayeskdp-checked"  # entries that have not changed since this file did are known to be whole
_CLOCK_SLACK_S = 2  # the coarsest time stamps of a common file system, FAT's
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@functools.cache
def use_compilation_cache() -> None:
    """Keep JAX's compiled programs on disk, so that only the first session has to compile them.

    Call it once, before `estimate` or `fit`. It changes JAX's settings for the whole process. The folder is that of
    the command line: ``bayeskdp/jax`` in the user's cache folder. Where it cannot be written to, there is no cache
    and no error. If JAX has been given a folder, that one is used, and nothing in it is ever deleted.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and not jax.config.values["jax_compilation_cache_dir"]:
        if (folder := own_folder("jax")) is None:
            return
        remove_damaged(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        compilation_cache.reset_cache()  # or JAX would remember that its first program had no cache
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def own_folder(name: str) -> Path | None:
    """A trimmed folder in our part of the user's cache. ``None`` if others can write to it: JAX runs what is there."""
    from platformdirs import user_cache_path

    try:
        folder = user_cache_path("bayeskdp", appauthor=False) / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the second for an account without a home
        return None
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return None
    trim(folder, MOST_BYTES)
    return folder


def _entries(folder: Path, pattern: str) -> list[Path]:
    return [path for path in folder.glob(pattern) if _ENTRY.fullmatch(path.name)]


def remove_damaged(folder: Path) -> None:
    """Delete entries that a full disk or a killed process has cut short. JAX would never write them anew."""
    with suppress(OSError):
        started, stamp = time.time(), folder / _CHECKED
        checked = stamp.stat().st_mtime - _CLOCK_SLACK_S if stamp.exists() else 0
        for path in _entries(folder, "*-cache"):
            with suppress(FileNotFoundError):  # another process may be at work too
                status = path.stat()
                if max(status.st_mtime, status.st_ctime) >= checked and not _is_whole(path.read_bytes()):
                    path.unlink()
        stamp.touch()
        os.utime(stamp, (started, started))


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where it can, and else with zlib. Both tell a cut stream."""
    decompress: Callable[[bytes], object] | None = zlib.decompress
    if entry.startswith(_ZSTD_MAGIC):
        decompress = None
        for module in ("zstandard", "compression.zstd"):
            with suppress(ImportError):
                decompress = import_module(module).decompress
    try:
        return decompress is None or bool(decompress(entry))
    except Exception:  # each library has its own
        return False


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the entries used longest ago until the rest fit.

    JAX's own limit takes a file lock at every read, and goes through the whole folder at every write.
    """
    entries = []
    for path in _entries(folder, "*"):
        with suppress(OSError):  # another process may be trimming too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            with suppress(OSError):
                path.unlink()
