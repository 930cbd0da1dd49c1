"""`jax.jit` with options for XLA's compiler."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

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

Function = Callable[..., Any]

store: Function | None = None  # offers programs that an earlier run has traced; only the command line sets it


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

    def jit(function: Function, static: tuple[str, ...] = ()) -> Function:
        return jax.jit(function, static_argnames=static, compiler_options=supported(options))

    def decorate(function: Function) -> Function:
        jitted = functools.cache(lambda: jit(function, static_argnames))

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
                return function(*args)  # JAX takes compiler options only for the outermost program
            if store:
                dynamic = dict(inspect.signature(function).bind(*args).arguments)
                static = {name: dynamic.pop(name) for name in static_argnames}
                if program := store(function, static, dynamic, jit):
                    return program(*jax.tree.leaves(dynamic))
            return jitted()(*args)

        return call

    return decorate
