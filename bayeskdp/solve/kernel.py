"""The compiled part of `estimate`: one batch of rays from covariates to output fields."""

import ctypes
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from bayeskdp.core.bands import Band
from bayeskdp.covariates.fine import assemble
from bayeskdp.products.attenuation import path_attenuation
from bayeskdp.solve.engines import Engine, covariates_of
from statespace import Marginal, Marginals
from statespace.loops import ONE_CORE, supported

PATH_FIELDS = ("PIA", "PIA_LOWER", "PIA_UPPER")

_XLA_OPTIONS = ONE_CORE | {
    "xla_cpu_prefer_vector_width": 512,  # bits; a third faster with AVX-512, and ignored without
    "xla_cpu_enable_fast_min_max": True,  # no result relies on a maximum passing NaN on
}


@functools.cache
def compiled(engine: Engine | None, attenuation: str | None) -> Callable[..., dict[str, Array]]:
    """A function of (source, inputs, scalars, band).

    ``source`` is the parameters and `Observations.pieces`, or without an engine a window filter's `Marginals`.
    """

    def run(source: Any, inputs: dict[str, Array], scalars: dict[str, Array], band: Band) -> dict[str, Array]:
        if engine is not None:
            values, pieces = source
            rays = assemble(covariates_of(engine.model), *pieces)
            source = engine.marginals(values, rays, scalars["level"], inputs["gates"], inputs["seed"])
        return _finish(source, inputs, scalars, attenuation, band)

    jitted, known, compiling = jax.jit(run, compiler_options=supported(_XLA_OPTIONS)), set(), threading.Lock()

    def once_compiled(source: Any, inputs: dict[str, Array], *rest: Any) -> dict[str, Array]:
        # Two threads that meet a new shape together would both compile it.
        shape = inputs["echo"].shape
        if shape not in known:
            with compiling:
                fields = jitted(source, inputs, *rest)
                known.add(shape)
                _return_free_memory()
            return fields
        return jitted(source, inputs, *rest)

    return once_compiled


def _return_free_memory() -> None:
    """The compiler frees some 200 MB for each shape, which glibc would keep for good."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _widen(marginal: Marginal, factor: Array, extra_sd: Array | float, reach: Array) -> Marginal:
    def margin(half: Array, extra: Array | float) -> Array:
        return jnp.sqrt((factor * half) ** 2 + extra**2)

    lower = marginal.mean - margin(marginal.mean - marginal.lower, reach * extra_sd)
    upper = marginal.mean + margin(marginal.upper - marginal.mean, reach * extra_sd)
    return Marginal(marginal.mean, margin(marginal.sd, extra_sd), lower, upper)


def _finish(
    posterior: Marginals, inputs: dict[str, Array], scalars: dict[str, Array], attenuation: str | None, band: Band
) -> dict[str, Array]:
    """Widen the bands, add attenuation, blank what lies outside echo, and turn everything to (rays, gates)."""
    reach, echo = ndtri(0.5 + 0.5 * scalars["level"]), inputs["echo"].T
    kdp = _widen(posterior.kdp, scalars["kdp"], 0.0, reach)
    # Doubt about the parameters does not make negative Kdp possible in rain.
    kdp = kdp._replace(lower=jnp.where(posterior.kdp.lower >= 0, jnp.maximum(kdp.lower, 0), kdp.lower))
    phidp = _widen(posterior.phidp, scalars["phidp"], scalars["offset_sd"], reach)
    fields = {"DELTA_EST": posterior.delta.mean}
    for prefix, marginal in (("KDP", kdp), ("PHIDP", phidp)):
        fields |= {f"{prefix}_{kind}": x for kind, x in zip(("EST", "SD", "LOWER", "UPPER"), marginal, strict=True)}
    fields = {name: jnp.where(echo, values, jnp.nan) for name, values in fields.items()}
    if attenuation:
        gate, dbz = jnp.arange(len(echo))[:, None], inputs["dbz"].T
        rain = (gate >= inputs["rain_from"]) & (gate < inputs["rain_to"])
        # A step across a stretch with no echo at all is second-trip echo or clutter, not rain.
        rain &= echo if attenuation == "zphi" else echo | jnp.isfinite(dbz)
        margin = phidp.upper - phidp.mean
        last = jnp.take_along_axis(margin, jnp.maximum(inputs["rain_to"] - 1, 0)[None], axis=0)
        margin = jnp.where(gate < inputs["rain_to"], margin, last)
        aloft = gate >= inputs["aloft_from"]
        path = path_attenuation(attenuation, phidp.mean, margin, dbz, rain, aloft, scalars["gate_km"], band, reach)
        fields |= {"AH": jnp.where(echo, path.specific, jnp.nan), **dict(zip(PATH_FIELDS, path[1:], strict=True))}
    return {name: values.T for name, values in fields.items()}
