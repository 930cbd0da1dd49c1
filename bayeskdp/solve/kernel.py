"""The compiled part of `estimate`: one batch of rays from its covariates to its posterior."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from bayeskdp.covariates.observations import Pieces, to_rays
from bayeskdp.solve.engines import Engine
from statespace import Marginal
from statespace.programs import ONE_CORE, jit_with

_XLA_OPTIONS = ONE_CORE | {
    "xla_cpu_prefer_vector_width": 512,  # bits; a third faster with AVX-512, and ignored without
    "xla_cpu_enable_fast_min_max": True,  # no result relies on a maximum passing NaN on
    "xla_cpu_use_fusion_emitters": False,  # half the memory to compile, and the program runs as fast
    "xla_backend_optimization_level": 2,  # half the time to compile that level 3 takes, likewise
}
SURPRISE = "surprise"  # for the check of the fit; it is never written
_PARTS = ("EST", "SD", "LOWER", "UPPER")  # of a `Marginal`


def field_names(engine: Engine) -> tuple[str, ...]:
    """What `kernel` gives, in its order."""
    posterior = (*(f"{name}_{part}" for name in ("KDP", "PHIDP") for part in _PARTS), "DELTA_EST")
    return posterior + ("PARTICLE_ESS",) * bool(engine.particles) + (SURPRISE,) * engine.checked


@jit_with(_XLA_OPTIONS, "engine")
def kernel(
    engine: Engine,
    values: Mapping[str, ArrayLike],
    pieces: Pieces,
    first: Array,
    echo: Array,
    level: Array,
    offset_sd: Array,
    seed: Array,
) -> Array:
    """The fields as (fields, lanes, gates), and NaN outside ``echo``. A ray begins wherever ``first`` is true."""
    posterior, ess, surprise = engine.run(values, to_rays(engine.covariates, pieces), first, level, seed)
    phidp = _with_offset_error(posterior.phidp, offset_sd, ndtri(0.5 + 0.5 * level))
    fields = [x for x in (*posterior.kdp, *phidp, posterior.delta.mean, ess, surprise) if x is not None]
    sound = echo.T & jnp.isfinite(posterior.kdp.mean + posterior.kdp.sd + phidp.sd)
    return jnp.stack([jnp.where(sound, x, jnp.nan).T for x in fields])


def _with_offset_error(phidp: Marginal, sd: Array, reach: Array) -> Marginal:
    """The phase shows only the sum of Φdp and the offset's error, so that error stays in Φdp whole."""
    down, up = (jnp.sqrt((edge - phidp.mean) ** 2 + (reach * sd) ** 2) for edge in (phidp.lower, phidp.upper))
    return Marginal(phidp.mean, jnp.sqrt(phidp.sd**2 + sd**2), phidp.mean - down, phidp.mean + up)
