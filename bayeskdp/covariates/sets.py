"""The covariates of the guided and the phase model. docs/model.md defines each."""

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.covariates import fine
from bayeskdp.covariates.guide import from_reflectivity, melting_km, rhohv_dip
from bayeskdp.covariates.moments import corrected_moments
from bayeskdp.covariates.noise_level import noise_level
from bayeskdp.covariates.observations import CovariateSet, Pieces, common_pieces
from bayeskdp.covariates.roughness import error_after_smoothing
from bayeskdp.covariates.slopes import ice_fields, rough_slopes
from bayeskdp.covariates.unguided import rough_kdp, usual_delta
from bayeskdp.physics.bands import NEPERS_PER_DB, band_of
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import block_sums

_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM = 1.2, 0.32  # the shorter applies; best for Kdp on simulated scenes
# Relative spread and length of the detail of Kdp that the phase cannot resolve: about what Z shows in rain.
_UNGUIDED_TEXTURE, _UNGUIDED_TEXTURE_KM = 0.28, 0.4
_RAIN_ALLOWANCE, _FAINTEST_KDP = 8.0, 0.05  # times the Kdp of usual rain, and degrees/km: the most that rain gives
_MELTING_DEPTH_KM = 0.5  # below the freezing level
_DROP_SIZE_KM = 4.0  # over which drop size, and so the δ that Kdp does not predict, holds
_WEAK_DBZ_AT_10_KM = 0.0  # stands in for an SNR of 10 dB where the file has no SNR
_WEAK_SNR = 10.0  # dB
_NEAREST_KM = 0.1  # keeps the logarithm of a range finite
_UNSURE_LAYER_KM = (0.25, 0.6)  # as the error of the melting layer's height grows so, any weak echo may be ice
_ALOFT_SHARES = (0.03, 0.4)  # of melting snow and ice in the beam, over which Kdp is freed to be negative


def _ramp(values: Field | float, span: tuple[float, float]) -> Field:
    return np.clip((values - span[0]) / (span[1] - span[0]), 0, 1)


def _shared_pieces(prepared: Prepared) -> Pieces:
    sweep, clean, pieces = prepared.sweep, prepared.clean, common_pieces(prepared)
    count = clean.track.leap.shape[1]
    pieces.scalars.update(
        block_gates=clean.blocks.size, blocks=count, log_kdp_at_40dbz=np.log(band_of(sweep.band).kdp_at_40dbz)
    )
    pieces.scalars.update(noise_level(pieces.gates["phase"], sweep.rhohv))
    if sweep.rhohv is not None:
        pieces.gates["rhohv"] = sweep.rhohv
    if sweep.snr is not None:
        pieces.gates["margin_db"] = sweep.snr - _WEAK_SNR
    pieces.blocks["leap"] = clean.track.leap
    return pieces


def _guided_pieces(prepared: Prepared) -> Pieces:
    sweep, clean, contents, pieces = prepared.sweep, prepared.clean, prepared.contents, _shared_pieces(prepared)
    assert sweep.reflectivity is not None
    z_gates = min(_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM / sweep.gate_km)
    slopes = rough_slopes(sweep, clean)
    moments = corrected_moments(prepared, slopes)
    blocks, shift = from_reflectivity(prepared, slopes, moments)
    rough = rough_kdp(slopes)
    # Where there is echo but no Z to trust, the phase gives the shape.
    unguided = (block_sums(clean.echo & ~moments.valid, clean.blocks.size) > 0) | clean.track.foreign
    # Clutter only adds to Z, so even a Z that is no guide bounds that shape.
    band = band_of(sweep.band)
    most = band.kdp_in_rain(clean.blocks.dbz + band.alpha * moments.path + blocks["z_shift"] / NEPERS_PER_DB)
    near, wide = (np.fmin(x, np.log(_RAIN_ALLOWANCE * most + _FAINTEST_KDP)) for x in (rough.log_near, rough.log_wide))
    blocks |= {"unguided": unguided, "log_near_kdp": near, "log_wide_kdp": wide}
    blocks |= {"melting": contents.melting, "ice": contents.ice, "hail_share": contents.hail}
    pieces.blocks.update({name: x.astype("f4", copy=False) for name, x in blocks.items()})
    pieces.blocks["aloft"] = _ramp(contents.melting + contents.ice, _ALOFT_SHARES)
    pieces.scalars.update(layer_doubt=_ramp(prepared.layer.error_km, _UNSURE_LAYER_KM), melting_km=melting_km(prepared))
    pieces.gates.update(log_z=moments.log_z, valid=moments.valid, zdr=moments.zdr, zdr_valid=moments.zdr_valid)
    pieces.scalars.update(
        texture_km=2 * z_gates * sweep.gate_km,
        z_gates=z_gates,
        sweep_shift=shift,
        z_error=error_after_smoothing(moments.log_z, moments.log_z, moments.valid, z_gates),
        zdr_error=error_after_smoothing(moments.zdr, moments.log_z, moments.zdr_valid, 2 * z_gates),
    )
    if sweep.snr is None:
        sensitivity = _WEAK_DBZ_AT_10_KM + 20 * np.log10(np.maximum(sweep.range_km, _NEAREST_KM) / 10)
        pieces.gates["margin_db"] = sweep.reflectivity - (sensitivity - shift / NEPERS_PER_DB).astype(np.float32)
    return pieces


def _unguided_pieces(prepared: Prepared) -> Pieces:
    pieces, slopes = _shared_pieces(prepared), rough_slopes(prepared.sweep, prepared.clean)
    band, accepted = band_of(prepared.sweep.band), prepared.clean.track.accepted
    slopes = slopes._replace(kdp=slopes.kdp - slopes.of(usual_delta(rough_kdp(slopes), band)))
    rough = rough_kdp(slopes)
    delta, rays = usual_delta(rough, band), np.flatnonzero(accepted.any(axis=1))
    # The offset has taken up the δ of the rain in which the rays begin.
    pieces.scalars["entry_delta"] = np.median(delta[rays, accepted[rays].argmax(axis=1)]) if rays.size else 0.0
    falling = np.minimum(slopes.kdp, 0) * np.float32(np.sqrt(2))  # only half of a symmetric misfit is negative
    blocks = {
        "log_near_kdp": rough.log_near,
        "log_wide_kdp": rough.log_wide,
        "faint": rough.faint,
        "usual_delta": delta,
        **ice_fields(slopes, falling, np.exp(rough.log_wide)),
        "melting_signal": rhohv_dip(prepared, slopes) * (prepared.sweep.rhohv is not None),
    }
    # A melting layer that was found owes something to Z, so this model heeds only one that was given.
    layer, given = prepared.layer, prepared.layer.source == "given"
    height = prepared.sweep.beam_height_km(prepared.sweep.range_km[:: prepared.clean.blocks.size])
    blocks["aloft"] = given * _ramp(height, (layer.top_km - _MELTING_DEPTH_KM, layer.top_km))
    pieces.scalars["layer_doubt"] = float(not given)
    pieces.blocks.update({name: x.astype("f4", copy=False) for name, x in blocks.items()})
    pieces.scalars.update(texture_sd=_UNGUIDED_TEXTURE, texture_km=_UNGUIDED_TEXTURE_KM)
    pieces.scalars["melting_km"] = _DROP_SIZE_KM
    return pieces


GUIDED = CovariateSet(_guided_pieces, fine.guided_terms, reads_moments=True)
UNGUIDED = CovariateSet(_unguided_pieces, fine.unguided_terms)
