"""The compiled part of `estimate`: one batch of rays from covariates to output fields."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayeskdp.covariates.observations import Pieces, to_rays
from bayeskdp.products.batch import Batch, SweepConstants
from bayeskdp.products.fields import BY_NAME
from bayeskdp.solve.engines import Engine
from statespace import Marginals
from statespace.loops import ONE_CORE, supported

_XLA_OPTIONS = ONE_CORE | {
    "xla_cpu_prefer_vector_width": 512,  # bits; a third faster with AVX-512, and ignored without
    "xla_cpu_enable_fast_min_max": True,  # no result relies on a maximum passing NaN on
}
SURPRISE = "surprise"  # a field that the kernel gives for the check of the fit, and that is never written
_MOST_KERNELS = 32  # kept compiled; a researcher who edits a model makes a new one each time


class Problem(NamedTuple):
    """What an engine is given for one batch."""

    values: Mapping[str, ArrayLike]
    pieces: Pieces
    gates: ArrayLike  # how many lead up to the batch's last echo
    seed: ArrayLike  # (2,): the user's seed and the batch's number


Kernel = Callable[[Problem | Marginals, ArrayLike, SweepConstants], dict[str, Array]]


@functools.lru_cache(_MOST_KERNELS)
def compiled(engine: Engine | None, names: tuple[str, ...]) -> Kernel:
    """A function that gives the named fields as (rays, gates). Without an engine it takes a window filter's result."""

    def run(source: Problem | Marginals, echo: ArrayLike, constants: SweepConstants) -> dict[str, Array]:
        ess = surprise = None
        if isinstance(source, Problem):
            assert engine is not None
            rays = to_rays(engine.covariates, source.pieces)
            source, ess, surprise = engine.run(source.values, rays, constants.level, source.gates, source.seed)
        batch, fields = Batch(source, ess, constants), {}
        for output in (BY_NAME[name] for name in names if name != SURPRISE):
            if output.in_batch and (values := output.in_batch(batch)) is not None:
                fields[output.name] = jnp.where(jnp.transpose(echo), values, jnp.nan).T
        if SURPRISE in names and surprise is not None:
            fields[SURPRISE] = surprise.T
        return fields

    jitted, known, compiling = jax.jit(run, compiler_options=supported(_XLA_OPTIONS)), set(), threading.Lock()

    def once_compiled(source: Problem | Marginals, echo: ArrayLike, constants: SweepConstants) -> dict[str, Array]:
        # Two threads that meet a new shape together would both compile it.
        shape = jnp.shape(echo)
        if shape not in known:
            with compiling:
                fields = jitted(source, echo, constants)
                known.add(shape)
                _return_free_memory()
            return fields
        return jitted(source, echo, constants)

    return once_compiled


def _return_free_memory() -> None:
    """The compiler frees some 200 MB for each shape, which glibc would keep for good."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
