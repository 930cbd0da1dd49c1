"""Compiled programs, each made once: in a process, and where JAX has a cache folder, across processes too.

JAX's own cache spares the compiler but not the tracing, which takes seconds for a smoother. So a program whose static
arguments all come from our own source is stored whole, under a digest of that source and of the machine.
"""

import ctypes
import functools
import hashlib
import inspect
import io
import os
import pickle
import platform
import sys
import threading
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
from jax.experimental import serialize_executable

# Keeps a program on one core. We run several programs at once in threads, so the other cores are already busy.
ONE_CORE: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# A third less time to compile a filter, which then runs about as fast.
QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}
# For programs that do so little that only the time to compile them counts.
UNOPTIMISED: dict[str, Any] = QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0}

_MOST_PROGRAMS = 64  # of one function, in memory; a researcher who edits a model makes a new one each time
_LIBRARIES = ("builtins", "functools", "jax", "jaxlib", "numpy", "numpyro")  # known by their versions
_JAX_SETTINGS = (  # that change what a trace gives
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
)

Function = Callable[..., Any]


def supported(options: dict[str, Any]) -> dict[str, Any] | None:
    """Those of the compiler options that this XLA has, or ``None``: they are not a stable interface."""
    if _compiles(tuple(options.items())):
        return options
    return dict(option for option in options.items() if _compiles((option,))) or None


@functools.cache
def _compiles(options: tuple) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit_with(options: dict[str, Any], *static_argnames: str) -> Callable[[Function], Function]:
    """`jax.jit` with the `supported` compiler options, for positional arguments. It starts JAX on the first call."""
    return lambda function: functools.wraps(function)(_Jitted(function, options, static_argnames))


class _Jitted:
    def __init__(self, function: Function, options: dict[str, Any], static_argnames: tuple[str, ...]) -> None:
        self._function, self._options = function, options
        self._static = [i for i, name in enumerate(inspect.signature(function).parameters) if name in static_argnames]
        self._slots: Function = functools.lru_cache(_MOST_PROGRAMS)(lambda *signature: (threading.Lock(), []))
        self._lock = threading.Lock()

    def _jit(self, function: Function) -> Any:
        return jax.jit(function, static_argnums=self._static, compiler_options=supported(self._options))

    def __call__(self, *args: Any) -> Any:
        dynamic = [x for i, x in enumerate(args) if i not in self._static]
        leaves, tree = jax.tree.flatten(dynamic)
        if getattr(jax.config, "jax_disable_jit", False) or any(isinstance(x, jax.core.Tracer) for x in leaves):
            return self._function(*args)
        static = tuple(args[i] for i in self._static)
        types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        settings = (jax.default_device.value, *(getattr(jax.config, name, None) for name in _JAX_SETTINGS))
        with self._lock:
            making, made = self._slots(static, tree, types, settings)
        with making:  # two threads that meet a new shape together would both compile it
            if not made:
                made.append(self._program(args, self._path(static, f"{tree} {types} {settings}")))
                _return_free_memory()
        return made[0](*dynamic)

    def _program(self, args: tuple, path: Path | None) -> Function:
        if path is None:
            return self._jit(self._function).lower(*args).compile()
        if stored := _load(path):
            return stored
        # A program that came out of JAX's cache loses its machine code when it is stored again. Under a name of
        # its own it cannot come from there, and the copy that JAX then keeps is of no use.
        renamed: Any = functools.partial(self._function)
        renamed.__name__ = f"{self._function.__name__}_{uuid.uuid4().hex}"
        compiled = self._jit(renamed).lower(*args).compile()
        _store(compiled, path, renamed.__name__)
        return compiled

    def _path(self, static: tuple, signature: str) -> Path | None:
        """``None`` without a cache, or if the program rests on code whose changes we would not see."""
        folder = jax.config.values["jax_compilation_cache_dir"]
        if not (folder and jax.config.values["jax_enable_compilation_cache"] and Path(folder).is_dir()):
            return None
        if "<" in self._function.__qualname__:  # a closure or a lambda: its name does not say what it computes
            return None
        home = self._function.__module__.partition(".")[0]
        pickler = _OwnCodePickler(content := io.BytesIO(), {home, "statespace"})
        try:
            pickler.dump((self._function.__module__, self._function.__qualname__, self._options, static, signature))
            facts = [_machine(), *map(_source_digest, sorted(pickler.own)), *sorted(pickler.versions)]
        except (pickle.PicklingError, AttributeError, TypeError, ValueError, OSError):
            return None
        digest = hashlib.sha256(content.getvalue() + repr(facts).encode()).hexdigest()
        return Path(folder) / f"{self._function.__name__.strip('_')}-{digest}-program" if _machine() else None


class _OwnCodePickler(pickle.Pickler):
    """Refuses functions and classes from outside the ``own`` packages and `_LIBRARIES`. Pickle refuses closures."""

    def __init__(self, file: io.BytesIO, own: set[str]) -> None:
        super().__init__(file)
        self.own, self.versions = own, set[str]()
        self.fast = True  # equal values then give equal bytes, whichever objects they share

    def reducer_override(self, thing: Any) -> Any:
        package = str(thing.__module__ if isinstance(thing, type | FunctionType) else type(thing).__module__)
        package = package.partition(".")[0]
        if package in _LIBRARIES:
            self.versions.add(f"{package} {getattr(sys.modules[package], '__version__', '')}")
        elif package not in self.own:
            raise pickle.PicklingError(package)
        if package == "numpyro" and not isinstance(thing, type | FunctionType):
            # The order of a distribution's attributes changes from run to run.
            return tuple, ([type(thing), *sorted((thing.__getstate__() or {}).items())],)
        return NotImplemented


@functools.cache
def _source_digest(package: str) -> str:
    files = sorted(path for folder in sys.modules[package].__path__ for path in Path(folder).rglob("*.py"))
    if not files:
        raise OSError(f"{package} has no source files")
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


@functools.cache
def _machine() -> str | None:
    """What machine code depends on, since computers may share a home folder. ``None`` on an accelerator."""
    if jax.default_backend() != "cpu":
        return None
    processor = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = sys.version, jax.__version__, sys.modules["jaxlib"].__version__, platform.machine()
    return f"{versions} {processor} {os.environ.get('XLA_FLAGS')}"


def _load(path: Path) -> Function | None:
    try:
        device = jax.numpy.empty(0).device if jax.default_device.value else jax.devices()[0]
        code, takes, gives = pickle.loads(zlib.decompress(path.read_bytes()))
        if b"lapack_" in code:  # JAX links LAPACK when it first lowers a call to it; before that, such a call crashes
            jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
        return serialize_executable.deserialize_and_load(code, takes, gives, execution_devices=[device])
    except Exception:  # missing, cut short or unusable: it is compiled and stored anew
        return None


def _store(compiled: Any, path: Path, name: str) -> None:
    """``name`` is the program's own. Every other file that bears it is deleted."""
    staged = path.with_name(name)
    with suppress(Exception):  # a cache that cannot be written to only costs time
        try:
            staged.write_bytes(zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1))
            staged.replace(path)
        finally:
            for left in path.parent.glob(f"*{name}*"):
                left.unlink()


def _return_free_memory() -> None:
    """Compiling or loading a smoother frees some 200 MB, which glibc would keep for good."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
