"""The model of a ray: Kdp follows a given shape, and the phase sets the amount.

    Kdp = shape · positive(gain + texture) + ice
    Φdp(k + 1) = Φdp(k) + 2 Δr Kdp(k)
    Ψ = Φdp + δ + noise,    δ = b Kdp + c + predicted δ + wander

The shape comes from Z and Zdr in `GUIDED`, and from the phase of the surrounding rays in `PHASE`. Gain, texture, wander
and the correlated part of the noise are Ornstein-Uhlenbeck processes of unit variance along the ray. The equations come
first here, then the terms that size them. `statespace.parameters` has the parameters with their priors, and
docs/model.md defines the covariates.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from statespace.backscatter import backscatter_phase
from statespace.model import Gate, Model, Quantities, State
from statespace.noise import Contaminated
from statespace.parameters import GUIDED_DEFAULTS, PHASE_DEFAULTS

PROCESSES = ("gain", "texture", "wander", "noise")
_BEND = 0.4  # share of the shape; a smaller value makes the Kalman linearisation diverge where the gain is near zero


def _positive(x: Array) -> Array:
    """1 + x, bent away from zero. An exponential would serve too, but its linearisation overshoots in a big cell."""
    return 0.5 * (1 + x + jnp.sqrt((1 + x) ** 2 + _BEND**2))


def report(gate: Gate, state: State) -> Quantities:
    near_edge, gain, texture, wander, _ = state
    rain = gate.shape * _positive(gate.gain_sd * gain + gate.texture_sd * texture)
    kdp = rain + gate.ice_mean + gate.ice_sd * gain
    delta = backscatter_phase(gate, kdp, gate.shape) + gate.zdr_delta + gate.wander_sd * wander
    return Quantities(near_edge + gate.gate_km * kdp, kdp, delta)


def transition(gate: Gate, state: State, shocks: State) -> State:
    phidp = state[0] + 2 * gate.gate_km * report(gate, state).kdp + gate.unseen_sd * shocks[0]
    processes = zip(PROCESSES, state[1:], shocks[1:], strict=True)
    return phidp, *(getattr(gate, f"{n}_memory") * x + getattr(gate, f"{n}_renewal") * e for n, x, e in processes)


def observe(gate: Gate, state: State) -> Contaminated:
    phidp, _, delta = report(gate, state)
    expected = phidp + delta + gate.correlated_sd * state[-1]
    return Contaminated(expected, gate.white_variance, gate.outlier_variance, gate.outlier_share)


def initial(gate: Gate, shocks: State) -> State:
    return jnp.hypot(gate.start_sd, gate.start_error) * shocks[0], *shocks[1:]


# The terms, which depend on no state. The phase is an integral and cannot show the fine errors of Kdp, so no fit can
# learn the shares below. They were chosen on simulated volumes, for intervals that hold in each kind of precipitation.
_GAIN_KM = 6.0  # over which the error of the guide holds
_HAIL_GAIN, _HAIL_TEXTURE = 0.2, 0.36  # shares of the shape: Z says less about Kdp in hail
_COLD_TEXTURE = 0.38  # the same in melting snow and ice
_UNGUIDED_GAIN, _UNGUIDED_TEXTURE = 0.5, 0.6  # the same where Z is missing
_PHASE_TEXTURE, _PHASE_TEXTURE_KM = 0.28, 0.4  # the detail of rain's Kdp that the phase cannot resolve
_FAINT_TEXTURE, _LIGHT_KDP = 0.47, 0.3  # more of it where the slope is mostly noise, or under so many degrees/km
_ICE_DOUBT = 1.2  # spread of this ray's Kdp of ice about the other rays', as a share of theirs
_DELTA_SCATTER = 0.6  # spread of δ about a value that is not from the gate's own Zdr, as a share; from T-matrix rain
_KNEE_WIDTH = 0.6  # dB over which δ starts to grow with Zdr; about twice the noise of Zdr
_LEAST_WANDER = 0.05  # degrees; the δ of drizzle
_DRIZZLE_KDP = 0.01  # degrees/km; some 20 dBZ, which no phase can tell from nothing
_OUTLIER_VARIANCE = 4.0  # times that of the noise: an outlier has at least twice the spread of its neighbours
_MOST_ADAPTATION = 3.0  # factor on the noise; a sweep that differs by more needs a fit of its own
_TINY = 1e-5  # keeps a square root away from zero, where its slope is infinite


def from_reflectivity(given: Gate) -> dict[str, Array]:
    known = Gate(**GUIDED_DEFAULTS | vars(given))
    shape = jnp.exp(known.log_guide)
    hail = jnp.sqrt(known.hail_share)  # a few stones are enough to mislead Z
    gain = known.gain_sd**2 + known.guide_error**2 + _HAIL_GAIN**2 * hail + _UNGUIDED_GAIN**2 * known.unguided
    texture = known.z_error**2 + _HAIL_TEXTURE**2 * hail + _COLD_TEXTURE**2 * (known.melting + known.ice)
    texture += _UNGUIDED_TEXTURE**2 * known.unguided

    above_knee = known.zdr * (1 - known.ice) - known.zdr_knee  # dry ice has no δ, whatever its Zdr
    big_drops = 0.5 * (above_knee + jnp.sqrt(above_knee**2 + _KNEE_WIDTH**2))
    delta = known.delta_per_zdr * big_drops + known.mixed_delta + known.neighbour_delta_weight * known.neighbour_delta
    wander = (known.zdr_wander * big_drops) ** 2 + (known.melting_wander * known.melting_signal) ** 2
    wander += (known.dip_wander * known.rhohv_dip) ** 2 + (known.unrest_wander * known.unrest) ** 2
    wander += _DELTA_SCATTER**2 * (known.neighbour_delta**2 + known.no_zdr * (known.delta_per_zdr * big_drops) ** 2)

    own = {"gain_sd": jnp.sqrt(gain), "texture_sd": jnp.sqrt(texture), "zdr_delta": delta}
    return own | _shared_terms(known, shape, wander, 0.0, (_GAIN_KM, known.texture_km, known.wander_km))


def from_phase(given: Gate) -> dict[str, Array]:
    known = Gate(**PHASE_DEFAULTS | vars(given))
    slopes = known.near_power * known.log_near_kdp + known.wide_power * known.log_wide_kdp
    shape = jnp.exp(known.log_gain + slopes + known.faint_gain * known.faint)
    texture = _PHASE_TEXTURE + _FAINT_TEXTURE * (known.faint + _LIGHT_KDP / (_LIGHT_KDP + shape))
    wander = (known.melting_wander * known.rhohv_dip) ** 2 + (_DELTA_SCATTER * known.usual_delta) ** 2
    # Where the slope is mostly noise, it gives the size of Kdp but not its sign.
    unsigned = (known.faint * (jnp.exp(known.log_wide_kdp) + _DRIZZLE_KDP)) ** 2

    own = {"texture_sd": texture, "zdr_delta": known.usual_delta}
    return own | _shared_terms(known, shape, wander, unsigned, (known.gain_km, _PHASE_TEXTURE_KM, known.wander_km))


def _shared_terms(
    known: Gate, shape: Array, wander: Array, unsigned: Array | float, lengths_km: tuple[Array | float, ...]
) -> dict[str, Array]:
    """``wander`` and ``unsigned`` are the variances that a model adds to δ, and to Kdp where there may be ice."""
    noise = known.noise_sd**2 * jnp.exp(known.rhohv_power * known.decorrelation) + known.noise_floor**2
    noise = (noise + known.weak_noise**2 * known.weakness) * _noisier_than_usual(known) ** 2
    terms = {
        "shape": shape,
        "ice_mean": known.maybe_ice * known.ice_kdp,
        "ice_sd": known.maybe_ice * jnp.sqrt(known.ice_floor**2 + (_ICE_DOUBT * known.ice_kdp) ** 2 + unsigned),
        "wander_sd": jnp.sqrt(_LEAST_WANDER**2 + known.kdp_wander**2 * shape + wander),
        "unseen_sd": jnp.sqrt(known.leap_scale**2 * known.leap + _TINY * known.gate_km),
        "white_variance": (1 - known.noise_correlated) * noise,
        "correlated_sd": jnp.sqrt(known.noise_correlated * noise),
        "outlier_variance": _OUTLIER_VARIANCE * noise + known.outlier_sd**2,
    }
    for name, km in zip(PROCESSES, (*lengths_km, known.noise_km), strict=True):
        steps = known.gate_km / km
        terms[f"{name}_memory"], terms[f"{name}_renewal"] = jnp.exp(-steps), jnp.sqrt(-jnp.expm1(-2 * steps))
    return terms


def _noisier_than_usual(known: Gate) -> Array:
    """The spread of this sweep's noise over that of the fitted sweeps, at each gate's RHOHV."""
    both = (known.roughness > 0) & (known.usual_roughness > 0)
    ratio = known.roughness / jnp.where(both, known.usual_roughness, 1)
    ratio *= jnp.exp((known.roughness_power - known.usual_roughness_power) * known.decorrelation)
    return jnp.where(both, jnp.clip(ratio, 1 / _MOST_ADAPTATION, _MOST_ADAPTATION), 1)


GUIDED = Model(
    states=("phidp", *PROCESSES),
    initial=initial,
    transition=transition,
    observe=observe,
    report=report,
    derive=from_reflectivity,
)
PHASE = dataclasses.replace(GUIDED, derive=from_phase)
