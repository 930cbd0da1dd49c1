"""The shares of rain, hail, melting snow and ice in each block of a sweep."""

import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, band_of
from bayeskdp.quality.blocks import zero_unless
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.heights import beam_of, block_kdp, logistic, share_above
from bayeskdp.quality.melting import MeltingLayer

# Chosen on simulated volumes, within what is usual for these hydrometeors.
_UPDRAUGHT_DBZ, _UPDRAUGHT_WIDTH_DB = 46.0, 2.0  # from here on, echo at the layer's height is a core and not snow
_BRIGHT_BAND_DB = 5.0  # that melting adds to Z, and that must not pass for a core
_LIFT_KM = 1.5  # to which a core carries rain above the layer
_HAIL_DBZ, _HAIL_WIDTH_DB = 52.0, 2.0  # in rain
_DRY_HAIL_DBZ = 44.0  # above the rain, where nothing else is as strong
_HAIL_DB_PER_RHOHV = 100.0  # hail lowers RHOHV: 0.03 less counts as 3 dB more
_CORE_RHOHV = 0.96
_CALIBRATION_DBZ = (28.0, 46.0)  # rain with a Kdp to speak of, and without hail
_CALIBRATION_DEGREES = 300.0  # of phase summed over rays, at which it counts as much as the radar's own calibration
_DROP_SIZE_DB = 1.5  # by which Z strays at one Kdp from day to day; only the rest is taken as bias
_BRIGHTNESS = 3.0  # melting snow outweighs its share of the beam by its Z


class Hydrometeor(enum.IntEnum):
    """The values of the field of classes. Zero is for gates without an estimate."""

    RAIN = 1
    HAIL = 2
    MELTING_SNOW = 3
    ICE = 4


class BeamContents(NamedTuple):
    """Shares that sum to one, each (rays, blocks). They join the parts of a wide beam and the doubt about the layer."""

    rain: Field
    hail: Field  # with the rain that falls among it
    melting: Field
    ice: Field
    above_km: Field  # the beam's axis above the top of the layer; negative below it

    def likeliest(self) -> NDArray[np.uint8]:
        """A `Hydrometeor` for each block."""
        kind, most = np.ones(self.rain.shape, np.uint8), self.rain
        for code, share in enumerate((self.hail, _BRIGHTNESS * self.melting, self.ice), 2):
            kind, most = np.maximum(kind, (share > most) * np.uint8(code)), np.maximum(most, share)
        return kind


def beam_contents(sweep: Sweep, clean: CleanPhase, layer: MeltingLayer) -> BeamContents:
    """Blocks without moments get the shares that their height alone implies."""
    beam, band = beam_of(sweep, clean.blocks.size), band_of(sweep.band)
    dbz, rhohv = np.where(clean.track.accepted, clean.blocks.dbz, np.float32(np.nan)), clean.blocks.rhohv
    above = beam.height_km - np.float32(layer.top_km)
    spread = layer.blur_km(beam.range_km)
    frozen, unmelted = share_above(0.0, above, spread), share_above(-layer.depth_km, above, spread)

    # Only the phase gained in liquid has cost Z.
    steps = np.diff(clean.track.level, axis=1, prepend=np.float32(0))
    dbz = dbz + np.float32(band.alpha) * np.maximum(np.cumsum(steps * (1 - frozen), axis=1), 0)
    if sweep.band:
        dbz -= _z_bias(dbz, block_kdp(clean), unmelted < 0.2, sweep.band, clean.blocks.km)
    dbz = np.fmax(dbz, np.float32(0))

    core = logistic((dbz - _BRIGHT_BAND_DB * (unmelted - frozen) - _UPDRAUGHT_DBZ) / _UPDRAUGHT_WIDTH_DB)
    # With frost at the ground there is no rain to lift.
    lifted = above - _LIFT_KM * core * (layer.top_km > sweep.altitude_km)
    ice = share_above(0.0, lifted, spread)
    melting = (share_above(-layer.depth_km, lifted, spread) - ice) * (1 - core)
    mixed = _HAIL_DB_PER_RHOHV * zero_unless(np.isfinite(rhohv), (_CORE_RHOHV - rhohv).clip(-0.04, 0.04))
    hail = logistic((dbz + mixed - _HAIL_DBZ + (_HAIL_DBZ - _DRY_HAIL_DBZ) * ice) / _HAIL_WIDTH_DB) * (1 - melting)
    rest = 1 - hail
    return BeamContents(np.maximum(1 - ice - melting, 0) * rest, hail, melting * rest, ice * rest, above)


def _z_bias(dbz: Field, kdp: Field, rain: NDArray[np.bool_], band: str, block_km: float) -> float:
    """Roughly, in dB: enough to keep thresholds on Z from following the radar's calibration."""
    picked = rain & (dbz > _CALIBRATION_DBZ[0]) & (dbz < _CALIBRATION_DBZ[1]) & np.isfinite(kdp)
    implied, seen = (2 * block_km * float(x.sum()) for x in (band_of(band).kdp_in_rain(dbz[picked]), kdp[picked]))
    ratio = (implied + _CALIBRATION_DEGREES) / (max(seen, 0) + _CALIBRATION_DEGREES)
    bias = np.log(ratio) / (Z_POWER * NEPERS_PER_DB)
    return float(bias - _DROP_SIZE_DB * np.tanh(bias / _DROP_SIZE_DB))
