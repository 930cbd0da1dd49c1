"""Two-way attenuation in rain from any estimate of Φdp. Arrays are (gates, rays)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayeskdp.core.bands import NEPERS_PER_DB, Band

# Bringi, Keenan and Chandrasekar (2001), as their implementations have it.
_Z_EXPONENT = 0.78  # Ah ~ Z^0.78 at C and X band
_SEARCH_FROM = 30.0  # degrees of Φdp; below it the shape of the phase says nothing about α
_CANDIDATES = 41  # values of α, in steps of a fortieth of its range

_ROOT_FLOOR_KDP = 0.002  # degrees/km, some 15 dBZ; below it the square root gives way to a line through zero
_SUREST_RAIN_DBZ = 33.0  # dry snow and crystals seldom pass it


class Path(NamedTuple):
    """``pia`` and its band are two-way, in dB; ``specific`` is one-way, in dB/km."""

    specific: Array
    pia: Array
    lower: Array
    upper: Array


def _running(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """A running sum or maximum along the rays, from zero. A scan beats XLA's own on a CPU."""

    def step(so_far: Array, row: Array) -> tuple[Array, Array]:
        so_far = combine(so_far, row)
        return so_far, so_far

    return jax.lax.scan(step, jnp.zeros_like(values[0]), values)[1]


def _envelope(steps: Array) -> Array:
    """The highest value so far of the running sum: noise then cancels, where clipping each step would add it up."""
    return _running(jnp.maximum, _running(jnp.add, steps))


def _differences(values: Array) -> Array:
    return jnp.diff(values, axis=0, prepend=values[:1])


def zphi(phidp: Array, dbz: Array, rain: Array, band: Band) -> tuple[Array, Array]:
    """PIA by the self-consistent method with constraints, and the α (rays,) that rebuilds ``phidp`` best.

    ``phidp`` rises from zero and is flat outside ``rain``; ``dbz`` is as measured.
    """
    power = jnp.where(rain & jnp.isfinite(dbz), jnp.exp(_Z_EXPONENT * NEPERS_PER_DB * dbz), 0)
    passed = _running(jnp.add, power)
    # Summed from the far end, since a difference of sums would lose the weak echo behind a storm.
    ahead = (_running(jnp.add, power[::-1])[::-1] - 0.5 * power) / jnp.maximum(passed[-1], 1e-30)
    rise = phidp[-1]

    def attenuation(alpha: Array) -> Array:
        # The closed form of twice the integral of A = Z^b C / (I(r0) + C I(r)).
        floor = jnp.exp(-jnp.minimum(NEPERS_PER_DB * _Z_EXPONENT * alpha * rise, 60))
        return -jnp.log(floor + (1 - floor) * ahead) / (NEPERS_PER_DB * _Z_EXPONENT)

    def misfit(alpha: Array) -> Array:
        return jnp.where(rain, jnp.abs(attenuation(alpha) / alpha - phidp), 0).sum(axis=0)

    candidates = jnp.linspace(*band.alpha_range, _CANDIDATES)
    alpha = jnp.where(rise >= _SEARCH_FROM, candidates[jax.lax.map(misfit, candidates).argmin(axis=0)], band.alpha)
    return jnp.where(passed[-1] > 0, attenuation(alpha), alpha * phidp), alpha


def path_attenuation(
    method: str,
    phidp: Array,
    phidp_margin: Array,
    dbz: Array,
    rain: Array,
    aloft: Array,
    gate_km: Array,
    band: Band,
    reach: Array,
) -> Path:
    """Attenuation up to each gate, from the Φdp gained where ``rain`` is true.

    The band joins ``phidp_margin``, the half-width of the band on Φdp, with ``reach`` standard deviations of α.
    Its lower edge also allows that weak echo which is ``aloft`` is ice, and does not attenuate.
    """
    gained = jnp.where(rain, _differences(phidp), 0)
    if method == "kdp":
        # Small drops absorb without shifting the phase, so light rain costs more dB a degree.
        slope, root = band.attenuation
        pia = _envelope(gained * (slope + root * jax.lax.rsqrt(jnp.abs(gained) / (2 * gate_km) + _ROOT_FLOOR_KDP)))
    elif method == "linear":
        pia = band.alpha * _envelope(gained)
    else:
        pia = _running(jnp.maximum, zphi(_envelope(gained), dbz, rain, band)[0])
    factor, from_phase = jnp.exp(reach * band.attenuation_spread), band.alpha * phidp_margin
    steps = _differences(pia)
    maybe_ice = _running(jnp.add, jnp.where(aloft & (dbz + pia < _SUREST_RAIN_DBZ), steps, 0))
    lower = jnp.maximum(pia - jnp.sqrt((pia - pia / factor) ** 2 + from_phase**2 + maybe_ice**2), 0)
    upper = pia + jnp.sqrt((pia * factor - pia) ** 2 + from_phase**2)
    return Path(steps / (2 * gate_km), pia, lower, upper)
