"""The covariates of the guided model, which docs/model.md defines."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayeskdp.covariates import gates
from bayeskdp.covariates.guide import ZDR_LIMITS, guide_blocks, usual_zdr
from bayeskdp.covariates.observations import CovariateSet, Pieces
from bayeskdp.covariates.roughness import error_after_smoothing
from bayeskdp.covariates.slopes import TINY, rough_kdp, rough_slopes
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, band_of
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import block_sums
from bayeskdp.quality.flags import FLAG_TYPE, Flag
from bayeskdp.quality.heights import block_range_km

_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM = 1.4, 0.3  # the shorter applies; best for Kdp on simulated scenes
_WEATHER_RHOHV = 0.8  # where the phase is not usable, Z counts as weather only above this
_SPIKE_DB = 4.0  # above both neighbours: three times the noise of Z, so a point target
_HEAVIEST_RAIN = 32.0  # times the Kdp of 40 dBZ: some 300 mm/h
_NO_ECHO = -12.0  # ln of Kdp in degrees/km
_NEAR_POWER = 0.4  # of the next rays' rough Kdp where Z is missing, as the phase model learns it; the rest is the wide
_RAIN_ALLOWANCE, _FAINTEST_KDP = 8.0, 0.05  # times the Kdp of usual rain, and degrees/km: the most that rain gives
_THICK_ICE_DBZ = 20.0  # about where the Kdp of dendrites peaks, at that of 40 dBZ of rain
_BIG_DROPS_DBZ = (25.0, 35.0)  # Zdr is believed more and more over this span; below it, a high one is insects
_WEAK_DBZ_AT_10_KM = 0.0  # stands in for an SNR of 10 dB where the file has no SNR
_UNSURE_LAYER_KM = (0.25, 0.6)  # as the error of the melting layer's height grows so, any weak echo may be ice
_ALOFT_SHARES = (0.03, 0.4)  # of melting snow and ice in the beam, over which Kdp is freed to be negative


def _gather(prepared: Prepared) -> Pieces:
    sweep, clean, contents, correction = prepared.sweep, prepared.clean, prepared.contents, prepared.first_correction
    assert sweep.reflectivity is not None
    band, size, slopes = band_of(sweep.band), clean.blocks.size, rough_slopes(sweep, clean)
    pieces, blocks = gates.noise_pieces(prepared), guide_blocks(prepared, slopes)

    # A wild phase inside echo marks clutter, whose RHOHV can be high and whose Z would draw a false cell.
    weather = clean.echo if sweep.rhohv is None else clean.used | (sweep.rhohv > _WEATHER_RHOHV)
    weather = weather & (clean.flags & FLAG_TYPE(Flag.NOT_WEATHER) == 0) & np.isfinite(sweep.reflectivity)
    zdr = np.full_like(sweep.phase, np.nan) if sweep.zdr is None else sweep.zdr
    pieces.gates.update(dbz=sweep.reflectivity, zdr=zdr, weather=weather)
    if sweep.snr is None:
        sensitivity = _WEAK_DBZ_AT_10_KM + 20 * np.log10(np.maximum(block_range_km(sweep, size), 0.1) / 10)
        blocks["weak_dbz"] = sensitivity + np.full_like(correction.z, prepared.sweep_fit.model.shared.z_bias)

    # Where there is echo but no Z to trust, the phase gives the shape. Clutter only adds to Z, so Z still bounds it.
    dbz, rough = clean.blocks.dbz + correction.z, rough_kdp(slopes)
    from_phase = _NEAR_POWER * rough.log_near + (1 - _NEAR_POWER) * rough.log_wide
    blocks["log_rough"] = np.fmin(from_phase, np.log(_RAIN_ALLOWANCE * band.kdp_in_rain(dbz) + _FAINTEST_KDP))
    blocks["unguided"] = (block_sums(clean.echo & ~weather, size) > 0) | clean.track.foreign

    # Kdp may be negative above the melting layer, and in weak echo as far as the layer's height is in doubt.
    dbz = np.where(np.isnan(dbz), 40 + (from_phase - np.log(band.kdp_at_40dbz)) / (Z_POWER * NEPERS_PER_DB), dbz)
    doubt = gates.ramp(prepared.layer.error_km, _UNSURE_LAYER_KM) * gates.weak_enough_for_ice(dbz)
    frozen = (contents.melting + contents.ice) / (1 - contents.hail + TINY)  # of what surrounds any hail
    blocks["maybe_ice"] = np.maximum(gates.ramp(frozen, _ALOFT_SHARES), doubt)
    most = band.kdp_at_40dbz * np.exp(0.5 * NEPERS_PER_DB * np.minimum(dbz - _THICK_ICE_DBZ, 0))
    blocks["ice_kdp"] = blocks["ice_kdp"].clip(-most, most)  # more is insects or clutter

    blocks["mixed_delta"] += _offset_excess(prepared)
    blocks["intercept"] += blocks["z_power"] * correction.z * NEPERS_PER_DB
    pieces.blocks.update(blocks, zdr_correction=correction.zdr)
    pieces.blocks.update(melting=contents.melting, ice=contents.ice, hail_share=contents.hail)
    z_gates = min(_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM / sweep.gate_km)
    pieces.scalars.update(
        z_gates=z_gates,
        z_error=error_after_smoothing(sweep.reflectivity, weather, z_gates),
        spike_db=_SPIKE_DB if size > 1 else np.inf,  # a long gate can hold a whole cell
        log_kdp_at_40dbz=np.log(band.kdp_at_40dbz),
    )
    return pieces


def _offset_excess(prepared: Prepared) -> float:
    """Degrees by which the cleaned phase lies too high, which then count as δ and not as Φdp.

    Quality control guesses the δ of the rain that the rays enter from the phase alone. Zdr tells it better.
    """
    clean, correction = prepared.clean, prepared.first_correction
    rays, first = clean.track.entries()
    at = (rays[nearer := first <= np.median(first)], first[nearer]) if rays.size else (rays, first)
    dbz, zdr = clean.blocks.dbz[at] + correction.z[at], clean.blocks.zdr[at] + correction.zdr[at]
    if clean.entry_delta is None or not (known := np.isfinite(dbz + zdr)).any():
        return 0.0
    per_zdr, knee = band_of(prepared.sweep.band).delta_from_zdr
    delta = gates.ramp(dbz, _BIG_DROPS_DBZ) * per_zdr * (zdr.clip(knee, ZDR_LIMITS[1]) - knee)
    return clean.entry_delta - float(np.median(delta[known]))


def _terms(pieces: Pieces) -> dict[str, Array]:
    fields, scalars, terms = pieces.gates, pieces.scalars, gates.blocks_at_gates(pieces)
    if "weak_dbz" in terms:
        fields["margin_db"] = fields["dbz"] - terms.pop("weak_dbz")
    padded = jnp.pad(fields["dbz"], ((1, 1), (0, 0)), constant_values=jnp.nan)
    dbz = jnp.fmin(fields["dbz"], jnp.fmax(padded[2:], padded[:-2]) + scalars["spike_db"])
    [(log_z, has_z)] = gates.smoothed((dbz - 40) * NEPERS_PER_DB, fields["weather"], scalars["z_gates"])
    unguided = ~has_z & (terms["unguided"] > 0)
    from_z = terms.pop("intercept") + terms.pop("z_power") * log_z
    log_guide = jnp.where(has_z, from_z, jnp.where(unguided, terms.pop("log_rough"), _NO_ECHO))

    # δ follows Zdr closely and needs its detail. For Kdp it is the noisier guide, so there it is smoothed more.
    valid = jnp.isfinite(fields["zdr"]) & (fields["weather"] | jnp.isfinite(fields["phase"]))
    both = gates.smoothed(fields["zdr"], valid, scalars["z_gates"], 2 * scalars["z_gates"])
    usual, shift = usual_zdr((log_guide - scalars["log_kdp_at_40dbz"]) / Z_POWER), terms.pop("zdr_correction")
    zdr, broad_zdr = (jnp.where(known, jnp.clip(mean + shift, *ZDR_LIMITS), usual) for mean, known in both)
    log_guide += terms.pop("zdr_slope") * broad_zdr * has_z

    return (
        gates.noise_terms(pieces)
        | terms
        | {
            "log_guide": jnp.minimum(log_guide, scalars["log_kdp_at_40dbz"] + np.log(_HEAVIEST_RAIN)),
            "unguided": unguided.astype(zdr.dtype),
            "zdr": zdr,
            "no_zdr": (~both[0][1]).astype(zdr.dtype),
            "z_error": scalars["z_error"],
            "texture_km": 2 * scalars["z_gates"] * scalars["gate_km"],
        }
    )


GUIDED = CovariateSet(_gather, _terms, reads_moments=True)
