"""The terms of the guided and the phase model that depend on no state: shapes, spreads and lengths, gate by gate."""

import jax
import jax.numpy as jnp
from jax import Array

from statespace.model import Gate
from statespace.parameters import GUIDED_DEFAULTS, PHASE_DEFAULTS

PROCESSES = ("gain", "texture", "ice", "wander", "noise")

_LEAST_WANDER = 0.05  # degrees; the δ of drizzle, and it keeps a square root away from zero
_LEAST_DRIFT = 1e-5  # degrees²/km of Φdp; far below any noise, and it keeps a square root away from zero
_DRIZZLE_KDP = 0.01  # degrees/km; some 20 dBZ, which no phase can tell from nothing
_OUTLIER_WIDENING = 4.0  # an outlier has at least twice the noise of its neighbours
_MOST_ADAPTATION = 3.0  # factor on the noise; a sweep that differs by more needs a fit of its own
_KNEE_WIDTH = 0.6  # dB over which δ starts to grow with Zdr; about twice the noise of Zdr
_DELTA_SCATTER = 0.6  # of δ about that of usual rain with the same Kdp, in T-matrix rain
_DRIFT_KM = 8.0  # over which the error of the guide holds: about the stretch on which the phase calibrates it
_CAP_SHARPNESS = 4.0  # with which the shape levels off at the heaviest rain: at half of that it loses 1.5%

# Relative spreads of Kdp that the phase cannot teach a fit. They were chosen on simulated scenes.
_ICE_DOUBT = 0.7  # of this ray's Kdp of ice about the other rays'
_HAIL_TEXTURE, _COLD_TEXTURE = 0.24, 0.38  # the detail that Z does not show in hail, and in melting snow and ice
_UNGUIDED_GAIN, _UNGUIDED_TEXTURE = 0.5, 0.6  # where Z is missing
_FAINT_TEXTURE, _LIGHT_KDP = 0.47, 0.3  # the phase's own shape misses more where it is faint, or under so many °/km

# Covariates that rays made by hand may lack. These values mean plain rain, and no neighbours.
_ABSENT = {
    **dict.fromkeys(("melting", "ice", "hail_share", "melting_signal", "mixed_delta", "rhohv_dip"), 0.0),
    **dict.fromkeys(("patch_gain", "neighbour_z", "neighbour_delta", "guide_error", "ice_kdp", "unrest"), 0.0),
    **dict.fromkeys(("unguided", "no_zdr", "usual_delta", "entry_delta", "roughness"), 0.0),
    "log_most_kdp": 10.0,
    "melting_km": 1.0,
    "roughness_power": 0.5,
}


def _noisier_than_usual(known: Gate) -> Array:
    """The spread of this sweep's noise over that of the fitted sweeps, at each gate's RHOHV."""
    both = (known.roughness > 0) & (known.usual_roughness > 0)
    ratio = known.roughness / jnp.where(both, known.usual_roughness, 1)
    ratio *= jnp.exp((known.roughness_power - known.usual_roughness_power) * known.decorrelation)
    return jnp.where(both, jnp.clip(ratio, 1 / _MOST_ADAPTATION, _MOST_ADAPTATION), 1)


def _common_terms(known: Gate, shape: Array, rough_delta: Array | float, lasting: Array) -> dict[str, Array]:
    """``rough_delta`` and ``lasting`` are variances of δ in degrees²: brief, and holding over ``melting_km``."""
    decorrelation = jnp.exp(known.rhohv_power * known.decorrelation + known.gate_rhohv_power * known.gate_decorrelation)
    variance = known.noise_sd**2 * decorrelation + known.noise_floor**2 + known.weak_noise**2 * known.weakness
    variance *= _noisier_than_usual(known) ** 2
    wander = _LEAST_WANDER**2 + known.kdp_wander**2 * shape + rough_delta + lasting
    ice_kdp = known.ice_weight * known.ice_kdp
    ice_variance = known.ice_floor**2 + (known.ice_scale * known.ice_evidence) ** 2 + (_ICE_DOUBT * ice_kdp) ** 2
    terms = {
        "shape": shape,
        "ice_mean": known.maybe_ice * ice_kdp,
        "ice_sd": known.maybe_ice * jnp.sqrt(ice_variance),
        "drift_sd": known.guide_error,
        "wander_sd": jnp.sqrt(wander),
        "unseen_sd": jnp.sqrt(known.leap_scale**2 * known.leap + _LEAST_DRIFT * known.gate_km),
        "white_variance": (1 - known.noise_correlated) * variance,
        "correlated_sd": jnp.sqrt(known.noise_correlated * variance),
        "outlier_variance": _OUTLIER_WIDENING * variance + known.outlier_sd**2,
    }
    lengths = {name: getattr(known, f"{name}_km") for name in PROCESSES}
    lengths["wander"] += (known.melting_km - known.wander_km) * lasting / wander
    drift = (shape * known.guide_error) ** 2
    lengths["ice"] += (_DRIFT_KM - known.ice_km) * drift / (drift + known.maybe_ice**2 * ice_variance + _LEAST_DRIFT**2)
    for name, km in lengths.items():
        steps = known.gate_km / km
        terms[f"{name}_memory"], terms[f"{name}_renewal"] = jnp.exp(-steps), jnp.sqrt(-jnp.expm1(-2 * steps))
    return terms


def from_reflectivity(given: Gate) -> dict[str, Array]:
    known = Gate(**GUIDED_DEFAULTS | _ABSENT | vars(given))
    log_shape = (
        known.log_guide
        + known.log_gain
        + known.z_slope * known.z_anomaly
        + known.zdr_slope * known.zdr_anomaly
        + known.hail_slope * known.hail_anomaly
        + known.hail_rhohv_slope * known.hail_rhohv_anomaly
        + known.patch_weight * known.patch_gain
        + known.neighbour_weight * known.neighbour_gain
        + known.neighbour_z_weight * known.neighbour_z
    )
    above_knee = known.zdr * (1 - known.ice) - known.zdr_knee  # dry ice has no δ, whatever its Zdr
    excess = 0.5 * (above_knee + jnp.sqrt(above_knee**2 + _KNEE_WIDTH**2))
    rough_delta = (known.zdr_wander * excess) ** 2 + known.hail_wander**2 * known.hail_share
    rough_delta += known.no_zdr * (_DELTA_SCATTER * known.delta_per_zdr * excess) ** 2
    rough_delta += (known.dip_wander * known.rhohv_dip) ** 2 + (known.unrest_wander * known.unrest) ** 2
    rough_delta += (_DELTA_SCATTER * known.neighbour_delta) ** 2
    delta = known.delta_per_zdr * excess + known.mixed_delta + known.neighbour_delta_weight * known.neighbour_delta

    # Z says less about Kdp in hail than in rain, and nothing where it is missing.
    gain_sd = jnp.sqrt(known.gain_sd**2 + known.hail_gain_sd**2 * known.hail_share + _UNGUIDED_GAIN**2 * known.unguided)
    log_shape -= jax.nn.softplus(_CAP_SHARPNESS * (log_shape - known.log_most_kdp)) / _CAP_SHARPNESS
    terms = _common_terms(known, jnp.exp(log_shape), rough_delta, (known.melting_wander * known.melting_signal) ** 2)
    texture = known.z_error**2 + (known.zdr_slope * known.zdr_error) ** 2 + (known.hail_sd * known.hail) ** 2
    texture += _HAIL_TEXTURE**2 * known.hail_share + _COLD_TEXTURE**2 * (known.melting + known.ice)
    texture += _UNGUIDED_TEXTURE**2 * known.unguided
    return terms | {"zdr_delta": delta, "gain_sd": gain_sd, "texture_sd": jnp.sqrt(texture)}


def from_phase(given: Gate) -> dict[str, Array]:
    known = Gate(**PHASE_DEFAULTS | _ABSENT | vars(given))
    slopes = known.near_power * known.log_near_kdp + known.wide_power * known.log_wide_kdp
    shape = jnp.exp(known.log_gain + slopes + known.faint_gain * known.faint)
    lasting = (known.melting_wander * known.melting_signal) ** 2 + (_DELTA_SCATTER * known.usual_delta) ** 2
    terms = _common_terms(known, shape, 0.0, lasting)
    # Where the shape is mostly noise, it gives the size of Kdp and no more.
    size = known.maybe_ice * known.faint * (jnp.exp(known.log_wide_kdp) + _DRIZZLE_KDP)
    return terms | {
        "ice_sd": jnp.sqrt(terms["ice_sd"] ** 2 + size**2 + _LEAST_DRIFT**2),
        "zdr_delta": known.usual_delta - known.entry_delta,
        "texture_sd": known.texture_sd + _FAINT_TEXTURE * (known.faint + _LIGHT_KDP / (_LIGHT_KDP + shape)),
    }
