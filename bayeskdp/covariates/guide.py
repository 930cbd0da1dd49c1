"""The guide on blocks: the Kdp that corrected Z and Zdr imply, and what the surrounding phase shows beyond it."""

import functools
from typing import Any

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.covariates.slopes import NEXT_RAYS, PATCH_KM, PATCH_RAYS, TINY, Slopes, ice_kdp, rhohv_dip
from bayeskdp.covariates.ties import UNEXPLAINED, Term, fit_ties, terms_of
from bayeskdp.covariates.windows import along_rays, gaussian
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, band_of
from bayeskdp.preparation import Prepared
from bayeskdp.quality.contents import BeamContents

ZDR_LIMITS = (-0.5, 4.0)  # dB; what rain can have
_WEAKEST_LOG_Z = -7.0  # ln(Z / 40 dBZ): 10 dBZ; weaker echo has the ties of that
_USUAL_ZDR, _ZDR_POWER, _HEAVIEST = 1.25, 0.23, 3.5  # dB at 40 dBZ and its power in Z, up to 55 dBZ; T-matrix rain
_SLOPE_WINDOW = (0.25, 0.5, 0.25)  # the blocks that one slope averages

# The scales and spreads below were chosen by likelihood and error on simulated and real sweeps.
# The gain is taken over a long stretch, then from other rays ever closer: weights of rays, km, prior precision.
_GAINS = (((0.3, 1.0, 0.3), 10.0, 6.0), (PATCH_RAYS, PATCH_KM, 12.0), (NEXT_RAYS, 0.8, 30.0))
_GAIN_LIMITS = (0.1, 8.0)  # more than 10 dB is no matter of drop size
_GAIN_SPREAD = 0.4  # share by which Kdp strays from the guide within one block
_UNCHECKED = 0.6  # share of the gain's error that the ray's own phase has not used up in finding it
_COLD_ERROR = 0.2  # relative error of the guide where the beam holds snow, whose Z says little of its Kdp
_ICE_ERROR = 0.7  # the same, where it holds nothing but ice
_ERROR_PER_DB, _MOST_DB = 0.015, 25.0  # the same for each dB of attenuation, of which some 7% is in doubt
_MELTING_SHARE = 0.25  # of the beam, from which melting snow dominates the moments
_DELTA_KM = 1.5  # standard deviation of the window beyond which a bump of phase is Kdp and not δ
_MOST_DELTA = 8.0  # degrees
_UNREST_RAYS, _UNREST_KM = 2.5, 1.5  # standard deviations of the patch over which misfit is pooled
_UNREST_SHARE = 0.28  # of the guide: the misfit that rain has anyway
_UNREST_IN_GAIN = 0.3  # share of a patch's unrest that its mean keeps: it holds some ten independent slopes
_LIGHT_KDP = 0.3  # degrees/km; below it the gain mostly keeps its prior, whatever the slopes show
_SIGNIFICANCE = 2.0  # standard errors by which the pooled misfit must exceed the noise


def usual_zdr(log_z: Any) -> Any:
    """In dB, of rain with this ln(Z / 40 dBZ). It takes NumPy and JAX arrays."""
    return _USUAL_ZDR * np.e ** (_ZDR_POWER * log_z.clip(max=_HEAVIEST))


def guide_blocks(prepared: Prepared, slopes: Slopes) -> dict[str, Field]:
    """As (rays, blocks). At a gate,  ln guide = intercept + z_power · ln(Z / 40 dBZ) + zdr_slope · Zdr."""
    echo, correction, band = prepared.sweep_fit.model.echo, prepared.first_correction, band_of(prepared.sweep.band)
    dip = rhohv_dip(prepared.sweep, prepared.clean, slopes)
    melting_signal = np.minimum(prepared.contents.melting / _MELTING_SHARE, 1)
    if prepared.sweep.rhohv is not None:
        melting_signal *= dip

    # The ties are worked out on the blocks with echo alone.
    log_z = np.fmax((echo.dbz + correction.z.take(echo.index) - 40) * np.float32(NEPERS_PER_DB), _WEAKEST_LOG_Z)
    zdr = echo.zdr + correction.zdr.take(echo.index)
    zdr = np.where(np.isnan(zdr), usual_zdr(log_z), zdr.clip(*ZDR_LIMITS))
    contents = BeamContents(*(share.take(echo.index) for share in prepared.contents))
    factors, deltas = terms_of(log_z, zdr, dip.take(echo.index), melting_signal.take(echo.index), contents, band)

    has_z = np.floor(along_rays(echo.spread_out(np.isfinite(echo.dbz)), _SLOPE_WINDOW))
    slopes = slopes._replace(known=slopes.known * has_z, kdp=slopes.kdp * has_z)
    log_at_40dbz = np.log(band.kdp_at_40dbz * echo.level_share)

    def slope_for(log_tie: Field | float) -> Field:
        kdp = np.exp(log_at_40dbz + Z_POWER * log_z + log_tie)
        return along_rays(echo.spread_out(kdp), _SLOPE_WINDOW) * slopes.known

    delta_slopes = {
        k: x._replace(values=slopes.of(echo.spread_out(x.values)).take(echo.index)) for k, x in deltas.items()
    }
    seen, noise, usual = (x.take(echo.index) for x in (slopes.kdp, slopes.variance, slope_for(0.0)))
    ties = fit_ties(seen, noise, usual, factors, delta_slopes)

    def total(terms: dict[str, Term], part: str = "values") -> Field:
        return sum(ties[name] * getattr(term, part) for name, term in terms.items())  # type: ignore[return-value]

    log_tie, per_log_z, per_zdr = (total(factors, part) for part in ("values", "per_log_z", "per_zdr"))
    slopes = slopes._replace(kdp=slopes.kdp - echo.spread_out(total(delta_slopes)))
    guide, gain, variance = _with_gain(slopes, slope_for(log_tie))
    misfit, intercept = slopes.kdp - guide, log_at_40dbz + log_tie - per_log_z * log_z - per_zdr * zdr
    loss_db, ice = np.minimum(np.abs(correction.z - correction.z[:, :1]), _MOST_DB), prepared.contents.ice
    variance += (_ERROR_PER_DB * loss_db) ** 2 + _COLD_ERROR**2 * (prepared.contents.melting + ice)
    variance += (_ICE_ERROR * ice**2) ** 2
    # The gain was read from the surrounding slopes. Where those are restless, part of their unrest is in it.
    unrest = _unrest(slopes, misfit, guide)
    variance += (_UNREST_IN_GAIN * unrest / (guide + _LIGHT_KDP)) ** 2
    del deltas["zdr_delta"]  # the ray's model takes that from each gate's own Zdr
    return {
        "intercept": echo.spread_out(intercept, np.log(band.kdp_at_40dbz) + ties["sweep"]) + np.log(gain),
        "z_power": echo.spread_out(per_log_z) + Z_POWER,
        "zdr_slope": echo.spread_out(per_zdr),
        "guide_error": np.sqrt(variance),
        "ice_kdp": ice_kdp(slopes, misfit, guide),
        "rhohv_dip": dip,
        "melting_signal": melting_signal,
        "mixed_delta": echo.spread_out(total(deltas)),
        "neighbour_delta": _neighbours_delta(slopes, misfit),
        "unrest": unrest,
    }


def _with_gain(slopes: Slopes, guide: Field) -> tuple[Field, Field, Field]:
    """The guide times the gain that the phase shows, that gain, and its relative variance. It follows drop size."""
    gains, supports = [], []
    for across, km, prior in _GAINS:
        weight = guide / (2 * slopes.variance + (_GAIN_SPREAD * guide) ** 2 + UNEXPLAINED**2)
        weight *= np.float32(2 * km / slopes.block_km)  # the number of blocks in the window
        seen, implied = (slopes.pooled(weight * x, across, km) + prior for x in (slopes.kdp, guide))
        gains.append((seen / implied).clip(*_GAIN_LIMITS))
        supports.append(implied)
        guide = guide * gains[-1]
    return guide, np.prod(gains, axis=0), _UNCHECKED**2 / supports[0]


@functools.lru_cache(maxsize=16)
def _bump_weights(block_km: float) -> tuple[float, ...]:
    """They turn Kdp into the phase that it makes, less the running mean of that phase."""
    taps = np.array(gaussian(_DELTA_KM / block_km))
    before = (np.cumsum(taps) - taps / 2)[: taps.size // 2]
    return tuple(2 * block_km * np.r_[before, 0, -before[::-1]])


def _neighbours_delta(slopes: Slopes, misfit: Field) -> Field:
    """The brief bumps of phase that the guide leaves unexplained on the next rays, in degrees."""
    beside = slopes.neighbours.weighted_sum(misfit, NEXT_RAYS) / sum(NEXT_RAYS)
    return along_rays(beside, _bump_weights(slopes.block_km)).clip(-_MOST_DELTA, _MOST_DELTA)


def _unrest(slopes: Slopes, misfit: Field, guide: Field) -> Field:
    """The spread of the surrounding slopes, in degrees/km, beyond what noise and rain account for."""
    weight = slopes.known / (slopes.variance + (_UNREST_SHARE * guide) ** 2)
    rays = _UNREST_RAYS * slopes.neighbours.links.any()
    count, chi_square, precision = (
        slopes.pooled(x, gaussian(rays), _UNREST_KM) + TINY for x in (slopes.known, weight * misfit**2, weight)
    )
    # A Gaussian window holds as many independent values as a flat one of 2 √π standard deviations.
    looks = max(2 * np.pi**0.5 * rays, 1.0) * 2 * np.pi**0.5 * _UNREST_KM / slopes.block_km
    excess = chi_square - count - _SIGNIFICANCE * np.sqrt(count * np.float32(2 / looks))
    return np.sqrt(np.maximum(excess, 0) / precision)
