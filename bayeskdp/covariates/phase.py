"""The covariates of the phase model, which takes nothing from Z or Zdr. docs/model.md defines them."""

import numpy as np
from jax import Array

from bayeskdp.core.sweep import Field
from bayeskdp.covariates import gates
from bayeskdp.covariates.observations import CovariateSet, Pieces
from bayeskdp.covariates.slopes import RoughKdp, ice_kdp, rhohv_dip, rough_kdp, rough_slopes
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, Band, band_of
from bayeskdp.preparation import Prepared
from bayeskdp.quality.heights import beam_of


def _usual_delta(rough: RoughKdp, band: Band) -> Field:
    """The backscatter phase of usual rain with this Kdp, in degrees. Heavier rain has bigger drops."""
    return band.delta_from_kdp * np.exp(0.25 * (rough.log_near + rough.log_wide)) * (1 - rough.faint)


def _gather(prepared: Prepared) -> Pieces:
    sweep, clean, layer, band = prepared.sweep, prepared.clean, prepared.layer, band_of(prepared.sweep.band)
    pieces, slopes = gates.noise_pieces(prepared), rough_slopes(sweep, clean)
    slopes = slopes._replace(kdp=slopes.kdp - slopes.of(_usual_delta(rough_kdp(slopes), band)))
    rough = rough_kdp(slopes)
    # A melting layer that was found owes something to Z, so this model heeds only one that was given.
    if layer.source == "given":
        maybe_ice = gates.ramp(
            beam_of(sweep, clean.blocks.size).height_km, (layer.top_km - layer.depth_km, layer.top_km)
        )
    else:
        implied_dbz = 40 + (rough.log_wide - np.log(band.kdp_at_40dbz)) / (Z_POWER * NEPERS_PER_DB)
        maybe_ice = gates.weak_enough_for_ice(implied_dbz)
    falling = np.minimum(slopes.kdp, 0) * np.float32(np.sqrt(2))  # only half of a symmetric misfit is negative
    pieces.blocks.update(
        log_near_kdp=rough.log_near,
        log_wide_kdp=rough.log_wide,
        faint=rough.faint,
        usual_delta=_usual_delta(rough, band),
        rhohv_dip=rhohv_dip(sweep, clean, slopes),
        maybe_ice=maybe_ice,
        ice_kdp=ice_kdp(slopes, falling, np.exp(rough.log_wide)),
    )
    return pieces


def _terms(pieces: Pieces) -> dict[str, Array]:
    return gates.noise_terms(pieces) | gates.blocks_at_gates(pieces)


PHASE = CovariateSet(_gather, _terms)
