"""From the rain in each block to its attenuation, and to the Z and Zdr that the radar should then measure."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.physics.drops import RainTable
from bayeskdp.rain.wet_path import WetPath

# Chosen on simulated volumes, and checked against disdrometers (docs/attenuation.md).
SIZE_SD = 0.6  # of ln Nw from block to block
Z_SCATTER, ZDR_SCATTER = 0.8, 0.15  # dB in a block, from noise and from the width of the spectrum
MELTING_COST = 1.8  # dB a degree in melting snow, over that of rain with its Kdp
_FROZEN_Z, _FROZEN_ZDR = 20.0, 3.0  # dB; so wide that a trace of snow in the beam silences the moments
_LOSS_SD, _ZDR_LOSS_SD = 0.04, 0.07  # shares of the attenuation so far that remain in a corrected moment
_TREND_LIMITS = (-3.0, 2.5)  # of ln Kdp about moderate rain's, beyond which Nw stops following it
GAP_ZDR_SHARE = 0.18  # of the loss of Z in a gap: the customary β / α lies near it at all three bands
_TELLING_KDP = 0.25  # degrees/km; below it an estimate owes more to its prior, and so to Z, than to the phase


class SweepState(NamedTuple):
    """What the rain of one sweep, and the radar that sees it, have in common."""

    z_bias: float  # dB
    zdr_bias: float  # dB
    z_per_km: float  # dB/km: gases, and a beam that the rain fills less and less
    intercept: float  # ln(Nw / 8000) in moderate rain: positive for many small drops
    intercept_trend: float  # its growth with ln Kdp
    oblateness: float  # logarithm of a factor on Kdp and Zdr: negative for drops that are rounder than the table's
    alpha: float  # share by which Ah passes the table's
    beta: float  # the same for the differential attenuation
    hail: float  # the same for the attenuation of hail


class Corrected(NamedTuple):
    """Whether the radar has corrected each moment for attenuation already."""

    z: bool = False
    zdr: bool = False


class BlockState(NamedTuple):
    """The rain in each block."""

    kdp: Field  # degrees/km, positive: that of the phase where it is sure, and that of Z where it is not
    size: Field  # of the drops, over the sweep's usual: the fall in ln Nw
    core: Field  # the chance that the block is strong enough for hail
    hail: Field  # its attenuation over that of the rain among it
    vouched: Field  # the share of the Kdp that Z allows rain to have made


class Losses(NamedTuple):
    """Two-way, in dB over each block."""

    rain: Field  # with that of melting snow
    hail: Field
    zdr: Field
    if_liquid: Field  # that of rain, if the beam held nothing else


class Misfit(NamedTuple):
    """Measured minus expected for the sweep's usual drops, in dB; zero, with no precision, where one is missing."""

    position: Field  # of those drops in the table
    intensity: Field  # ln Kdp about that of moderate rain
    dbz: Field  # expected, without the radar's bias
    z: Field  # for the Kdp of the phase
    z_own: Field  # for the block's Kdp
    zdr: Field
    z_precision: Field  # 1/dB², given the size of the drops
    zdr_precision: Field
    z_slope: Field  # dB for each unit of size
    zdr_slope: Field


class Pair(NamedTuple):
    """Weights for the misfit of Zdr, and for that of Z given it: the two are independent, whatever the drops."""

    gain: Field  # dB of Z that each dB of Zdr accounts for
    z: Field  # 1/dB²
    zdr: Field


def usual_size(table: RainTable, state: SweepState, kdp: Field) -> tuple[Field, Field]:
    """The size of the sweep's usual drops at this Kdp, and the intensity of that rain."""
    log_kdp = np.log(kdp)
    intensity = np.clip(log_kdp - table.moderate, *_TREND_LIMITS)
    return log_kdp - (state.oblateness + state.intercept) - state.intercept_trend * intensity, intensity


def losses_of(path: WetPath, table: RainTable, state: SweepState, blocks: BlockState) -> Losses:
    index, contents = table.position(usual_size(table, state, blocks.kdp)[0] + blocks.size), path.contents
    # Hail above the layer is dry, and its Kdp is that of the ice around it.
    liquid = contents.rain / (1.0001 - contents.hail) + MELTING_COST * contents.melting
    liquid *= blocks.vouched
    degrees = 2 * path.length_km * blocks.kdp
    rain = degrees * np.exp(table.log_alpha.at(index, path.temperature_c) - state.oblateness)
    zdr = degrees * np.exp(table.log_beta.at(index, path.temperature_c)) * path.level_share
    alpha, beta, hail = (1 + share for share in (state.alpha, state.beta, state.hail))
    return Losses(alpha * liquid * rain, hail * blocks.hail * liquid * rain, beta * liquid * zdr, alpha * rain)


def misfit_of(
    path: WetPath, table: RainTable, state: SweepState, blocks: BlockState, losses: Losses, corrected: Corrected
) -> Misfit:
    size, intensity = usual_size(table, state, blocks.kdp)
    index = table.position(size)
    dbz = table.dbz.at(index, path.temperature_c) + (np.log(blocks.kdp) - state.oblateness) / NEPERS_PER_DB
    flatness = path.level_share * float(np.exp(state.oblateness))
    z_slope, zdr_slope = table.dbz.slope.take(index), table.zdr.slope.take(index) * flatness
    loss = (path.so_far(losses.rain + losses.hail) + path.gap_loss) * (not corrected.z)
    zdr_loss = (path.so_far(losses.zdr) + GAP_ZDR_SHARE * path.gap_loss) * (not corrected.zdr)
    z = path.dbz + loss - dbz - state.z_bias - state.z_per_km * path.range_km
    zdr = path.zdr + zdr_loss - table.zdr.at(index, path.temperature_c) * flatness - state.zdr_bias

    # Linear in the Kdp of the phase, whose noise would bias a logarithm.
    per_kdp = (1 / NEPERS_PER_DB + z_slope) / blocks.kdp
    frozen = (path.contents.melting + path.contents.ice) ** 2
    z_variance = Z_SCATTER**2 + (per_kdp * path.kdp_sd) ** 2 + (_LOSS_SD * loss) ** 2 + _FROZEN_Z**2 * frozen
    zdr_variance = ZDR_SCATTER**2 + (_ZDR_LOSS_SD * zdr_loss) ** 2 + _FROZEN_ZDR**2 * frozen
    has_z, has_zdr = np.isfinite(z), np.isfinite(zdr)
    z, zdr = np.where(has_z, z, 0), np.where(has_zdr, zdr, 0)
    by_phase = has_z * (z - per_kdp * (path.kdp - blocks.kdp))
    return Misfit(
        index, intensity, dbz, by_phase, z, zdr, has_z / z_variance, has_zdr / zdr_variance, z_slope, zdr_slope
    )


def pair_of(misfit: Misfit, blocks: BlockState) -> Pair:
    size_variance = 1 / (SIZE_SD**-2 + misfit.zdr_slope**2 * misfit.zdr_precision)
    gain = misfit.z_slope * size_variance * misfit.zdr_slope * misfit.zdr_precision
    z = misfit.z_precision / (1 + misfit.z_precision * size_variance * misfit.z_slope**2)
    rain, telling = (1 - blocks.core) ** 2, blocks.kdp**2 / (blocks.kdp**2 + _TELLING_KDP**2)
    return Pair(
        gain, rain * telling * z, rain * 0.5 * (1 + telling) * misfit.zdr_precision * size_variance / SIZE_SD**2
    )
