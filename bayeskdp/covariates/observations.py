"""A sweep made ready for a model: the stage between quality control and the engines."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.bands import NEPERS_PER_DB, band_of
from bayeskdp.core.chunks import Chunk
from bayeskdp.core.geometry import beam_position
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.covariates import coarse
from bayeskdp.covariates.fine import assemble
from bayeskdp.covariates.moments import corrected_moments
from bayeskdp.covariates.roughness import error_after_smoothing
from bayeskdp.quality.blocks import FEWEST_GATES
from bayeskdp.quality.control import CleanPhase
from statespace import Rays

_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM = 1.2, 0.32  # the shorter applies; best for Kdp on simulated scenes
# Relative spread and length of the detail of Kdp that the phase cannot resolve: about what Z shows in rain.
_UNGUIDED_TEXTURE, _UNGUIDED_TEXTURE_KM = 0.33, 0.4
_WEAK_DBZ_AT_10_KM = 0.0  # stands in for an SNR of 10 dB where the file has no SNR
_WEAK_SNR = 10.0  # dB


@dataclass(frozen=True)
class Observations:
    """Fields are (rays, gates) and blocks (rays, blocks). `rays` cuts out what one call of an engine takes."""

    model: str
    sweep: Sweep
    clean: CleanPhase
    fields: dict[str, NDArray]
    blocks: dict[str, Field]
    scalars: dict[str, float]

    def pieces(self, chunk: Chunk, width: int) -> tuple[dict, dict, dict]:
        """What `assemble` takes for the chunk. The shapes do not depend on the radar, so neither does the program."""
        empty = {"phase": np.nan, "rhohv": np.nan}
        fields = {name: chunk.cut(values, width, empty.get(name, 0)) for name, values in self.fields.items()}
        blocks = {name: chunk.cut(x, width, 0, chunk.gates // FEWEST_GATES + 2) for name, x in self.blocks.items()}
        return fields, blocks, {name: np.float32(value) for name, value in self.scalars.items()}

    def rays(self, chunk: Chunk, width: int) -> Rays:
        """The chunk's rays, padded with empty gates and rays to (chunk.gates, width)."""
        return assemble(self.model, *self.pieces(chunk, width))


def observe(sweep: Sweep, clean: CleanPhase, model: str, freezing_level_km: float | None = None) -> Observations:
    """``model`` is "guided", "phase" or "paper". Only "guided" reads Z and Zdr, and it needs Z."""
    fields: dict[str, NDArray] = {"phase": clean.phase}
    scalars = {"gate_km": sweep.gate_km, "start_error": clean.offset_error}
    if model == "paper":
        return Observations(model, sweep, clean, fields, {}, scalars)

    band, slopes = band_of(sweep.band), coarse.rough_slopes(sweep, clean)
    z_gates = min(_Z_SMOOTHING_GATES, _Z_SMOOTHING_KM / sweep.gate_km)
    scalars |= {
        "block_gates": clean.blocks.size,
        "blocks": slopes.kdp.shape[1],
        "log_kdp_at_40dbz": float(np.log(band.kdp_at_40dbz)),
        "texture_km": 2 * z_gates * sweep.gate_km,
    }
    if sweep.rhohv is not None:
        fields["rhohv"] = sweep.rhohv
    if sweep.snr is not None:
        fields["margin_db"] = sweep.snr - _WEAK_SNR
    if model == "guided":
        moments = corrected_moments(sweep, clean, band)
        blocks, shift = coarse.from_reflectivity(slopes, moments, clean, band)
        fields |= moments._asdict()
        scalars |= {"z_gates": z_gates, "sweep_shift": shift}
        scalars["z_error"] = error_after_smoothing(moments.log_z, moments.log_z, moments.valid, z_gates)
        scalars["zdr_error"] = error_after_smoothing(moments.zdr, moments.log_z, moments.zdr_valid, 2 * z_gates)
        if sweep.snr is None and sweep.reflectivity is not None:
            sensitivity = _WEAK_DBZ_AT_10_KM + 20 * np.log10(np.maximum(sweep.range_km, 0.1) / 10)
            fields["margin_db"] = sweep.reflectivity - (sensitivity - shift / NEPERS_PER_DB).astype(np.float32)
    else:
        blocks = coarse.from_phase(slopes)
        scalars |= {"texture_sd": _UNGUIDED_TEXTURE, "texture_km": _UNGUIDED_TEXTURE_KM}
    blocks["leap"] = clean.track.leap
    if freezing_level_km is not None:
        centres = sweep.range_km[0] + (np.arange(slopes.kdp.shape[1]) + 0.5) * clean.blocks.km
        blocks["above_freezing_km"] = beam_height_km(sweep, centres) - freezing_level_km
    return Observations(
        model, sweep, clean, fields, {k: v.astype("f4", copy=False) for k, v in blocks.items()}, scalars
    )


def beam_height_km(sweep: Sweep, range_km: NDArray) -> NDArray:
    """Above sea level, (rays, ranges). A sweep without elevations counts as level."""
    elevation = np.zeros(len(sweep.phase)) if sweep.elevation is None else np.nan_to_num(sweep.elevation)
    return beam_position(range_km, elevation[:, None])[1] + sweep.altitude_km
