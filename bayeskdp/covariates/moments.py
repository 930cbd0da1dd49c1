"""Z and Zdr as guides to Kdp: without clutter, corrected for attenuation, and Zdr without its bias."""

import math
from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.covariates.slopes import Slopes
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, band_of
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import Mask, interpolate_to_gates, zero_unless
from bayeskdp.quality.flags import FLAG_TYPE, Flag

_WEATHER_RHOHV = 0.8  # where the phase is not usable, Z counts as weather only above this
_SPIKE_DB = 4.0  # above both neighbours: three times the noise of Z, so a point target
_MOST_DBZ = 85.0  # corrected; keeps a power finite
_ZDR_LIMITS = (-3.0, 6.0)  # dB; precipitation stays inside
_SHIFT_ROUNDS = 3
_SAMPLE_STRIDE = 37  # gates; a prime, so that the sample visits all ranges
_FEWEST_SAMPLES = 100
_TELLING_PHIDP = 5.0  # degrees of spread in Φdp at which the sweep's own β counts as much as the usual one; chosen
_LIGHT_RAIN_LOG_Z = (-5.8, -1.8)  # ln(Z / 40 dBZ): 15 to 32 dBZ
_LIGHT_RAIN_ZDR = (1.1, 0.15)  # dB at 40 dBZ and for each unit of ln Z, as a line through T-matrix rain of that span


class Moments(NamedTuple):
    """By gate, corrected for attenuation with the rough Φdp and zero where ``valid`` is false."""

    log_z: Field  # ln(Z / 40 dBZ)
    valid: Mask
    zdr: Field
    zdr_valid: Mask
    rough_shift: float  # of ln Z, that matches the whole sweep's rain to its phase
    path: Field  # (rays, blocks) degrees of Φdp gained in what attenuates


def corrected_moments(prepared: Prepared, slopes: Slopes) -> Moments:
    sweep, clean, band = prepared.sweep, prepared.clean, band_of(prepared.sweep.band)
    assert sweep.reflectivity is not None
    steps = np.diff(clean.track.level, axis=1, prepend=np.float32(0))
    path = np.cumsum(steps * (1 - prepared.contents.ice) * ~clean.track.unexplained, axis=1)
    shift = _rough_shift(slopes, band.kdp_in_rain(clean.blocks.dbz + band.alpha * path), prepared.contents.rain)
    lost = interpolate_to_gates(path, clean.blocks.size, sweep.range_km.size)

    weather = clean.echo if sweep.rhohv is None else clean.used | (sweep.rhohv > _WEATHER_RHOHV)
    padded = np.pad(sweep.reflectivity, ((0, 0), (1, 1)), constant_values=np.nan)
    dbz = sweep.reflectivity
    if clean.blocks.size > 1:  # a long gate can hold a whole cell
        dbz = np.minimum(dbz, np.fmax(padded[:, 2:], padded[:, :-2]) + np.float32(_SPIKE_DB))
    # A wild phase inside echo marks clutter, whose RHOHV can be high and whose Z would draw a false cell.
    weather = weather & (clean.flags & FLAG_TYPE(Flag.NOT_WEATHER) == 0)
    valid = weather & np.isfinite(dbz)
    log_z = zero_unless(valid, (np.minimum(dbz + band.alpha * lost, _MOST_DBZ) - 40) * np.float32(NEPERS_PER_DB))
    if sweep.zdr is None:
        return Moments(log_z, valid, np.zeros_like(log_z), np.zeros_like(valid), shift, path)
    zdr_valid = (valid | clean.used) & np.isfinite(sweep.zdr)
    beta, bias = _zdr_errors(sweep.zdr, log_z, shift, lost, zdr_valid & valid, band.beta)
    zdr = sweep.zdr + (np.float32(beta) * lost - np.float32(bias))
    return Moments(log_z, valid, zero_unless(zdr_valid, zdr.clip(*_ZDR_LIMITS)), zdr_valid, shift, path)


def _rough_shift(slopes: Slopes, implied: Field, rain: Field) -> float:
    """Thresholds on Z need it free of bias before the finer calibration can run."""
    known, implied = slopes.known * np.isfinite(implied) * rain, np.nan_to_num(implied)
    gain = 1.0
    for _ in range(_SHIFT_ROUNDS):
        weight = known / (1 + gain * implied)  # hail makes the heaviest cores poor witnesses
        gain = (max(float((weight * slopes.kdp).sum()), 0) + 1) / (float((weight * implied).sum()) + 1)
    return math.log(gain) / Z_POWER


def _zdr_errors(zdr: Field, log_z: Field, shift: float, phidp: Field, valid: Mask, usual: float) -> tuple[float, float]:
    """The dB of Zdr lost for each degree of Φdp, and the bias of Zdr in dB.

    At equal Z, rain has the same Zdr before and behind a cell. The usual β would invent Zdr, and so δ, where the radar
    has already corrected it. The bias is only as true as light rain is usual, but it follows any drift of the radar.
    """
    picked = np.flatnonzero(valid.ravel()[::_SAMPLE_STRIDE]) * _SAMPLE_STRIDE
    if picked.size < _FEWEST_SAMPLES:
        return usual, 0.0
    zdr, log_z, phidp = (x.ravel()[picked] for x in (zdr, log_z, phidp))
    log_z = log_z + shift
    powers = np.vander(log_z - log_z.mean(dtype=np.float64), 3)
    corrected = zdr + usual * phidp
    both = np.stack([np.clip(corrected - np.median(corrected), *_ZDR_LIMITS), phidp], axis=1)
    excess, path = (both - powers @ np.linalg.lstsq(powers.T @ powers, powers.T @ both)[0]).T
    beta = float(np.clip(usual - (excess * path).mean() / ((path**2).mean() + _TELLING_PHIDP**2), 0, 2 * usual))

    # Where there is little light rain, the lightest stands in.
    low, high = _LIGHT_RAIN_LOG_Z
    light = (log_z > min(low, np.median(log_z))) & (log_z <= max(high, np.quantile(log_z, 0.2)))
    light &= phidp <= np.median(phidp[light]) if light.any() else False
    expected = _LIGHT_RAIN_ZDR[0] + _LIGHT_RAIN_ZDR[1] * log_z
    return beta, float(np.median((zdr + beta * phidp - expected)[light])) if light.any() else 0.0
