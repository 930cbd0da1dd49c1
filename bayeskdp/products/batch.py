"""One batch of rays inside the compiled kernel: its posterior, and what the output fields derive from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from statespace import Marginal, Marginals


class SweepConstants(NamedTuple):
    """Numbers that hold for the whole sweep."""

    level: ArrayLike  # the share of the posterior inside each interval
    gate_km: ArrayLike
    offset_sd: ArrayLike  # degrees
    kdp_widening: ArrayLike  # factors on the intervals, for the doubt about the parameters
    phidp_widening: ArrayLike


@dataclass(frozen=True)
class Batch:
    """Arrays are (gates, rays). Each property is worked out once, and only if a wanted field reads it."""

    posterior: Marginals
    ess: Array | None
    constants: SweepConstants

    @cached_property
    def reach(self) -> Array:
        """Half an interval, in standard deviations."""
        return ndtri(0.5 + 0.5 * self.constants.level)

    @cached_property
    def kdp(self) -> Marginal:
        kdp = self._widened(self.posterior.kdp, self.constants.kdp_widening, 0.0)
        # Doubt about the parameters does not make negative Kdp possible in rain.
        return kdp._replace(lower=jnp.where(self.posterior.kdp.lower >= 0, jnp.maximum(kdp.lower, 0), kdp.lower))

    @cached_property
    def phidp(self) -> Marginal:
        return self._widened(self.posterior.phidp, self.constants.phidp_widening, self.constants.offset_sd)

    def _widened(self, marginal: Marginal, factor: ArrayLike, extra_sd: ArrayLike) -> Marginal:
        def margin(half: Array, extra: ArrayLike) -> Array:
            return jnp.sqrt((factor * half) ** 2 + extra**2)

        lower = marginal.mean - margin(marginal.mean - marginal.lower, self.reach * extra_sd)
        upper = marginal.mean + margin(marginal.upper - marginal.mean, self.reach * extra_sd)
        return Marginal(marginal.mean, margin(marginal.sd, extra_sd), lower, upper)
