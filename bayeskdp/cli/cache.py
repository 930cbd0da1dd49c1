"""JAX's compilation cache on disk, which spares every run but the first most of its start-up time."""

import functools
import os
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 512 * 2**20  # chosen: many times what all models and methods compile to


@functools.cache
def use_compilation_cache() -> None:
    """Turn the cache on for this process. Where its folder cannot be written to, go without."""
    import jax
    from platformdirs import user_cache_path

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = user_cache_path("bayeskdp", appauthor=False) / "jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since JAX runs what it finds there
            trim(folder, MOST_BYTES)
        except (OSError, RuntimeError):  # the second for an account without a home
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the files used longest ago until the rest fit.

    JAX's own limit takes a file lock at every read, and goes through the whole folder at every write.
    """
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be trimming too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            with suppress(OSError):
                path.unlink()
