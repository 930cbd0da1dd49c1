"""What the guided and the phase model share: the covariates of the noise, and the step from blocks to gates.

The gate-by-gate part is JAX, so that its many small steps fuse. Its arrays are (gates, rays).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayeskdp.core.chunks import REACH
from bayeskdp.core.sweep import Field
from bayeskdp.covariates.noise_level import RHOHV_LIMITS, TYPICAL_DECORRELATION, noise_level
from bayeskdp.covariates.observations import Pieces, common_pieces
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.preparation import Prepared
from statespace.algebra import kept, total

_LEAST_SHARE = 0.025  # of a window, for its mean to count: a lone gate two or three away
_RHOHV_GATES = 1.5  # standard deviation of the smoothing of RHOHV
_MISSING_DECORRELATION = 0.05  # an RHOHV of 0.975, where the sweep has the field but this stretch does not
_WEAK_SNR = 10.0  # dB, at which `weakness` is 1
_WEAKEST_DB = -20.0  # below that; no usable phase is weaker
_CRYSTAL_DBZ = (33.0, 28.0)  # from the first down to the second, an echo of unknown height may more and more be ice


def ramp(values: Field | float, span: tuple[float, float]) -> Field:
    """From 0 to 1 over the span."""
    return np.clip((values - span[0]) * np.float32(1 / (span[1] - span[0])), 0, 1)


def weak_enough_for_ice(dbz: Field) -> Field:
    return ramp(dbz, _CRYSTAL_DBZ)


def noise_pieces(prepared: Prepared) -> Pieces:
    sweep, pieces = prepared.sweep, common_pieces(prepared)
    pieces.scalars.update(noise_level(pieces.gates["phase"], sweep.rhohv), block_gates=prepared.clean.blocks.size)
    if sweep.rhohv is not None:
        pieces.gates["rhohv"] = sweep.rhohv
    if sweep.snr is not None:
        pieces.gates["margin_db"] = sweep.snr - _WEAK_SNR
    pieces.blocks["leap"] = prepared.clean.track.leap
    return pieces


def noise_terms(pieces: Pieces) -> dict[str, Array]:
    fields = pieces.gates
    terms = dict.fromkeys(("decorrelation", "weakness"), jnp.zeros_like(fields["phase"]))
    terms |= {name: pieces.scalars[name] for name in ("roughness", "roughness_power")}
    if "margin_db" in fields:
        margin = jnp.where(jnp.isnan(fields["margin_db"]), 0, fields["margin_db"])
        terms["weakness"] = jnp.exp(-NEPERS_PER_DB * jnp.maximum(margin, _WEAKEST_DB))
    if "rhohv" in fields:
        own = 1 / jnp.clip(fields["rhohv"], *RHOHV_LIMITS) ** 2 - 1
        [(mean, known)] = smoothed(own, jnp.isfinite(fields["rhohv"] + fields["phase"]), _RHOHV_GATES)
        terms["decorrelation"] = jnp.log(jnp.where(known, mean, _MISSING_DECORRELATION) / TYPICAL_DECORRELATION)
    return terms


def smoothed(values: Array, valid: Array, *widths: Array | float) -> list[tuple[Array, Array]]:
    """For each standard deviation in gates, the Gaussian mean of the valid gates, and where there is one."""
    padding = ((REACH, REACH), (0, 0))
    values, weights = kept([jnp.pad(jnp.where(valid, x, 0), padding) for x in (values, jnp.ones_like(values))])

    def mean(width: Array | float) -> tuple[Array, Array]:
        taps = jnp.exp(-0.5 * (jnp.arange(-REACH, REACH + 1, dtype=jnp.float32) / width) ** 2)
        taps = kept(taps / taps.sum())
        sums, share = (total(tap * x[at : at + len(valid)] for at, tap in enumerate(taps)) for x in (values, weights))
        share = kept(share)
        return sums / (share + 1e-9), share > _LEAST_SHARE

    return [mean(width) for width in widths]


def blocks_at_gates(pieces: Pieces) -> dict[str, Array]:
    """Block fields drawn as straight lines between the blocks' centres. ``leap`` is shared out evenly instead."""
    blocks, size = dict(pieces.blocks), pieces.scalars["block_gates"]
    place = (jnp.arange(len(pieces.gates["phase"]), dtype=jnp.float32) + 0.5) / size
    position = jnp.maximum(place - 0.5, 0)
    left = kept(jnp.floor(position)).astype(jnp.int32)
    share = kept(position - left)[:, None]
    rows = functools.partial(jnp.take, axis=0, mode="clip")
    leap = rows(blocks.pop("leap"), place.astype(jnp.int32)) / size
    lines = kept({name: (1 - share) * rows(x, left) + share * rows(x, left + 1) for name, x in blocks.items()})
    return lines | {"leap": leap}
