"""The covariates of the guided and the phase model. docs/model.md defines each."""

import numpy as np

from bayeskdp.core.bands import NEPERS_PER_DB, band_of
from bayeskdp.covariates import coarse, fine
from bayeskdp.covariates.moments import corrected_moments
from bayeskdp.covariates.observations import CovariateSet, Pieces, common_pieces
from bayeskdp.covariates.roughness import error_after_smoothing
from bayeskdp.preparation import Prepared

_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM = 1.2, 0.32  # the shorter applies; best for Kdp on simulated scenes
# Relative spread and length of the detail of Kdp that the phase cannot resolve: about what Z shows in rain.
_UNGUIDED_TEXTURE, _UNGUIDED_TEXTURE_KM = 0.33, 0.4
_WEAK_DBZ_AT_10_KM = 0.0  # stands in for an SNR of 10 dB where the file has no SNR
_WEAK_SNR = 10.0  # dB


def _shared_pieces(prepared: Prepared) -> Pieces:
    sweep, clean, pieces = prepared.sweep, prepared.clean, common_pieces(prepared)
    count = clean.track.leap.shape[1]
    pieces.scalars.update(
        block_gates=clean.blocks.size, blocks=count, log_kdp_at_40dbz=np.log(band_of(sweep.band).kdp_at_40dbz)
    )
    if sweep.rhohv is not None:
        pieces.gates["rhohv"] = sweep.rhohv
    if sweep.snr is not None:
        pieces.gates["margin_db"] = sweep.snr - _WEAK_SNR
    pieces.blocks["leap"] = clean.track.leap
    if prepared.layer.source == "given":
        centres = sweep.range_km[0] + (np.arange(count) + 0.5) * clean.blocks.km
        pieces.blocks["above_freezing_km"] = (sweep.beam_height_km(centres) - prepared.layer.top_km).astype("f4")
    return pieces


def _guided_pieces(prepared: Prepared) -> Pieces:
    sweep, clean, pieces = prepared.sweep, prepared.clean, _shared_pieces(prepared)
    assert sweep.reflectivity is not None
    band, z_gates = band_of(sweep.band), min(_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM / sweep.gate_km)
    moments = corrected_moments(sweep, clean, band)
    blocks, shift = coarse.from_reflectivity(coarse.rough_slopes(sweep, clean), moments, clean, band)
    pieces.blocks.update({name: x.astype("f4", copy=False) for name, x in blocks.items()})
    pieces.gates.update(moments._asdict())
    pieces.scalars.update(
        texture_km=2 * z_gates * sweep.gate_km,
        z_gates=z_gates,
        sweep_shift=shift,
        z_error=error_after_smoothing(moments.log_z, moments.log_z, moments.valid, z_gates),
        zdr_error=error_after_smoothing(moments.zdr, moments.log_z, moments.zdr_valid, 2 * z_gates),
    )
    if sweep.snr is None:
        sensitivity = _WEAK_DBZ_AT_10_KM + 20 * np.log10(np.maximum(sweep.range_km, 0.1) / 10)
        pieces.gates["margin_db"] = sweep.reflectivity - (sensitivity - shift / NEPERS_PER_DB).astype(np.float32)
    return pieces


def _unguided_pieces(prepared: Prepared) -> Pieces:
    pieces = _shared_pieces(prepared)
    blocks = coarse.from_phase(coarse.rough_slopes(prepared.sweep, prepared.clean))
    pieces.blocks.update({name: x.astype("f4", copy=False) for name, x in blocks.items()})
    pieces.scalars.update(texture_sd=_UNGUIDED_TEXTURE, texture_km=_UNGUIDED_TEXTURE_KM)
    return pieces


GUIDED = CovariateSet(_guided_pieces, fine.guided_terms, reads_moments=True)
UNGUIDED = CovariateSet(_unguided_pieces, fine.unguided_terms)
