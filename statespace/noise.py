"""Distributions of the measured phase given the state."""

import math
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammaln, ndtr

_LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)
_HUBER_BEND = 3.0  # standard deviations; where the two parts of a typical mixture are equally likely


class Noise(Protocol):
    """What the engines ask of a noise law. The Kalman engine alone uses ``widened`` and ``precision``."""

    @property
    def loc(self) -> Array: ...

    def log_prob(self, value: Array) -> Array: ...

    def cdf(self, value: Array) -> Array: ...

    def sample(self, key: Array) -> Array: ...

    def widened(self, variance: Array) -> Self:
        """The law once an independent normal error of this variance is added."""
        ...

    def precision(self, value: Array) -> Array:
        """The inverse variance that a Kalman update gives ``value``: less for an outlier."""
        ...


def shaped_like(law: Noise, like: Array) -> Noise:
    """The law with each of its fields as an array of that shape."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, like.shape), law)


class Normal(NamedTuple):
    """Gaussian noise about ``loc`` (degrees) with ``variance`` (degrees²)."""

    loc: Array
    variance: Array

    def log_prob(self, value: Array) -> Array:
        precision = 1 / self.variance
        return -0.5 * precision * (value - self.loc) ** 2 - (0.5 * jnp.log(self.variance) + _LOG_SQRT_TWO_PI)

    def cdf(self, value: Array) -> Array:
        return ndtr((value - self.loc) * jax.lax.rsqrt(self.variance))

    def sample(self, key: Array) -> Array:
        return self.loc + jnp.sqrt(self.variance) * jax.random.normal(key, self.loc.shape, self.loc.dtype)

    def widened(self, variance: Array) -> "Normal":
        return Normal(self.loc, self.variance + variance)

    def precision(self, value: Array) -> Array:
        return jnp.broadcast_to(1 / self.variance, jnp.shape(self.loc))


class Contaminated(NamedTuple):
    """Gaussian noise, of which a ``share`` has ``wide_variance`` instead of ``variance``."""

    loc: Array
    variance: Array
    wide_variance: Array
    share: Array

    def _odds_of_narrow(self, value: Array) -> Array:
        # At most the prior odds times the ratio of widths, so it cannot overflow.
        exponent = 0.5 * (value - self.loc) ** 2 * (1 / self.variance - 1 / self.wide_variance)
        scale = (1 - self.share) / self.share * jnp.sqrt(self.wide_variance / self.variance)
        return scale * jnp.exp(-exponent)

    def log_prob(self, value: Array) -> Array:
        height = self.share * (1 + self._odds_of_narrow(value)) * jax.lax.rsqrt(self.wide_variance)
        return jnp.log(height) - 0.5 * (value - self.loc) ** 2 / self.wide_variance - _LOG_SQRT_TWO_PI

    def cdf(self, value: Array) -> Array:
        narrow, wide = Normal(self.loc, self.variance), Normal(self.loc, self.wide_variance)
        return (1 - self.share) * narrow.cdf(value) + self.share * wide.cdf(value)

    def sample(self, key: Array) -> Array:
        pick_key, noise_key = jax.random.split(key)
        is_wide = jax.random.uniform(pick_key, self.loc.shape) < self.share
        return Normal(self.loc, jnp.where(is_wide, self.wide_variance, self.variance)).sample(noise_key)

    def widened(self, variance: Array) -> "Contaminated":
        return Contaminated(self.loc, self.variance + variance, self.wide_variance + variance, self.share)

    def precision(self, value: Array) -> Array:
        # Under the exact mixture, a larger residual can move the state less, which makes the filter's gradient
        # erratic. Here the move levels off for large residuals, as with Huber's loss.
        excess = (value - self.loc) ** 2 / (_HUBER_BEND**2 * self.variance)
        return jnp.maximum(jax.lax.rsqrt(jnp.sqrt(1 + excess**2)) / self.variance, 1 / self.wide_variance)


class StudentT(NamedTuple):
    """Student's t about ``loc`` (degrees), with squared scale ``variance`` and ``df`` degrees of freedom."""

    loc: Array
    variance: Array
    df: Array

    def log_prob(self, value: Array) -> Array:
        spread = self.df * self.variance
        constant = gammaln((self.df + 1) / 2) - gammaln(self.df / 2) - 0.5 * jnp.log(math.pi * spread)
        return constant - (self.df + 1) / 2 * jnp.log1p((value - self.loc) ** 2 / spread)

    def cdf(self, value: Array) -> Array:
        tail = 0.5 * betainc(self.df / 2, 0.5, self.df / (self.df + (value - self.loc) ** 2 / self.variance))
        return jnp.where(value > self.loc, 1 - tail, tail)

    def sample(self, key: Array) -> Array:
        return self.loc + jnp.sqrt(self.variance) * jax.random.t(key, self.df, self.loc.shape, self.loc.dtype)

    def widened(self, variance: Array) -> "StudentT":
        # An approximation: the sum of a t and a normal variable is not t.
        return StudentT(self.loc, self.variance + variance, self.df)

    def precision(self, value: Array) -> Array:
        # Capped, since a weight above the normal one could drive a filtered variance below zero.
        return jnp.minimum((self.df + 1) / (self.df + (value - self.loc) ** 2 / self.variance), 1) / self.variance
