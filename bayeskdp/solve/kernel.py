"""The compiled part of `estimate`: one batch of rays from covariates to output fields."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayeskdp.covariates.observations import Pieces, to_rays
from bayeskdp.products.batch import Batch, SweepConstants
from bayeskdp.products.fields import BY_NAME
from bayeskdp.solve.engines import Engine
from statespace import Marginals
from statespace.programs import ONE_CORE, jit_with

_XLA_OPTIONS = ONE_CORE | {
    "xla_cpu_prefer_vector_width": 512,  # bits; a third faster with AVX-512, and ignored without
    "xla_cpu_enable_fast_min_max": True,  # no result relies on a maximum passing NaN on
}
SURPRISE = "surprise"  # a field that the kernel gives for the check of the fit, and that is never written


class Problem(NamedTuple):
    """What an engine is given for one batch."""

    values: Mapping[str, ArrayLike]
    pieces: Pieces
    gates: ArrayLike  # how many lead up to the batch's last echo
    seed: ArrayLike  # (2,): the user's seed and the batch's number


@jit_with(_XLA_OPTIONS, "engine", "names")
def kernel(
    engine: Engine | None,
    names: tuple[str, ...],
    source: Problem | Marginals,
    echo: ArrayLike,
    constants: SweepConstants,
) -> dict[str, Array]:
    """The named fields as (rays, gates). Without an engine it takes a window filter's result."""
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
