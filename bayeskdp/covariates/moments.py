"""Z and Zdr as guides to Kdp: without clutter, and corrected for attenuation."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.bands import NEPERS_PER_DB, Band
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.blocks import Mask, zero_unless
from bayeskdp.quality.control import CleanPhase, Flag

_WEATHER_RHOHV = 0.8  # where the phase is not usable, Z counts as weather only above this
_SPIKE_DB = 4.0  # above both neighbours: three times the noise of Z, so a point target
_LONGEST_HOLE_KM = 2.0  # in Z, over which its edges still speak for it: about the width of a cell
_WEAKEST_SHARE = 0.01  # of the gates with a usable phase, below which Z counts as the weakest that the radar reports
_ZDR_LIMITS = (-3.0, 6.0)  # dB; precipitation stays inside
_SAMPLE_STRIDE = 37  # gates; a prime, so that the sample visits all ranges
_FEWEST_SAMPLES = 100
_TELLING_PHIDP = 5.0  # degrees of spread in Φdp at which the sweep's own β counts as much as the usual one; chosen


class Moments(NamedTuple):
    """By gate, corrected for attenuation with the rough Φdp and zero where ``valid`` is false."""

    log_z: Field  # ln(Z / 40 dBZ)
    valid: Mask
    zdr: Field
    zdr_valid: Mask


def corrected_moments(sweep: Sweep, clean: CleanPhase, band: Band) -> Moments:
    assert sweep.reflectivity is not None
    weather = clean.echo if sweep.rhohv is None else clean.used | (sweep.rhohv > _WEATHER_RHOHV)
    padded = np.pad(sweep.reflectivity, ((0, 0), (1, 1)), constant_values=np.nan)
    dbz = np.minimum(sweep.reflectivity, np.fmax(padded[:, 2:], padded[:, :-2]) + np.float32(_SPIKE_DB))
    _fill_holes(dbz, clean.used, round(_LONGEST_HOLE_KM / sweep.gate_km))
    # A wild phase inside echo marks clutter, whose RHOHV can be high and whose Z would draw a false cell.
    valid = weather & np.isfinite(dbz) & (clean.flags != np.uint8(Flag.NOT_WEATHER))
    log_z = zero_unless(valid, (dbz + band.alpha * clean.rough - 40).clip(-np.inf, 45) * np.float32(NEPERS_PER_DB))
    if sweep.zdr is None:
        return Moments(log_z, valid, np.zeros_like(log_z), np.zeros_like(valid))
    zdr_valid = valid & np.isfinite(sweep.zdr)
    zdr = sweep.zdr + _fitted_beta(sweep.zdr, log_z, clean.rough, zdr_valid, band.beta) * clean.rough
    return Moments(log_z, valid, zero_unless(zdr_valid, zdr.clip(*_ZDR_LIMITS)), zdr_valid)


def _fill_holes(dbz: Field, wanted: Mask, longest: int) -> None:
    """Give a Z to the ``wanted`` gates that lack one, in place, or the guide would rule out Kdp there.

    A short hole is a clutter filter's, and takes its weaker edge. A long one is a threshold's, and takes the weakest Z.
    """
    flat, gates = dbz.ravel(), dbz.shape[1]
    missing, sample = np.isnan(flat), flat[::_SAMPLE_STRIDE][wanted.ravel()[::_SAMPLE_STRIDE]]
    holes, sample = np.flatnonzero(missing & wanted.ravel()), sample[np.isfinite(sample)]
    if not holes.size or not sample.size:
        return
    changes = np.r_[-1, np.flatnonzero(missing[1:] != missing[:-1]), flat.size - 1]
    run = np.searchsorted(changes, holes)
    before, after = changes[run - 1], changes[run] + 1
    short = (after - before <= longest + 1) & (before // gates == after // gates)
    edge = np.minimum(flat.take(before, mode="clip"), flat.take(after, mode="clip"))
    flat[holes] = np.where(short, edge, np.quantile(sample, _WEAKEST_SHARE))


def _fitted_beta(zdr: Field, log_z: Field, phidp: Field, valid: Mask, usual: float) -> float:
    """The dB of Zdr lost for each degree of Φdp, given that at equal Z rain has the same Zdr before and behind a cell.

    The usual value would invent Zdr, and so δ, behind ice and where the radar has already corrected it.
    """
    picked = np.flatnonzero(valid.ravel()[::_SAMPLE_STRIDE]) * _SAMPLE_STRIDE
    if picked.size < _FEWEST_SAMPLES:
        return usual
    zdr, log_z, phidp = (x.ravel()[picked] for x in (zdr, log_z, phidp))
    powers = np.vander(log_z - log_z.mean(dtype=np.float64), 3)
    both = np.stack([np.clip(zdr + usual * phidp, *_ZDR_LIMITS), phidp], axis=1)
    excess, path = (both - powers @ np.linalg.lstsq(powers.T @ powers, powers.T @ both)[0]).T
    return float(np.clip(usual - (excess * path).mean() / ((path**2).mean() + _TELLING_PHIDP**2), 0, 2 * usual))
