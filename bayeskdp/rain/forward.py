"""The forward model: from the drops in each block to the Z, Zdr and phase that the radar measures.

    measured Z   = Z - PIA - blockage + bias of Z
    measured Zdr = Zdr(size) - PIDA + bias of Zdr
    Kdp          = Z · (Kdp / Z)(size)
    PIA          = 2 ∫ α(size) · Kdp dr,   and PIDA likewise with β

The functions of size are those of `physics.drops`. A block's size scatters about the usual one for its Z. `drops_of`
solves the first three lines for each block, and `rain_of` weighs the result against a Kdp from the phase.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.physics.drops import RainTable, size_index
from bayeskdp.quality.blocks import zero_unless
from bayeskdp.quality.contents import BeamContents
from bayeskdp.quality.heights import logistic
from bayeskdp.rain.echo import Echo

# Chosen on simulated volumes, and checked against disdrometers (`experiments/rain.py`).
USUAL_DBZ = 30.0  # about which the size's trend turns
SIZE_SD = 2.8  # dB, from block to block
Z_SD, ZDR_SD = 0.8, 0.12  # dB in a block, from noise and from the width of the spectrum
LOSS_SD = 0.1  # share of the attenuation so far that remains in a corrected moment
_SPECTRUM_SD = 0.15  # of ln Kdp at one Z and size
_SNOW_Z_SD, _SNOW_ZDR_SD = 20.0, 3.0  # dB in a beam full of snow; so wide that a trace of it silences the moments
_HAIL_Z_SD, _HAIL_ZDR_SD = 8.0, 0.7  # dB by which hail moves each moment
_MELTING_COST = 2.0  # dB a degree in melting snow, over that of rain with its Kdp
_HAIL_COST = {"S": 0.1, "C": 0.2, "X": 0.07}  # Ah of hail for its Z, over that of rain
_MOST_HAIL_DB = 12.0  # of Z over the rain's; beyond it stones are large, and attenuate little for their Z
_RAIN_ALLOWANCE = 3.0  # times the Kdp that Z implies, from which the phase may as well be that of ice
_LEAST_KDP = 1e-5  # degrees/km, some 0 dBZ; keeps a logarithm finite


class Unknowns(NamedTuple):
    """What the blocks of a sweep share. A bias is measured minus true."""

    z_bias: float = 0.0  # dB
    zdr_bias: float = 0.0  # dB
    drop_shape: float = 0.0  # standard deviations by which drops are flatter than the table's
    attenuation: float = 0.0  # share by which α and β pass the table's, as in colder rain
    differential_attenuation: float = 0.0  # a further share for β alone
    drop_size: float = 0.0  # dB by which the usual size passes Z at 30 dBZ
    size_trend: float = 0.0  # the growth of that with each dB of Z
    drizzle: float = 0.0  # dB by which the Zdr of rain passes the table's
    snow: float = 0.0  # dB, the Zdr of dry aggregates
    crystals: float = 0.0  # dB, the Zdr of other ice
    melting_loss: float = 0.0  # share by which the loss of Zdr in melting snow passes the usual one
    hail_loss: float = 0.0  # the same for the loss of Z in hail
    phase_drift: float = 0.0  # degrees/km of phase that is not rain's, as from the receiver or the beam's edge

    @property
    def zdr_factor(self) -> float:
        """On the table's β."""
        return 1 + self.attenuation + self.differential_attenuation


class Corrected(NamedTuple):
    """Whether the radar has corrected each moment for attenuation already."""

    z: bool = False
    zdr: bool = False


class Drops(NamedTuple):
    """What Z and Zdr say of each block, if it holds rain."""

    dbz: Field  # corrected; NaN where there is none
    usual: NDArray[np.intp]  # the place in the table of the usual size for that Z
    zdr_misfit: Field  # dB over the usual size's Zdr, and 0 without one
    zdr_weight: Field  # 1/dB², of that misfit
    size_gain: Field  # dB of size for each dB of it
    size: Field  # dB
    size_variance: Field
    place: NDArray[np.intp]  # of that size in the table
    kdp: Field  # degrees/km for a level beam, and 0 without a Z


class Rain(NamedTuple):
    """What Z, Zdr and the phase together say of each block. Losses are two-way, in dB over the block."""

    kdp: Field  # degrees/km for a level beam
    phase_weight: Field  # the share of a change in the Kdp of the phase that passes into that
    z_spread: Field  # degrees/km, of the Kdp from Z and Zdr alone
    place: NDArray[np.intp]  # of the drops' size in the table
    doubt: Field  # the chance that the Kdp is not rain's, since Z is far too weak for it
    liquid_loss: Field  # if the beam held only rain
    rain_loss: Field
    melting_loss: Field
    hail_loss: Field
    zdr_loss: Field

    @property
    def loss(self) -> Field:
        return self.rain_loss + self.melting_loss + self.hail_loss


def drops_of(
    echo: Echo, table: RainTable, shared: Unknowns, contents: BeamContents, dbz: Field, zdr: Field, pida: Field
) -> Drops:
    """``dbz`` and ``zdr`` are free of attenuation, blockage and bias."""
    has_z, has_zdr, known_dbz = np.isfinite(dbz), np.isfinite(zdr), np.fmax(dbz, 0)
    usual_size = known_dbz + shared.drop_size + shared.size_trend * (known_dbz - USUAL_DBZ)
    usual = size_index(usual_size)
    usual_zdr = table.zdr.at(usual, echo.temperature_c, shared.drop_shape) + shared.drizzle
    misfit, slope = zero_unless(has_zdr, zdr - echo.level_share * usual_zdr), table.zdr.per_size.take(usual)
    slope *= echo.level_share
    noise = ZDR_SD**2 + (LOSS_SD * pida) ** 2 + _HAIL_ZDR_SD**2 * contents.hail
    noise += (_SNOW_ZDR_SD * (contents.melting + contents.ice)) ** 2
    weight = has_zdr / (noise + (SIZE_SD * slope) ** 2)
    gain = SIZE_SD**2 * slope * weight
    size = usual_size + np.clip(gain * misfit, -3 * SIZE_SD, 3 * SIZE_SD)
    place = size_index(size)
    log_kdp = NEPERS_PER_DB * np.fmin(dbz, 80) + table.log_kdp.at(place, echo.temperature_c, shared.drop_shape)
    kdp = zero_unless(has_z, np.exp(log_kdp))
    return Drops(dbz, usual, misfit, weight, gain, size, SIZE_SD**2 * (1 - gain * slope), place, kdp)


def rain_of(
    echo: Echo,
    band: str,
    table: RainTable,
    shared: Unknowns,
    contents: BeamContents,
    drops: Drops,
    pia: Field,
    kdp: Field,
    kdp_sd: Field,
) -> Rain:
    """``kdp`` is that of the phase, for a level beam."""
    has_z, per_size = drops.kdp > 0, table.log_kdp.per_size.take(drops.place)
    z_variance = Z_SD**2 + (LOSS_SD * pia) ** 2 + _HAIL_Z_SD**2 * contents.hail
    z_variance += (_SNOW_Z_SD * (contents.melting + contents.ice)) ** 2
    # An error of Z moves the usual size too, as far as Zdr has not fixed the size.
    size_per_z = drops.size_variance / SIZE_SD**2
    per_z = NEPERS_PER_DB + per_size * size_per_z
    log_variance = per_z**2 * z_variance + per_size**2 * drops.size_variance + _SPECTRUM_SD**2
    # A phase that is sure and disagrees wins, since Z may be blocked or wrongly corrected.
    variance = drops.kdp**2 * log_variance + np.maximum((kdp - drops.kdp) ** 2 - 4 * kdp_sd**2, 0)
    phase_weight = np.where(has_z, variance / (variance + kdp_sd**2 + 1e-20), 1)
    least = 0.25 * np.where(has_z, np.minimum(drops.kdp, kdp_sd), kdp_sd)
    kdp = np.maximum(drops.kdp + phase_weight * (kdp - drops.kdp), least) + _LEAST_KDP

    # What the phase has changed is shared out between the rain's Z and its size. Z that is left over is hail's.
    log_ratio = has_z * np.log(kdp / (drops.kdp + _LEAST_KDP))
    pull = log_ratio / log_variance
    z_change = pull * per_z * z_variance
    by_kdp = (np.log(kdp) - float(table.log_kdp.cold[size_index(USUAL_DBZ)])) / NEPERS_PER_DB + shared.drop_size
    size = np.where(has_z, drops.size + size_per_z * z_change + pull * per_size * drops.size_variance, by_kdp)
    hail = _HAIL_COST[band] * contents.hail * np.expm1(NEPERS_PER_DB * np.clip(-z_change, 0, _MOST_HAIL_DB))
    doubt = has_z * logistic(4 * (log_ratio - float(np.log(_RAIN_ALLOWANCE))))

    place, degrees = size_index(size), 2 * echo.block_km * kdp
    loss = (1 + shared.attenuation) * degrees * np.exp(table.log_alpha.at(place, echo.temperature_c, shared.drop_shape))
    zdr_loss = degrees * np.exp(table.log_beta.at(place, echo.temperature_c, shared.drop_shape)) * echo.level_share
    # Hail above the layer is dry, and its Kdp is that of the ice around it.
    rain = contents.rain / (1.0001 - contents.hail)
    melting = _MELTING_COST * contents.melting
    return Rain(
        kdp=kdp,
        phase_weight=phase_weight,
        z_spread=drops.kdp * np.sqrt(log_variance),
        place=place,
        doubt=doubt * contents.rain,
        liquid_loss=loss,
        rain_loss=rain * loss,
        melting_loss=melting * loss,
        hail_loss=(1 + shared.hail_loss) * hail * rain * loss,
        zdr_loss=shared.zdr_factor * (rain + (1 + shared.melting_loss) * melting) * zdr_loss,
    )
