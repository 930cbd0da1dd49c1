"""The models' covariates gate by gate, in JAX so that the many small steps fuse. Arrays are (gates, rays)."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from bayeskdp.core.bands import NEPERS_PER_DB, Z_POWER
from bayeskdp.covariates.coarse import HAIL_FROM, TYPICAL_DECORRELATION
from bayeskdp.covariates.observations import Pieces
from statespace.algebra import kept, total

REACH = 4  # gates on either side in every smoothing
_LEAST_SHARE = 0.025  # of a window, for its mean to count: a lone gate two or three away
_RHOHV_GATES = 1.5  # standard deviation of the smoothing of RHOHV
_RHOHV_LIMITS = (0.5, 0.9995)  # estimates pass 1 in weak echo, and are quantised near it
_MISSING_DECORRELATION = 0.1  # an RHOHV of 0.95, where the sweep has the field but this stretch does not
_WEAKEST_DB = -20.0  # below a weak echo; no usable phase is weaker
_NO_ECHO = -12.0  # ln of Kdp in degrees/km
_RAIN_FROM, _RAIN_WIDTH = -1.6, 1.15  # ln(Z / 40 dBZ): dry snow and crystals fade out from 28 to 33 dBZ
_THICK_ICE = -4.6  # ln(Z / 40 dBZ): 20 dBZ, about where the Kdp of dendrites peaks
_MELTING_KM = 0.5  # depth of the melting layer below the freezing level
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


def _noise_terms(fields: Mapping[str, Array], zero: Array) -> dict[str, Array]:
    terms = {"decorrelation": zero, "gate_decorrelation": zero, "weakness": zero}
    if "margin_db" in fields:
        # Noise power over signal power, relative to a weak echo; 1 where that is unknown.
        margin = jnp.where(jnp.isnan(fields["margin_db"]), 0, fields["margin_db"])
        terms["weakness"] = jnp.exp(-NEPERS_PER_DB * jnp.maximum(margin, _WEAKEST_DB))
    if "rhohv" in fields:
        valid = jnp.isfinite(fields["rhohv"] + fields["phase"])
        own = 1 / jnp.clip(fields["rhohv"], *_RHOHV_LIMITS) ** 2 - 1
        [(mean, share)] = _smooth(own, valid, _bell(_RHOHV_GATES))
        mean = jnp.where(share > _LEAST_SHARE, mean, _MISSING_DECORRELATION)
        terms["decorrelation"] = jnp.log(mean / TYPICAL_DECORRELATION)
        terms["gate_decorrelation"] = jnp.where(valid, jnp.log(own / mean), 0)
    return terms


def _reflectivity_terms(
    fields: Mapping[str, Array], blocks: Mapping[str, Array], scalars: Mapping[str, Array], decorrelation: Array
) -> tuple[dict[str, Array], Array]:
    width, valid = scalars["z_gates"], fields["valid"]
    [(fine, share)] = _smooth(fields["log_z"], valid, (1 - _DETAIL) * _bell(width) + _DETAIL * _bell(2.5 * width))
    echo = share > _LEAST_SHARE
    log_z = fine + blocks["z_shift"]
    hail = 0.5 * (log_z - HAIL_FROM + jnp.sqrt((log_z - HAIL_FROM) ** 2 + 0.5))
    # Zdr is the noisier guide, so it is smoothed more for Kdp; δ follows it closely and needs the detail.
    (broad_zdr, zdr_share), (zdr, _) = _smooth(fields["zdr"], fields["zdr_valid"], _bell(2 * width), _bell(width))
    anomalies = {
        "z_anomaly": log_z - blocks["z_mean"],
        "zdr_anomaly": jnp.where(zdr_share > _LEAST_SHARE, jnp.clip(broad_zdr, -0.5, 5) - blocks["zdr_mean"], 0),
        "hail": hail,
        "hail_anomaly": hail - blocks["hail_mean"],
        "hail_rhohv_anomaly": hail * decorrelation,
        "neighbour_gain": blocks["neighbour_gain"],
    }
    terms = {name: jnp.where(echo, values, 0) for name, values in anomalies.items()}
    terms["log_guide"] = jnp.where(echo, scalars["log_kdp_at_40dbz"] + Z_POWER * log_z, _NO_ECHO)
    terms["zdr"] = jnp.clip(zdr, -0.5, 5)
    return terms, jnp.where(echo, fine + scalars["sweep_shift"], _NO_ECHO)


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


def _maybe_ice(blocks: Mapping[str, Array], log_z: Array) -> Array:
    if "above_freezing_km" in blocks:
        return jnp.clip(1 + blocks["above_freezing_km"] / _MELTING_KM, 0, 1)
    return jnp.clip((_RAIN_FROM - log_z) / _RAIN_WIDTH, 0, 1)


def guided_terms(pieces: Pieces) -> dict[str, Array]:
    blocks, scalars = _blocks_at_gates(pieces), pieces.scalars
    noise = _noise_terms(pieces.gates, jnp.zeros_like(pieces.gates["phase"]))
    terms, log_z = _reflectivity_terms(pieces.gates, blocks, scalars, noise["decorrelation"])
    # Ice gives at most about the Kdp of 40 dBZ of rain, and thin ice less. More is insects or clutter.
    most = jnp.exp(scalars["log_kdp_at_40dbz"] + 0.5 * jnp.minimum(log_z - _THICK_ICE, 0))
    terms |= {"maybe_ice": _maybe_ice(blocks, log_z), "ice_evidence": jnp.minimum(blocks["ice_evidence"], most)}
    textures = {name: scalars[name] for name in ("texture_km", "z_error", "zdr_error")}
    return noise | terms | textures | {"leap": blocks["leap"]}


def unguided_terms(pieces: Pieces) -> dict[str, Array]:
    blocks, scalars = _blocks_at_gates(pieces), pieces.scalars
    terms = {name: blocks[name] for name in ("log_near_kdp", "log_wide_kdp", "faint", "ice_evidence", "leap")}
    terms["maybe_ice"] = _maybe_ice(blocks, (blocks["log_wide_kdp"] - scalars["log_kdp_at_40dbz"]) / Z_POWER)
    textures = {name: scalars[name] for name in ("texture_km", "texture_sd")}
    return _noise_terms(pieces.gates, jnp.zeros_like(pieces.gates["phase"])) | terms | textures
