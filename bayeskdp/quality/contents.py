"""The shares of rain, hail, melting snow and ice in each block of a sweep."""

import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import HAIL_DBZ
from bayeskdp.quality.blocks import zero_unless
from bayeskdp.quality.heights import logistic, share_above
from bayeskdp.quality.melting import MeltingLayer

# Chosen on simulated volumes, within what is usual for these hydrometeors.
_UPDRAUGHT_DBZ, _UPDRAUGHT_WIDTH_DB = 46.0, 2.0  # from here on, echo at the layer's height is a core and not snow
_BRIGHT_BAND_DB = 5.0  # that melting adds to Z, and that must not pass for a core
_LIFT_KM = 1.5  # to which a core carries rain above the layer
_HAIL_WIDTH_DB = 2.0  # over which the chance of hail rises
_DRY_HAIL_DBZ = 44.0  # above the rain, where nothing else is as strong
_HAIL_DB_PER_RHOHV = 100.0  # hail lowers RHOHV: 0.03 less counts as 3 dB more
_CORE_RHOHV = 0.96
_BRIGHTNESS = 3.0  # melting snow outweighs its share of the beam by its Z


class Hydrometeor(enum.IntEnum):
    """The values of the field of classes. Zero is for gates without an estimate."""

    RAIN = 1
    HAIL = 2
    MELTING_SNOW = 3
    ICE = 4


class BeamContents(NamedTuple):
    """Shares that sum to one, by block. They join the parts of a wide beam and the doubt about the layer."""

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


def contents_by_height(layer: MeltingLayer, above_km: Field, range_km: Field) -> BeamContents:
    """Where there are no moments to show a core."""
    ice, unmelted = (share_above(level, above_km, layer.blur_km(range_km)) for level in (0.0, -layer.depth_km))
    return BeamContents(1 - unmelted, np.zeros_like(ice), unmelted - ice, ice, above_km)


def beam_contents(
    layer: MeltingLayer, plain: BeamContents, range_km: Field, dbz: Field, rhohv: Field, thaw: bool
) -> BeamContents:
    """``plain`` is from `contents_by_height`, and ``dbz`` is free of attenuation and bias.

    Without a ``thaw`` at the ground there is no rain for a core to lift.
    """
    spread, dbz, above_km = layer.blur_km(range_km), np.fmax(dbz, np.float32(0)), plain.above_km
    core = logistic((dbz - _BRIGHT_BAND_DB * plain.melting - _UPDRAUGHT_DBZ) / _UPDRAUGHT_WIDTH_DB)
    lifted = above_km - _LIFT_KM * thaw * core
    ice = share_above(0.0, lifted, spread)
    melting = (share_above(-layer.depth_km, lifted, spread) - ice) * (1 - core)
    mixed = _HAIL_DB_PER_RHOHV * zero_unless(np.isfinite(rhohv), (_CORE_RHOHV - rhohv).clip(-0.04, 0.04))
    hail = logistic((dbz + mixed - HAIL_DBZ + (HAIL_DBZ - _DRY_HAIL_DBZ) * ice) / _HAIL_WIDTH_DB) * (1 - melting)
    rest = 1 - hail
    return BeamContents(np.maximum(1 - ice - melting, 0) * rest, hail, melting * rest, ice * rest, above_km)
