"""Which declaration and which engine a set of parameters and settings mean."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import statespace
from bayeskdp.core.errors import InputError
from bayeskdp.models.params import RadarParams
from bayeskdp.products import attenuation
from statespace import Marginals, Model, ParticleSettings, Quantities, Rays
from statespace.kalman import leading_marginals
from statespace.model import as_float32

MODELS = ("guided", "phase", "paper")
WINDOW_METHODS = ("moving-average", "iterative")
METHODS = ("kalman", "particle", *WINDOW_METHODS)

DECLARATIONS: dict[str, Model] = {
    "guided": statespace.GUIDED,
    "phase": statespace.PHASE,
    "paper": statespace.PAPER_NONNEGATIVE,
    "printed": statespace.PAPER_AS_PRINTED,
}

KALMAN_RAYS = 96  # in a batch: enough to fill the vector units, few enough to stay in cache
_PARTICLE_RAYS = 16  # the same, with hundreds of particles for each
_STEERED_PARTICLES = 256  # Monte Carlo error then adds a few percent to the error of Kdp
_BLIND_PARTICLES = 1000
_PARTICLES_FOR_A_DRAW = 32  # each joint draw runs its own filter
_MOST_PARTICLES = 10_000  # a batch of 2,048 gates then holds 6 GB


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of one run of `estimate`, checked."""

    method: str = "kalman"
    level: float = 0.9
    smooth: bool = True
    particles: int | None = None
    freezing_level_km: float | None = None
    attenuation: str | None = "kdp"
    rain_rate: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.attenuation is not None:
            check_choice("attenuation", self.attenuation, attenuation.METHODS)
        if not isinstance(self.level, Real) or not 0.01 <= self.level <= 0.9999:
            raise InputError(f"level must be a share from 0.01 to 0.9999, such as 0.9, not {self.level!r}")
        if self.particles is not None:
            check_whole("particles", self.particles, 2, _MOST_PARTICLES)
        check_whole("seed", self.seed, 0, 2**31 - 1)
        check_freezing_level(self.freezing_level_km)
        if self.rain_rate and self.method in WINDOW_METHODS:
            raise InputError(f"rain rate needs posterior draws, which {self.method} lacks; use kalman or particle")

    @property
    def width(self) -> int:
        return _PARTICLE_RAYS if self.method == "particle" else KALMAN_RAYS


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_whole(name: str, value: Any, low: int, high: int) -> None:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")


def check_freezing_level(km: float | None) -> None:
    if km is not None and not (isinstance(km, Real) and -1 <= km <= 10):
        raise InputError(f"the freezing level must be in km above sea level, from -1 to 10, not {km!r}")


def covariates_of(model: str) -> str:
    """The name under which `observe` knows a model's covariates."""
    return "paper" if model == "printed" else model


class Engine(NamedTuple):
    """All that decides which program is compiled. ``particles`` is ``None`` for Kalman."""

    model: str
    smooth: bool
    particles: ParticleSettings | None

    def marginals(self, values: Mapping[str, Any], rays: Rays, level: Array, gates: Array, seed: Array) -> Marginals:
        """Only the first ``gates`` gates need be right. ``seed`` is (2,): the user's seed and the batch's number."""
        model = DECLARATIONS[self.model]
        if self.particles is None:
            return leading_marginals(model, values, rays, level, self.smooth, gates)
        run = statespace.particle_smoother if self.smooth else statespace.bootstrap_filter
        return run(
            model, values, rays, jax.random.fold_in(jax.random.key(seed[0]), seed[1]), self.particles, level=level
        )[0]


def choose_engine(params: RadarParams, settings: Settings, steered_count: int = _STEERED_PARTICLES) -> Engine:
    if settings.method == "kalman":
        return Engine(params.model, settings.smooth, None)
    # The paper's model has a step in δ and a wall at zero, where a Gaussian lookahead misleads; its Φdp has noise
    # of its own, so blind particles keep up.
    steered = settings.smooth and covariates_of(params.model) != "paper"
    particles = ParticleSettings(
        count=settings.particles or (steered_count if steered else _BLIND_PARTICLES), steered=steered
    )
    if params.model == "printed":
        particles = replace(particles, resampling="multinomial", threshold=1.0)
    return Engine(params.model, settings.smooth, particles)


def joint_draws(params: RadarParams, settings: Settings, rays: Rays, batch: int, count: int) -> Quantities:
    """``count`` draws, each (count, gates, rays). Draw i uses the same parameters in every batch."""
    model = DECLARATIONS[params.model]
    stored = len(next(iter(params.draws.values()), [0]))
    groups = count if settings.method == "particle" else min(stored, count)
    keys = jax.random.split(jax.random.fold_in(jax.random.key(settings.seed + 1), batch), groups)
    particles = choose_engine(params, settings, _PARTICLES_FOR_A_DRAW).particles

    def group(number: int, key: Array) -> Quantities:
        values = as_float32({**params.values, **{name: row[number % stored] for name, row in params.draws.items()}})
        if particles:
            return jax.tree.map(
                lambda x: np.asarray(x)[None], statespace.particle_draw(model, values, rays, key, particles)
            )
        return statespace.kalman_draws(model, values, rays, key, math.ceil(count / groups))

    drawn = [group(number, key) for number, key in enumerate(keys)]
    return jax.tree.map(lambda *parts: np.stack(parts, axis=1).reshape(-1, *rays.phase.shape)[:count], *drawn)
