"""The particle likelihood for a sampler: steered and sized so that its variance lets a chain move."""

import dataclasses
import math

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from inference.chains import Target
from inference.space import ParameterSpace
from statespace import Model, ParticleSettings
from statespace.model import Params, Rays, as_float32
from statespace.particle import record_steps, twisted_log_likelihood
from statespace.programs import ONE_CORE, QUICK_TO_COMPILE, jit_with
from statespace.threads import in_threads
from statespace.twisting import Steps, Twist, fit_twist, no_twist

_TARGET_VARIANCE = 0.7  # of the log-likelihood at the centre; the best is about 1, and the tails have more
_FEWEST_PARTICLES, _MOST_PARTICLES = 16, 256  # beyond the upper one a fit takes hours; give fewer rays instead
_PILOT_RUNS = 24  # with rays independent, enough for the variance to within about a fifth
_MOST_STATES = 3  # for learned steering, whose number of terms grows as the square; larger models look ahead by Kalman
_LEARNING = ParticleSettings(count=512, threshold=0.9)  # some 20 particles for each term, with nearly even weights
_FIRST_ROUNDS, _LATER_ROUNDS = 4, 1  # of learning; a ray with wild outliers needs three to get from blind to good
# Powers of the twist. At full strength the particles crowd together, the next fit sees too little, and learning runs
# away. In sampling, a little slack keeps one rare particle from a weight on which the chain would stick.
_LEARNING_POWER, _SAMPLING_POWER = 0.6, 0.75


@jit_with(ONE_CORE | QUICK_TO_COMPILE, "model", "settings")
def _estimate(
    model: Model, settings: ParticleSettings, params: Params, rays: Rays, twist: Twist | None, key: Array
) -> Array:
    return twisted_log_likelihood(model, params, rays, key, settings, twist and twist.to_the(_SAMPLING_POWER))


@jit_with(QUICK_TO_COMPILE, "model")
def _record(model: Model, params: Params, rays: Rays, twist: Twist, key: Array) -> Steps:
    return record_steps(model, params, rays, key, _LEARNING, twist.to_the(_LEARNING_POWER))


class ParticleLikelihood:
    """Estimates each ray's log-likelihood at a whitened position. ``variance`` is that of their sum, once tuned."""

    def __init__(
        self, model: Model, space: ParameterSpace, target: Target, particles: int | ParticleSettings | None, key: Array
    ) -> None:
        self._model, self._space, self._rays, self._key = model, space, target.rays, key
        self._mode, self._scale = np.asarray(target.mode), np.asarray(target.scale)
        self._chooses_count, self.variance = particles is None, math.inf
        if not isinstance(particles, ParticleSettings):
            particles = ParticleSettings(count=_FEWEST_PARTICLES if particles is None else particles)
        self.settings = particles
        self._can_learn = particles.steered and not model.discrete and len(model.states) <= _MOST_STATES
        self._twist: Twist | None = None

    def _params(self, white: Array) -> Params:
        return as_float32(self._space.named(self._space.evaluate(self._mode + self._scale @ np.asarray(white))[1]))

    def estimate(self, white: Array, key: Array) -> Array:
        return _estimate(self._model, self.settings, self._params(white), self._rays, self._twist, key)

    def _new_key(self) -> Array:
        self._key, key = jax.random.split(self._key)
        return key

    def _variances(self, white: Array) -> NDArray:
        """Of each ray's estimate, and infinite where that is not a number."""
        runs = np.array(
            in_threads(lambda key: np.asarray(self.estimate(white, key)), [self._new_key() for _ in range(_PILOT_RUNS)])
        )
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(runs.var(axis=0, ddof=1, dtype=float), nan=np.inf, posinf=np.inf)

    def tune(self, white: Array) -> None:
        """Learn the steering about this position, and raise the count until the variance meets its target."""
        variances = self._variances(white)
        # The Kalman lookahead follows the parameters, and a learned one only roughly. Keep it if it is enough.
        if self._twist is None and self._can_learn and variances.sum() > _TARGET_VARIANCE:
            self._twist = no_twist(self._model, self._rays)
            variances = self._learn(white, self._variances(white), _FIRST_ROUNDS)
        if self._twist is not None:
            variances = self._learn(white, variances, _LATER_ROUNDS)
        self.variance = float(variances.sum())
        while self._chooses_count and self.variance > _TARGET_VARIANCE and self.settings.count < _MOST_PARTICLES:
            # Each count compiles anew. The variance falls at least as fast as 1/count, and faster from a high value.
            count = self.settings.count * (4 if self.variance > 3 * _TARGET_VARIANCE else 2)
            self.settings = dataclasses.replace(self.settings, count=min(count, _MOST_PARTICLES))
            self.variance = float(self._variances(white).sum())
        if not math.isfinite(self.variance):
            raise ValueError(
                "the particle likelihood is not finite; check the covariates and the fixed parameters, or run the "
                "particles blind with ParticleSettings(steered=False)"
            )

    def _learn(self, white: Array, variances: NDArray, rounds: int) -> NDArray:
        """Learning can run away on a ray, so each keeps its old steering unless the new one lowers its variance."""
        old = self._twist
        for _ in range(rounds):
            self._twist = fit_twist(_record(self._model, self._params(white), self._rays, self._twist, self._new_key()))
        found = self._variances(white)
        self._twist = jax.device_put(jax.tree.map(lambda x, y: np.where(found < variances, x, y), self._twist, old))
        return np.minimum(found, variances)
