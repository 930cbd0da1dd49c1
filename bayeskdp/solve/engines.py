"""Which engine runs a model, given the settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import statespace
from bayeskdp.core.settings import Settings
from bayeskdp.covariates.observations import CovariateSet
from bayeskdp.models.radar_model import BLIND_PARTICLES, RadarModel, particles_of, traits_of
from statespace import Marginals, Model, ParticleSettings, Rays
from statespace.kalman import checked_marginals

PARTICLE_RAYS = 8  # in a batch; more run no faster, and the smoother keeps 5 kB for each of their gates


class Solution(NamedTuple):
    """Arrays are (gates, rays)."""

    posterior: Marginals
    ess: Array | None  # the particles' effective sample size
    surprise: Array | None  # of each gate's phase, given the gates before it


class Engine(NamedTuple):
    """All that decides which program is compiled. ``particles`` is ``None`` for Kalman."""

    declaration: Model
    covariates: CovariateSet
    smooth: bool
    particles: ParticleSettings | None
    checked: bool  # whether the phase is compared with a Kalman forecast

    @property
    def packs(self) -> bool:
        """Whether rays may lie end to end. A ``derive`` of the user's own may sum along them, so it gets each alone."""
        return not self.particles and getattr(self.declaration.derive, "__module__", "").startswith("statespace.")

    def run(self, values: Mapping[str, ArrayLike], rays: Rays, first: Array, level: Array, seed: Array) -> Solution:
        """``first`` marks where rays begin. ``seed`` is (2,): the user's seed and the batch's number."""
        params, model = {name: jnp.asarray(x) for name, x in values.items()}, self.declaration
        if self.particles is None:
            marginals, surprise = checked_marginals(model, params, rays, level, self.smooth, first)
            return Solution(marginals, None, surprise if self.checked else None)
        key = jax.random.fold_in(jax.random.key(seed[0]), seed[1])
        run = statespace.particle_smoother if self.smooth else statespace.bootstrap_filter
        marginals, info = run(model, params, rays, key, self.particles, level=level)
        forecast = checked_marginals(model, params, rays, level, False, None)[1] if self.checked else None
        return Solution(marginals, info.ess, forecast)


def choose_engine(model: RadarModel, settings: Settings, steered_count: int | None = None) -> Engine:
    particles = None
    if settings.method == "particle":
        particles = particles_of(model)
        if particles.steered and not settings.smooth:  # the forward filter cannot look ahead
            particles = replace(particles, steered=False, count=max(particles.count, BLIND_PARTICLES))
        count = settings.particles or (particles.steered and steered_count) or particles.count
        particles = replace(particles, count=count)
    traits = traits_of(model)
    checked = not (traits.stands_for or model.declaration.discrete) and (particles is None or particles.steered)
    return Engine(model.declaration, traits.covariates, settings.smooth, particles, checked)
