"""The models that give Kdp a shape to follow, and leave the amount to the phase.

    Kdp = g · positive(gain + texture) + ice
    Φdp(k + 1) = Φdp(k) + 2 Δr Kdp(k)
    Ψ = Φdp + δ + noise,    δ = b Kdp + c + the part that Zdr predicts + wander

The shape g comes from Z, Zdr and the neighbouring rays in `GUIDED`, and from the phase alone in `PHASE`. Gain,
texture, ice, wander and the correlated part of the noise are Ornstein-Uhlenbeck processes of unit variance in
range. docs/model.md lists the covariates, and `statespace.parameters` the parameters.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from statespace.backscatter import backscatter_phase
from statespace.model import Gate, Model, Quantities, State
from statespace.noise import Contaminated
from statespace.parameters import GUIDED_DEFAULTS, PHASE_DEFAULTS

_PROCESSES = ("gain", "texture", "ice", "wander", "noise")

_LEAST_WANDER = 0.05  # degrees; the δ of drizzle, and it keeps a square root away from zero
_LEAST_DRIFT = 1e-5  # degrees²/km of Φdp; far below any noise, and it keeps a square root away from zero
_BEND = 0.4  # of the shape; sharper and the Kalman engine loses its grip on a gain near zero
_DRIZZLE_KDP = 0.01  # degrees/km; some 20 dBZ, which no phase can tell from nothing
_OUTLIER_WIDENING = 4.0  # an outlier has at least twice the noise of its neighbours
_KNEE_WIDTH = 0.6  # dB over which δ starts to grow with Zdr; about twice the noise of Zdr
_DELTA_SCATTER = 0.6  # of δ about that of usual rain with the same Kdp, in T-matrix rain
# A shape that is faint, or below this Kdp in degrees/km, misses more of the detail; chosen on simulated scenes.
_FAINT_TEXTURE, _LIGHT_KDP = 0.47, 0.3
_ICE_DOUBT = 0.7  # share of the other rays' Kdp of ice by which this ray's may differ
_CAP_SHARPNESS = 4.0  # with which the shape levels off at the heaviest rain: at half of that it loses 1.5%
_MOST_ADAPTATION = 3.0  # factor on the noise; a sweep that differs by more needs a fit of its own
_UNGUIDED_GAIN, _UNGUIDED_TEXTURE = (
    0.5,
    0.6,
)  # of Kdp about a shape from the phase alone; as in the phase model
# Relative detail of Kdp that neither Z nor the phase resolves; chosen on simulated volumes.
_HAIL_TEXTURE, _COLD_TEXTURE = 0.24, 0.34
# Covariates that rays made by hand may lack: plain rain, and no neighbours.
_SHARES = ("melting", "ice", "hail_share", "unguided", "no_zdr", "melting_signal", "melting_delta", "rhohv_dip")
_SURROUNDINGS = (
    "patch_gain",
    "neighbour_z",
    "neighbour_delta",
    "guide_error",
    "ice_kdp",
    "unrest",
    "usual_delta",
    "entry_delta",
)
_ABSENT = {"log_most_kdp": 10.0, "melting_km": 1.0, "roughness": 0.0, "roughness_power": 0.5} | dict.fromkeys(
    _SHARES + _SURROUNDINGS, 0.0
)


def _positive(x: Array) -> Array:
    """1 + x, bent away from zero. An exponential would serve too, but its linearisation overshoots in a big cell."""
    return 0.5 * (1 + x + jnp.sqrt((1 + x) ** 2 + _BEND**2))


def report(gate: Gate, state: State) -> Quantities:
    near_edge, gain, texture, ice, wander, _ = state
    kdp = gate.shape * _positive(gate.gain_sd * gain + gate.texture_sd * texture) + gate.ice_mean + gate.ice_sd * ice
    delta = backscatter_phase(gate, kdp, gate.shape) + gate.zdr_delta + gate.wander_sd * wander
    return Quantities(near_edge + gate.gate_km * kdp, kdp, delta)


def transition(gate: Gate, state: State, shocks: State) -> State:
    phidp = state[0] + 2 * gate.gate_km * report(gate, state).kdp + gate.unseen_sd * shocks[0]
    processes = zip(_PROCESSES, state[1:], shocks[1:], strict=True)
    return phidp, *(getattr(gate, f"{n}_memory") * x + getattr(gate, f"{n}_renewal") * e for n, x, e in processes)


def observe(gate: Gate, state: State) -> Contaminated:
    phidp, _, delta = report(gate, state)
    expected = phidp + delta + gate.correlated_sd * state[-1]
    return Contaminated(expected, gate.white_variance, gate.outlier_variance, gate.outlier_share)


def initial(gate: Gate, shocks: State) -> State:
    return jnp.hypot(gate.start_sd, gate.start_error) * shocks[0], *shocks[1:]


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
        "wander_sd": jnp.sqrt(wander),
        "unseen_sd": jnp.sqrt(known.leap_scale**2 * known.leap + _LEAST_DRIFT * known.gate_km),
        "white_variance": (1 - known.noise_correlated) * variance,
        "correlated_sd": jnp.sqrt(known.noise_correlated * variance),
        "outlier_variance": _OUTLIER_WIDENING * variance + known.outlier_sd**2,
    }
    lengths = {name: getattr(known, f"{name}_km") for name in _PROCESSES}
    lengths["wander"] += (known.melting_km - known.wander_km) * lasting / wander
    for name, km in lengths.items():
        steps = known.gate_km / km
        terms[f"{name}_memory"], terms[f"{name}_renewal"] = jnp.exp(-steps), jnp.sqrt(-jnp.expm1(-2 * steps))
    return terms


def _from_reflectivity(given: Gate) -> dict[str, Array]:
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
    delta = known.delta_per_zdr * excess + known.melting_delta + known.neighbour_delta_weight * known.neighbour_delta

    # Z says less about Kdp in hail, in melting snow and in ice than in rain, and nothing where it is missing.
    looser = known.hail_gain_sd**2 * known.hail_share + known.cold_gain_sd**2 * (known.melting + known.ice)
    gain_sd = jnp.sqrt(known.gain_sd**2 + looser + _UNGUIDED_GAIN**2 * known.unguided + known.guide_error**2)
    log_shape -= jax.nn.softplus(_CAP_SHARPNESS * (log_shape - known.log_most_kdp)) / _CAP_SHARPNESS
    terms = _common_terms(known, jnp.exp(log_shape), rough_delta, (known.melting_wander * known.melting_signal) ** 2)
    texture = known.z_error**2 + (known.zdr_slope * known.zdr_error) ** 2 + (known.hail_sd * known.hail) ** 2
    texture += _HAIL_TEXTURE**2 * known.hail_share + _COLD_TEXTURE**2 * (known.melting + known.ice)
    texture += _UNGUIDED_TEXTURE**2 * known.unguided
    return terms | {"zdr_delta": delta, "gain_sd": gain_sd, "texture_sd": jnp.sqrt(texture)}


def _from_phase(given: Gate) -> dict[str, Array]:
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


GUIDED = Model(
    states=("phidp", *_PROCESSES),
    initial=initial,
    transition=transition,
    observe=observe,
    report=report,
    derive=_from_reflectivity,
)
PHASE = dataclasses.replace(GUIDED, derive=_from_phase)
