"""The models' covariates gate by gate, in JAX so that the many small steps fuse. Arrays are (gates, rays)."""

import functools
import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from bayeskdp.covariates.guide import hail_excess
from bayeskdp.covariates.observations import Pieces
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER
from statespace.algebra import kept, total

REACH = 4  # gates on either side in every smoothing
_LEAST_SHARE = 0.025  # of a window, for its mean to count: a lone gate two or three away
_RHOHV_GATES = 1.5  # standard deviation of the smoothing of RHOHV
_RHOHV_LIMITS = (0.5, 0.9995)  # estimates pass 1 in weak echo, and are quantised near it
_TYPICAL_DECORRELATION = 0.02  # (1 - ρ²)/ρ² at an RHOHV of 0.99
_MISSING_DECORRELATION = 0.05  # an RHOHV of 0.975, where the sweep has the field but this stretch does not
_WEAKEST_DB = -20.0  # below a weak echo; no usable phase is weaker
_NO_ECHO = -12.0  # ln of Kdp in degrees/km
_RAIN_FROM, _RAIN_WIDTH = -1.6, 1.15  # ln(Z / 40 dBZ): dry snow and crystals fade out from 28 to 33 dBZ
_THICK_ICE = -4.6  # ln(Z / 40 dBZ): 20 dBZ, about where the Kdp of dendrites peaks
# Small drops are round, so below 27 dBZ the Kdp of T-matrix rain falls faster than Z: by this further power.
_ROUND_DROPS, _DRIZZLE, _DRIZZLE_SPAN = 0.15, -3.0, 5.0
_ZDR_LIMITS = (-0.5, 5.0)  # dB; what rain can have
_USUAL_ZDR, _HEAVIEST = (1.25, 0.23), 3.5  # dB at 40 dBZ and its power in Z, up to 55 dBZ; from T-matrix rain
_HEAVIEST_RAIN = 32.0  # times the Kdp of 40 dBZ: some 300 mm/h
_BROAD = 2.5  # times the width of the smoothing of Z, for the part that takes the finest detail down
_UNGUIDED_POWERS = (0.4, 0.6)  # of the near and the wide rough Kdp where Z is missing; what the phase model learns
_DETAIL = 0.15  # share of the finest detail of Z that is noise even after smoothing; chosen on simulated scenes


def _bell(width: Array | float) -> Array:
    taps = jnp.exp(-0.5 * (jnp.arange(-REACH, REACH + 1, dtype=jnp.float32) / width) ** 2)
    return taps / taps.sum()


def _smooth(values: Array, valid: Array, *windows: Array) -> list[tuple[Array, Array]]:
    """For each window, the mean along the ray over valid gates and the share of the window that they fill."""
    padding = ((REACH, REACH), (0, 0))
    values, weights = kept([jnp.pad(jnp.where(valid, x, 0), padding) for x in (values, jnp.ones_like(values))])

    def blur(padded: Array, taps: Array) -> Array:
        return total(tap * padded[shift : shift + len(valid)] for shift, tap in enumerate(taps))

    shares = kept([blur(weights, taps) for taps in kept(windows)])
    return [(blur(values, taps) / (share + 1e-9), share) for taps, share in zip(kept(windows), shares, strict=True)]


def _noise_terms(pieces: Pieces) -> dict[str, Array]:
    fields = pieces.gates
    terms = dict.fromkeys(("decorrelation", "gate_decorrelation", "weakness"), jnp.zeros_like(fields["phase"]))
    terms |= {name: pieces.scalars[name] for name in ("roughness", "roughness_power")}
    if "margin_db" in fields:
        # Noise power over signal power, relative to a weak echo; 1 where that is unknown.
        margin = jnp.where(jnp.isnan(fields["margin_db"]), 0, fields["margin_db"])
        terms["weakness"] = jnp.exp(-NEPERS_PER_DB * jnp.maximum(margin, _WEAKEST_DB))
    if "rhohv" in fields:
        valid = jnp.isfinite(fields["rhohv"] + fields["phase"])
        own = 1 / jnp.clip(fields["rhohv"], *_RHOHV_LIMITS) ** 2 - 1
        [(mean, share)] = _smooth(own, valid, _bell(_RHOHV_GATES))
        mean = jnp.where(share > _LEAST_SHARE, mean, _MISSING_DECORRELATION)
        terms["decorrelation"] = jnp.log(mean / _TYPICAL_DECORRELATION)
        terms["gate_decorrelation"] = jnp.where(valid, jnp.log(own / mean), 0)
    return terms


def _reflectivity_terms(
    fields: Mapping[str, Array], blocks: Mapping[str, Array], scalars: Mapping[str, Array], decorrelation: Array
) -> tuple[dict[str, Array], Array]:
    width, valid = scalars["z_gates"], fields["valid"]
    [(fine, share)] = _smooth(fields["log_z"], valid, (1 - _DETAIL) * _bell(width) + _DETAIL * _bell(_BROAD * width))
    has_z = share > _LEAST_SHARE
    log_z = fine + blocks["z_shift"]
    hail = hail_excess(log_z)
    # Zdr is the noisier guide, so it is smoothed more for Kdp; δ follows it closely and needs the detail.
    (broad_zdr, zdr_share), (zdr, fine_share) = _smooth(
        fields["zdr"], fields["zdr_valid"], _bell(2 * width), _bell(width)
    )
    rain = 1 - blocks["melting"] - blocks["ice"] - blocks["hail_share"]  # elsewhere Zdr is not the drops' size
    zdr_anomaly = (jnp.clip(broad_zdr, *_ZDR_LIMITS) - blocks["zdr_mean"]) * rain
    anomalies = {
        "z_anomaly": log_z - blocks["z_mean"],
        "zdr_anomaly": jnp.where(zdr_share > _LEAST_SHARE, zdr_anomaly, 0),
        "hail": hail,
        "hail_anomaly": hail - blocks["hail_mean"],
        "hail_rhohv_anomaly": hail * decorrelation,
        **{name: blocks[name] for name in ("patch_gain", "neighbour_gain", "neighbour_z")},
    }
    terms = {name: jnp.where(has_z, values, 0) for name, values in anomalies.items()}
    guided = scalars["log_kdp_at_40dbz"] + blocks["z_power"] * log_z + blocks["log_tie"]
    guided -= _ROUND_DROPS * jnp.clip(_DRIZZLE - log_z, 0, _DRIZZLE_SPAN) * (1 - blocks["melting"] - blocks["ice"])
    unguided = ~has_z & (blocks["unguided"] > 0)
    from_phase = _UNGUIDED_POWERS[0] * blocks["log_near_kdp"] + _UNGUIDED_POWERS[1] * blocks["log_wide_kdp"]
    terms["log_guide"] = jnp.where(has_z, guided, jnp.where(unguided, from_phase, _NO_ECHO))
    terms["unguided"] = unguided.astype(fine.dtype)
    implied = (terms["log_guide"] - scalars["log_kdp_at_40dbz"]) / Z_POWER
    usual_zdr = _USUAL_ZDR[0] * jnp.exp(_USUAL_ZDR[1] * jnp.minimum(implied, _HEAVIEST))
    terms["zdr"] = jnp.where(fine_share > _LEAST_SHARE, jnp.clip(zdr, *_ZDR_LIMITS), usual_zdr)
    terms["no_zdr"] = (fine_share <= _LEAST_SHARE).astype(fine.dtype)
    return terms, jnp.where(has_z, fine + scalars["sweep_shift"], implied)


def _blocks_at_gates(pieces: Pieces) -> dict[str, Array]:
    """Block fields drawn as straight lines between the blocks' centres. ``leap`` is shared out evenly instead."""
    blocks, size = dict(pieces.blocks), pieces.scalars["block_gates"]
    gate = jnp.arange(len(pieces.gates["phase"]), dtype=jnp.float32)
    position = jnp.clip((gate + 0.5) / size - 0.5, 0, pieces.scalars["blocks"] - 1)
    left = kept(jnp.floor(position)).astype(jnp.int32)
    share = kept(position - left)[:, None]
    rows = functools.partial(jnp.take, axis=0, mode="clip")
    leap = rows(blocks.pop("leap"), ((gate + 0.5) / size).astype(jnp.int32)) / size
    lines = kept({name: (1 - share) * rows(x, left) + share * rows(x, left + 1) for name, x in blocks.items()})
    return lines | {"leap": leap}


def _maybe_ice(blocks: Mapping[str, Array], scalars: Mapping[str, Array], log_z: Array) -> Array:
    """Above the melting layer; and in any weak echo, as far as the layer's height is in doubt."""
    return jnp.maximum(blocks["aloft"], scalars["layer_doubt"] * jnp.clip((_RAIN_FROM - log_z) / _RAIN_WIDTH, 0, 1))


def guided_terms(pieces: Pieces) -> dict[str, Array]:
    blocks, scalars = _blocks_at_gates(pieces), pieces.scalars
    noise = _noise_terms(pieces)
    terms, log_z = _reflectivity_terms(pieces.gates, blocks, scalars, noise["decorrelation"])
    # Ice gives at most about the Kdp of 40 dBZ of rain, and thin ice less. More is insects or clutter.
    most = jnp.exp(scalars["log_kdp_at_40dbz"] + 0.5 * jnp.minimum(log_z - _THICK_ICE, 0))
    terms["maybe_ice"] = _maybe_ice(blocks, scalars, log_z)
    terms["ice_evidence"] = jnp.minimum(blocks["ice_evidence"], most)
    terms["log_most_kdp"] = scalars["log_kdp_at_40dbz"] + math.log(_HEAVIEST_RAIN)
    terms["ice_kdp"] = jnp.clip(blocks["ice_kdp"], -most, most)
    passed_on = (
        "rhohv_dip",
        "unrest",
        "guide_error",
        "leap",
        "melting",
        "ice",
        "hail_share",
        "melting_signal",
        "mixed_delta",
        "neighbour_delta",
    )
    terms |= {name: blocks[name] for name in passed_on}
    return noise | terms | {name: scalars[name] for name in ("texture_km", "melting_km", "z_error", "zdr_error")}


def unguided_terms(pieces: Pieces) -> dict[str, Array]:
    blocks, scalars = _blocks_at_gates(pieces), pieces.scalars
    passed_on = (
        "log_near_kdp",
        "log_wide_kdp",
        "faint",
        "usual_delta",
        "ice_evidence",
        "ice_kdp",
        "leap",
        "melting_signal",
    )
    terms = {name: blocks[name] for name in passed_on}
    terms["maybe_ice"] = _maybe_ice(blocks, scalars, (blocks["log_wide_kdp"] - scalars["log_kdp_at_40dbz"]) / Z_POWER)
    terms |= {name: scalars[name] for name in ("texture_km", "texture_sd", "melting_km", "entry_delta")}
    return _noise_terms(pieces) | terms
