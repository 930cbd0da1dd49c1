"""The traced programs of ``bayeskdp estimate``, kept between runs with `jax.export`.

JAX's own cache spares the compiler but not the tracing. Without this store, a repeated command with ``--params`` on one
sweep of 360 x 1,000 gates takes 30% more processor time.
A stored trace is found by a digest of our source files, so it is used only where the code that runs must be that
source: in a new process, with a built-in model, while no file has changed.
"""

import functools
import hashlib
import os
import sys
import threading
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from bayeskdp.core.errors import InputError
from bayeskdp.core.siblings import SIBLINGS
from bayeskdp.io.cache import own_folder

_PACKAGES = ("bayeskdp", *SIBLINGS)
_SOURCES = (".py", ".npz", ".json")  # the code, and the tables that it reads


@contextmanager
def stored_traces(model: str | None) -> Iterator[None]:
    """Enter before anything that computes is imported. ``model`` is the option's text."""
    # All our modules that compute import NumPy. Until it is loaded, no program can have changed a constant of theirs.
    untouched = "numpy" not in sys.modules and ":" not in (model or "")
    cache_is_off = os.environ.get("JAX_COMPILATION_CACHE_DIR") == ""
    if not untouched or cache_is_off or (folder := own_folder("traces")) is None:
        yield
        return
    store = _Store(folder, _source_digest())
    from statespace import programs

    programs.store = store.program
    try:
        yield
    finally:
        programs.store = None


def _source_digest() -> str:
    home = Path(__file__).parents[2]
    files = sorted(path for name in _PACKAGES for path in (home / name).rglob("*") if path.suffix in _SOURCES)
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class _Store:
    def __init__(self, folder: Path, source: str) -> None:
        self._folder, self._source = folder, source
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._programs: dict[str, Callable | None] = {}

    def program(self, function: Callable, static: dict[str, Any], dynamic: dict[str, Any], jit: Callable) -> Any:
        """``function`` as a program that takes the leaves of ``dynamic``, or ``None`` if it cannot be stored."""
        import jax

        leaves, tree = jax.tree.flatten(dynamic)
        try:
            signature = f"{_named((function, *static.values()))} {tree} {[jax.typeof(leaf) for leaf in leaves]}"
        except LookupError:
            return None

        def flat(*leaves: Any) -> Any:
            return function(**static, **jax.tree.unflatten(tree, leaves))

        with self._locks[signature]:  # two threads that meet a new shape together would both trace it
            if signature not in self._programs:
                exported = self._exported(function.__name__.strip("_"), signature, flat, leaves)
                self._programs[signature] = exported and jit(exported.call)
        return self._programs[signature]

    def _exported(self, name: str, signature: str, flat: Callable, leaves: list) -> Any:
        import jax

        from bayeskdp.io.atomic import atomic_path

        if _source_digest() != self._source:
            return None
        _register_rays()
        settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
        versions = [sys.modules[package].__version__ for package in ("jax", "jaxlib", "numpy")]
        facts = f"{self._source} {versions} {jax.default_backend()} {settings} {signature}"
        path = self._folder / f"{name}-{hashlib.sha256(facts.encode()).hexdigest()}-program"
        with suppress(OSError, zlib.error):  # missing or damaged: it is traced anew
            return jax.export.deserialize(bytearray(zlib.decompress(path.read_bytes())))
        try:
            content = jax.export.export(jax.jit(flat))(*leaves).serialize()
        except (ImportError, ValueError):  # JAX cannot export every program; plain `jit` repeats any other error
            return None
        if _source_digest() == self._source:  # tracing may have imported a file
            with suppress(OSError, InputError), atomic_path(path) as temporary:
                temporary.write_bytes(zlib.compress(content, 1))
        # As a later run will read it, so that JAX's cache knows the program then.
        return jax.export.deserialize(content)


def _named(value: Any) -> str:
    """A text that says what a static argument is. Raises LookupError where only its identity would."""
    import statespace

    if isinstance(value, tuple):
        return f"({', '.join(map(_named, value))})"
    if value is None or isinstance(value, str | int | float | statespace.ParticleSettings):
        return repr(value)
    if isinstance(value, FunctionType) and "<" not in value.__qualname__:  # not a lambda or a closure
        return f"{value.__module__}.{value.__qualname__}"
    for name in statespace.__all__:
        if getattr(statespace, name) is value:
            return name
    raise LookupError(value)


@functools.cache
def _register_rays() -> None:
    import jax

    from statespace import Rays

    jax.export.register_namedtuple_serialization(Rays, serialized_name="statespace.Rays")
