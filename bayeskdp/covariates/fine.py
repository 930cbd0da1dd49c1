"""The models' covariates gate by gate, in JAX so that the many small steps fuse. Arrays are (gates, rays)."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayeskdp.bands import Z_POWER
from bayeskdp.covariates.coarse import HAIL_FROM, TYPICAL_DECORRELATION
from statespace import Rays

_REACH = 4  # gates on either side in every smoothing
_RHOHV_GATES = 1.5  # standard deviation of the smoothing of RHOHV
_RHOHV_LIMITS = (0.5, 0.9995)  # estimates pass 1 in weak echo, and are quantised near it
_MISSING_DECORRELATION = 0.1  # an RHOHV of 0.95, where the sweep has the field but this stretch does not
_NO_ECHO = -12.0  # ln of Kdp in degrees/km
_RAIN_FROM, _RAIN_WIDTH = -1.6, 1.15  # ln(Z / 40 dBZ): dry snow and crystals fade out from 28 to 33 dBZ
_MELTING_KM = 0.5  # depth of the melting layer below the freezing level
_DETAIL = 0.15  # share of the finest detail of Z that is noise even after smoothing; chosen on simulated scenes


def _smooth(values: Array, valid: Array, width: Array | float) -> tuple[Array, Array]:
    """The Gaussian mean along the ray over valid gates, and the weight that it rests on."""
    taps = jnp.exp(-0.5 * (jnp.arange(-_REACH, _REACH + 1, dtype=jnp.float32) / width) ** 2)

    def blur(field: Array) -> Array:
        padded = jax.lax.optimization_barrier(jnp.pad(field, ((_REACH, _REACH), (0, 0))))
        return sum(tap * padded[shift : shift + len(field)] for shift, tap in enumerate(taps))  # type: ignore[return-value]

    weight = blur(valid.astype(jnp.float32))
    return blur(jnp.where(valid, values, 0)) / (weight + 1e-9), weight


def _noise_terms(fields: Mapping[str, Array], zero: Array) -> dict[str, Array]:
    terms = {"decorrelation": zero, "gate_decorrelation": zero, "weakness": fields.get("weakness", zero)}
    if "rhohv" in fields:
        valid = jnp.isfinite(fields["rhohv"])
        own = 1 / jnp.clip(fields["rhohv"], *_RHOHV_LIMITS) ** 2 - 1
        mean, weight = _smooth(own, valid, _RHOHV_GATES)
        mean = jnp.where(weight > 0.03, mean, _MISSING_DECORRELATION)
        terms["decorrelation"] = jnp.log(mean / TYPICAL_DECORRELATION)
        terms["gate_decorrelation"] = jnp.where(valid, jnp.log(own / mean), 0)
    return terms


def _reflectivity_terms(
    fields: Mapping[str, Array], blocks: Mapping[str, Array], scalars: Mapping[str, Array], decorrelation: Array
) -> tuple[dict[str, Array], Array]:
    width, valid = scalars["z_gates"], fields["valid"]
    fine, weight = _smooth(fields["log_z"], valid, width)
    echo = weight > 0.06
    fine += _DETAIL * (_smooth(fields["log_z"], valid, 2.5 * width)[0] - fine)
    log_z = fine + blocks["z_shift"]
    hail = 0.5 * (log_z - HAIL_FROM + jnp.sqrt((log_z - HAIL_FROM) ** 2 + 0.5))
    # Zdr is the noisier guide, so it is smoothed more for Kdp; δ follows it closely and needs the detail.
    broad_zdr, zdr_weight = _smooth(fields["zdr"], fields["zdr_valid"], 2 * width)
    anomalies = {
        "z_anomaly": log_z - blocks["z_mean"],
        "zdr_anomaly": jnp.where(zdr_weight > 0.06, jnp.clip(broad_zdr, -0.5, 5) - blocks["zdr_mean"], 0),
        "hail": hail,
        "hail_anomaly": hail - blocks["hail_mean"],
        "hail_rhohv_anomaly": hail * decorrelation,
        "neighbour_gain": blocks["neighbour_gain"],
    }
    terms = {name: jnp.where(echo, values, 0) for name, values in anomalies.items()}
    terms["log_guide"] = jnp.where(echo, scalars["log_kdp_at_40dbz"] + Z_POWER * log_z, _NO_ECHO)
    terms["zdr"] = jnp.clip(_smooth(fields["zdr"], fields["zdr_valid"], width)[0], -0.5, 5)
    return terms, jnp.where(echo, fine + scalars["sweep_shift"], _NO_ECHO)


@functools.partial(jax.jit, static_argnames="model")
def assemble(model: str, fields: Mapping[str, Array], blocks: Mapping[str, Array], scalars: Mapping[str, Any]) -> Rays:
    """Turn fields of (rays, gates) and of (rays, blocks) into what the engines take."""
    fields = {name: values.T for name, values in fields.items()}
    phase = fields["phase"]
    covariates = {name: scalars[name] for name in ("gate_km", "start_error")}
    if model == "paper":
        return Rays(phase, covariates)

    gate = jnp.arange(len(phase), dtype=jnp.float32)
    position = jnp.clip((gate + 0.5) / scalars["block_gates"] - 0.5, 0, scalars["blocks"] - 1)
    left = position.astype(jnp.int32)
    share = (position - left)[:, None]
    leap = blocks["leap"].T[((gate + 0.5) / scalars["block_gates"]).astype(jnp.int32)] / scalars["block_gates"]
    blocks = {name: (1 - share) * values.T[left] + share * values.T[left + 1] for name, values in blocks.items()}

    covariates |= _noise_terms(fields, jnp.zeros_like(phase))
    if model == "guided":
        terms, log_z = _reflectivity_terms(fields, blocks, scalars, covariates["decorrelation"])
    else:
        terms = {name: blocks[name] for name in ("log_near_kdp", "log_wide_kdp", "faint")}
        log_z = (blocks["log_wide_kdp"] - scalars["log_kdp_at_40dbz"]) / Z_POWER
    maybe_ice = jnp.clip((_RAIN_FROM - log_z) / _RAIN_WIDTH, 0, 1)
    if "above_freezing_km" in blocks:
        maybe_ice = jnp.clip(1 + blocks["above_freezing_km"] / _MELTING_KM, 0, 1)
    covariates |= terms | {"maybe_ice": maybe_ice, "ice_evidence": blocks["ice_evidence"], "leap": leap}
    textures = ("texture_km", "z_error", "zdr_error") if model == "guided" else ("texture_km", "texture_sd")
    return Rays(phase, covariates | {name: scalars[name] for name in textures})
