"""One batch of rays inside the compiled kernel: its posterior, and what the output fields derive from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from bayeskdp.core.bands import Band
from bayeskdp.products.attenuation import Path, path_attenuation
from statespace import Marginal, Marginals


class SweepConstants(NamedTuple):
    """Numbers that hold for the whole sweep."""

    level: ArrayLike  # the share of the posterior inside each interval
    gate_km: ArrayLike
    offset_sd: ArrayLike  # degrees
    kdp_widening: ArrayLike  # factors on the intervals, for the doubt about the parameters
    phidp_widening: ArrayLike
    band: Band


class BatchInputs(NamedTuple):
    """What the fields need of a batch besides its posterior."""

    echo: ArrayLike  # (rays, gates)
    dbz: ArrayLike | None  # (rays, gates), as measured
    rain_from: ArrayLike  # (rays,) the gates between which a ray may cross rain
    rain_to: ArrayLike
    aloft_from: ArrayLike  # (rays,) the gate from which it may be in ice instead


@dataclass(frozen=True)
class Batch:
    """Arrays are (gates, rays). Each property is worked out once, and only if a wanted field reads it."""

    posterior: Marginals
    ess: Array | None
    inputs: BatchInputs
    constants: SweepConstants
    attenuation: str | None

    @cached_property
    def echo(self) -> Array:
        return jnp.transpose(self.inputs.echo)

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

    @cached_property
    def path(self) -> Path:
        assert self.attenuation and self.inputs.dbz is not None
        inputs, phidp = self.inputs, self.phidp
        gate, dbz = jnp.arange(len(self.echo))[:, None], jnp.transpose(self.inputs.dbz)
        rain = (gate >= inputs.rain_from) & (gate < inputs.rain_to)
        # A step across a stretch with no echo at all is second-trip echo or clutter, not rain.
        rain &= self.echo if self.attenuation == "zphi" else self.echo | jnp.isfinite(dbz)
        margin = phidp.upper - phidp.mean
        last = jnp.take_along_axis(margin, jnp.maximum(inputs.rain_to - 1, 0)[None], axis=0)
        margin = jnp.where(gate < inputs.rain_to, margin, last)
        aloft, gate_km = gate >= inputs.aloft_from, jnp.asarray(self.constants.gate_km)
        return path_attenuation(
            self.attenuation, phidp.mean, margin, dbz, rain, aloft, gate_km, self.constants.band, self.reach
        )

    def _widened(self, marginal: Marginal, factor: ArrayLike, extra_sd: ArrayLike) -> Marginal:
        def margin(half: Array, extra: ArrayLike) -> Array:
            return jnp.sqrt((factor * half) ** 2 + extra**2)

        lower = marginal.mean - margin(marginal.mean - marginal.lower, self.reach * extra_sd)
        upper = marginal.mean + margin(marginal.upper - marginal.mean, self.reach * extra_sd)
        return Marginal(marginal.mean, margin(marginal.sd, extra_sd), lower, upper)
