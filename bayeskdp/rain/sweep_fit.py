"""What one sweep shows of its drops, its α and β, and the radar's biases.

Rain of one Kdp should have the same Z and Zdr before a cell and behind it. The `SweepState` that comes nearest to that
is found by Gauss-Newton steps from its prior. Where the moments say little, as of α at S band, the prior stands.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.physics.drops import RainTable
from bayeskdp.quality.melting import MeltingLayer
from bayeskdp.rain.forward import (
    Z_SCATTER,
    ZDR_SCATTER,
    BlockState,
    Corrected,
    Losses,
    Misfit,
    SweepState,
    pair_of,
)
from bayeskdp.rain.wet_path import LAPSE_RATE, WetPath

Array = NDArray[np.float64]

# Chosen on simulated volumes, and checked against disdrometers (docs/attenuation.md).
PRIOR_MEAN = SweepState(0.0, 0.0, 0.0, -0.3, 0.0, -0.1, 0.0, 0.0, 0.0)
_PRIOR_SD = SweepState(2.5, 0.4, 0.01, 0.6, 0.15, 0.07, 0.06, 0.15, 0.5)
_UNKNOWN_BAND_SD = _PRIOR_SD._replace(z_bias=5.0, alpha=1.5, beta=1.5)
_TEMPERATURE_SD = 3.5  # °C, of the rain about what its depth below the layer implies
_LEAST_SHARE = -0.85  # by which α, β and hail may fall short of the table's: S band's, where C band stands in
RAY_SD = 0.3  # dB of Z from ray to ray where nothing blocks the beam
_PATCH_KM2 = 10.0  # of rain that counts as one sample of drop size
_PATCH_RAYS = 8.0  # that share such a patch, and so an offset
_MOST_PATCHES = 200.0  # beyond these, the errors of the table outweigh those of sampling
_WILD_Z, _WILD_ZDR = 4 * Z_SCATTER, 6 * ZDR_SCATTER  # dB of misfit at which a block counts half
_USUAL_SDS = 2.0  # of the prior, within which rain lies
_STRAIN = 3.0  # the prior holds the fit back, so the error is some times what shows
_CORRECTED_SHARE = 0.35  # of the expected attenuation; a moment that surely shows less has been corrected
_CORRECTED_SDS = 4.0  # by which it must also fall short of all of it


class Equations(NamedTuple):
    """The log likelihood of a step from the present state, to second order."""

    information: Array
    score: Array


class Slopes(NamedTuple):
    """The derivatives of each block's losses by the last six entries of the state, as (6, blocks)."""

    z: Field
    zdr: Field


def prior_sd(table: RainTable, band: str | None, layer: MeltingLayer) -> SweepState:
    """The doubt about α and β includes that about the temperature, which matters most at S band."""
    if not band:
        return _UNKNOWN_BAND_SD
    per_degree = float(table.log_alpha.per_degree[table.position(np.array(table.moderate))])
    warmth = per_degree * np.hypot(_TEMPERATURE_SD, LAPSE_RATE * layer.error_km)
    return _PRIOR_SD._replace(alpha=np.hypot(_PRIOR_SD.alpha, warmth), beta=np.hypot(_PRIOR_SD.beta, warmth))


def bounded(state: SweepState) -> SweepState:
    return state._replace(**{name: max(getattr(state, name), _LEAST_SHARE) for name in ("alpha", "beta", "hail")})


def strain(state: SweepState, spread: SweepState) -> float:
    """The relative error to add where only impossible rain explains the sweep, as when ice is taken for rain."""
    beyond = np.abs(np.subtract(state, PRIOR_MEAN)) - _USUAL_SDS * np.array(spread)
    excess = SweepState(*np.maximum(beyond, 0).tolist())
    return _STRAIN * (excess.alpha + excess.oblateness)


def size_slopes(misfit: Misfit) -> Field:
    """The derivatives of the drops' size by the intercept, its trend and the oblateness."""
    return -np.array([np.ones_like(misfit.intensity), misfit.intensity, np.ones_like(misfit.intensity)])


def loss_slopes(table: RainTable, state: SweepState, losses: Losses, misfit: Misfit) -> Slopes:
    z, zdr = np.zeros((2, 6, losses.rain.size), np.float32)
    total, by_size = losses.rain + losses.hail, size_slopes(misfit)
    z[:3] = by_size * (total * table.log_alpha.slope.take(misfit.position))
    zdr[:3] = by_size * (losses.zdr * table.log_beta.slope.take(misfit.position))
    z[2] -= total
    alpha, beta, hail = (1 + share for share in (state.alpha, state.beta, state.hail))
    z[3], zdr[4], z[5] = losses.rain / alpha, losses.zdr / beta, losses.hail / hail
    return Slopes(z, zdr)


def equations_of(
    path: WetPath,
    table: RainTable,
    blocks: BlockState,
    misfit: Misfit,
    slopes: Slopes,
    corrected: Corrected,
    robust: bool,
) -> Equations:
    """The offset of each ray's Z is integrated out, so that a blocked beam teaches nothing false."""
    # A row for each entry of the state, and a last one for the misfit.
    z, zdr = np.zeros((2, len(PRIOR_MEAN) + 1, path.kdp.size), np.float32)
    z[0], zdr[1], z[2], z[-1], zdr[-1] = 1, 1, path.range_km, misfit.z, misfit.zdr
    z[3:6], zdr[3:6] = (slope * size_slopes(misfit) for slope in (misfit.z_slope, misfit.zdr_slope))
    z[5] -= 1 / NEPERS_PER_DB
    zdr[5] += table.zdr.cold.take(misfit.position) * path.level_share
    for rows, by_loss, done in zip((z, zdr), slopes, corrected, strict=True):
        if not done:
            rows[3:-1] -= path.so_far(by_loss)
    pair = pair_of(misfit, blocks)
    z -= pair.gain * zdr

    patches = path.area_km2 / _PATCH_KM2
    patches /= 1 + (patches * pair.z).sum() * Z_SCATTER**2 / _MOST_PATCHES
    z_weight, zdr_weight = patches * pair.z, patches * pair.zdr
    weight = path.by_ray(z_weight) + 1e-12
    offset = path.by_ray(z_weight * z[-1]) / weight
    blocked = np.minimum(offset - (offset @ weight) / weight.sum(), 0)
    if robust:
        z_weight /= 1 + ((z[-1] - blocked[path.ray]) / _WILD_Z) ** 2
        zdr_weight /= 1 + (zdr[-1] / _WILD_ZDR) ** 2
    freedom = 1 / (path.by_ray(z_weight) + 1 / (_PATCH_RAYS * (RAY_SD**2 + blocked**2)))
    terms = (z, z_weight), (zdr, zdr_weight), (path.by_ray(z_weight * z), -freedom)
    both = np.sum([np.einsum("in,jn->ij", x * w, x, dtype=np.float64) for x, w in terms], axis=0)
    return Equations(both[:-1, :-1], both[:-1, -1])


def condition(equations: Equations, state: SweepState, spread: SweepState) -> tuple[SweepState, NDArray]:
    """One step, and the covariance after it. The two biases have heavy tails, since some radars are far off."""
    variance = np.square(spread)
    variance[:2] += 0.5 * np.square(state[:2])
    covariance = np.linalg.inv(equations.information + np.diag(1 / variance))
    step = covariance @ (equations.score - np.subtract(state, PRIOR_MEAN) / variance)
    return SweepState(*(state + step).tolist()), covariance


def find_corrected(equations: Equations, state: SweepState) -> Corrected:
    """From the α and β that the sweep shows when no prior holds them."""
    free, covariance = condition(equations, state, _PRIOR_SD._replace(z_bias=10.0, zdr_bias=2.0, alpha=2.0, beta=2.0))
    sd = SweepState(*np.sqrt(np.diag(covariance)))
    z = bool(1 + free.alpha < _CORRECTED_SHARE and -free.alpha > _CORRECTED_SDS * sd.alpha)
    # Zdr drifts with range for other reasons too, so on its own it must show very nearly no attenuation.
    alone = abs(1 + free.beta) + _CORRECTED_SDS * sd.beta < 2 * _CORRECTED_SHARE
    return Corrected(z, bool(alone or (z and 1 + free.beta < 0.5)))
