"""A sweep on blocks of about a kilometre, corrected for a trial calibration and for attenuation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.calibration.drops import Drops, RainTable
from bayeskdp.calibration.sectors import PHASE_AZIMUTHS, SystemPhase, phase_by_sector, sector_of
from bayeskdp.calibration.unknowns import Array
from bayeskdp.core.sweep import Sweep
from bayeskdp.quality.blocks import Mask, block_sums
from bayeskdp.quality.contents import beam_contents
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.heights import beam_of, elevations
from bayeskdp.quality.melting import MeltingLayer

# The limits are chosen: they keep what is surely plain rain or dry snow.
_GATE_RHOHV, _BLOCK_RHOHV = 0.9, 0.955
_FILLED = 0.6  # share of a block's gates that must be good
_NEAREST_KM, _FARTHEST_KM = 2.0, 150.0  # receivers recover inside the first; beyond the second the beam is 2.6 km wide
_NOT_RAIN = 0.12  # share of melting snow and ice that ends a path through rain
_HAIL = 0.25  # share of hail that does so, since its attenuation is not known
_DRY = 0.98  # share of ice; a little melting snow in the beam's edge outshines it
_AGGREGATES_KM = 1.2  # above the melting layer, for the beam's upper side; dendrites grow higher up, near -14 °C
_LAPSE_RATE = 6.0  # °C/km
_ENTRY_DEGREES, _ENTRY_BLOCKS = 4.0, 8  # a ray shows the system phase until rain has added this much, or for so long
_ENTRY_ERROR = 0.3  # of the Φdp and δ that Z and Zdr predict there
_USUAL_NOISE = 2.0  # degrees, of a block, where a sweep has too few to tell
_KNOWN_PHASE = 1.5  # degrees of standard error, up to which a sector's own system phase is used


class Trial(NamedTuple):
    """A guess at the calibration, in dB."""

    z_bias: float
    zdr_bias: float
    blockage: Array  # for each ray


class Measured(NamedTuple):
    """Means over the good gates of each block, (rays, blocks), and NaN where they are too few."""

    dbz: NDArray
    zdr: NDArray
    phase: NDArray  # degrees, unfolded, without the sweep's offset
    early: NDArray  # the share of the block's rise that its mean phase holds: a half in even rain
    pure: Mask  # of high RHOHV, and clear of the radar
    offset_by_ray: NDArray  # (rays,) degrees: quality control's, for where no ray shows a better one
    phase_noise: float  # degrees, of one block
    smoothed: bool  # by the radar, which moves the phase's rise away from the rain that made it


class Layers(NamedTuple):
    """What the blocks hold, each (rays, blocks)."""

    rain: Mask  # and nothing but rain before it
    ice: Mask  # dry
    aggregates: Mask  # at the height of the roundest snow
    liquid: NDArray  # the share that attenuates
    temperature_c: NDArray


class Paths(NamedTuple):
    """Arrays are (rays, blocks), unless they say otherwise."""

    azimuth: Array  # (rays,)
    side: Array  # (rays, 1): cos² of the elevation, by which Kdp and Zdr fall
    block_km: float
    dbz: Array  # corrected
    zdr: Array
    phidp: Array  # degrees: the measured phase less δ and the system phase
    gain: Array  # degrees that Z and Zdr predict across the block, both ways
    early: Array  # the share of that which its mean phase holds
    pia: Array  # dB
    pida: Array
    drops: Drops
    rain: Mask
    ice: Mask
    aggregates: Mask
    phase_noise: float
    smoothed: bool
    system_phase: SystemPhase  # from the sweep's offset, in the direction in which the phase rises


def azimuths(sweep: Sweep) -> Array:
    return np.zeros(len(sweep.phase)) if sweep.azimuth is None else np.nan_to_num(sweep.azimuth) % 360


def measure_blocks(sweep: Sweep, clean: CleanPhase) -> Measured:
    assert sweep.reflectivity is not None and sweep.zdr is not None
    size = clean.blocks.size
    rhohv = np.ones_like(sweep.phase) if sweep.rhohv is None else sweep.rhohv
    good = clean.used & np.isfinite(sweep.reflectivity + sweep.zdr) & (rhohv > _GATE_RHOHV)
    count = block_sums(good, size)
    count = np.where(count >= _FILLED * size, count, np.nan)

    def mean(values: NDArray) -> NDArray:
        return block_sums(np.where(good, values, np.float32(0)), size) / count

    # Powers are averaged, not decibels, since Kdp adds up as Z does.
    power = 10 ** (0.1 * sweep.reflectivity)
    zh, zv = mean(power), mean(power * 10 ** (-0.1 * sweep.zdr))
    early = mean(power * (1 - (np.arange(power.shape[1], dtype=np.float32) % size + 0.5) / size)) / zh
    range_km, phase = beam_of(sweep, size).range_km, mean(clean.phase) + clean.offset_by_ray[:, None]
    clear = (range_km > max(_NEAREST_KM, clean.ramp_km)) & (range_km < _FARTHEST_KM)
    clear = clear & ~np.logical_or.accumulate(clean.track.unexplained, axis=1)  # the attenuation is lost from there on
    pure = clear & (mean(rhohv) > _BLOCK_RHOHV)
    bends = np.abs(np.diff(np.where(pure, phase, np.nan), 2, axis=1))
    bends = bends[np.isfinite(bends)]
    # The second difference of white noise has √6 times its standard deviation, and a median size of 0.67 of that.
    noise = float(np.median(bends)) / (0.6745 * np.sqrt(6)) if bends.size else _USUAL_NOISE
    return Measured(
        10 * np.log10(zh),
        10 * np.log10(zh / zv),
        phase,
        np.nan_to_num(early),
        pure,
        clean.offset_by_ray,
        noise,
        clean.smoothed,
    )


def without_biases(sweep: Sweep, trial: Trial) -> Sweep:
    assert sweep.reflectivity is not None and sweep.zdr is not None
    loss = (trial.blockage - trial.z_bias).astype(np.float32)[:, None]
    return replace(sweep, reflectivity=sweep.reflectivity + loss, zdr=sweep.zdr - np.float32(trial.zdr_bias))


def find_layers(sweep: Sweep, clean: CleanPhase, layer: MeltingLayer) -> Layers:
    contents = beam_contents(sweep, clean, layer)
    after_hail = np.logical_or.accumulate(contents.hail > _HAIL, axis=1)
    frozen = contents.melting + contents.ice > _NOT_RAIN
    rain = ~after_hail & ~np.logical_or.accumulate(frozen, axis=1)
    ice = ~after_hail & (contents.ice > _DRY)
    low = contents.above_km + beam_of(sweep, clean.blocks.size).spread_km < _AGGREGATES_KM
    aggregates = ice & low & (layer.source in ("given", "bright band"))
    return Layers(rain, ice, aggregates, 1 - contents.ice, -_LAPSE_RATE * contents.above_km)


def trace_paths(
    sweep: Sweep, block_km: float, measured: Measured, layers: Layers, table: RainTable, trial: Trial
) -> Paths:
    """Attenuation is the measured phase times the α that the drops on the path have; Z only weights that mean."""
    azimuth, side = azimuths(sweep), np.cos(np.radians(elevations(sweep).astype(float)))[:, None] ** 2
    seen_dbz, seen_zdr = measured.dbz - trial.z_bias + trial.blockage[:, None], measured.zdr - trial.zdr_bias
    pia = pida = np.zeros(seen_dbz.shape)
    for _ in range(3):  # the drops' size gives the attenuation, which corrects their size
        drops = table.at(layers.temperature_c, (seen_zdr + pida) / side)
        gain = np.nan_to_num(2 * block_km * side * 10 ** (0.1 * (seen_dbz + pia + drops.kdp_over_z)))
        predicted, delta = _so_far(gain, measured.early) + 1e-9, side * drops.delta
        system_phase = _system_phase(azimuth, measured, predicted, delta)
        phidp = measured.phase - delta - _offset_by_ray(system_phase, azimuth, measured.offset_by_ray)[:, None]
        share = np.nan_to_num(phidp) / predicted
        pia = np.clip(share * _so_far(gain * layers.liquid * drops.alpha, measured.early) / side, -1, 30)
        pida = np.clip(share * _so_far(gain * layers.liquid * drops.beta, measured.early), -1, 6)
    return Paths(
        azimuth=azimuth,
        side=side,
        block_km=block_km,
        dbz=seen_dbz + pia,
        zdr=seen_zdr + pida,
        phidp=phidp,
        gain=gain,
        early=measured.early,
        pia=pia,
        pida=pida,
        drops=drops,
        rain=layers.rain & measured.pure,
        ice=layers.ice & measured.pure,
        aggregates=layers.aggregates & measured.pure,
        phase_noise=measured.phase_noise,
        smoothed=measured.smoothed,
        system_phase=system_phase,
    )


def _so_far(steps: Array, early: Array) -> Array:
    """The running sum along the rays, averaged over each block."""
    return np.cumsum(steps, axis=1) - steps * (1 - early)


def _system_phase(azimuth: Array, measured: Measured, predicted: Array, delta: Array) -> SystemPhase:
    entry = measured.pure & (predicted < _ENTRY_DEGREES)
    entry &= np.cumsum(entry, axis=1) <= _ENTRY_BLOCKS
    explained = (predicted + delta)[entry]
    return phase_by_sector(azimuth[np.nonzero(entry)[0]], measured.phase[entry] - explained, _ENTRY_ERROR * explained)


def _offset_by_ray(phase: SystemPhase, azimuth: Array, otherwise: NDArray) -> Array:
    known = phase.error < _KNOWN_PHASE
    if not known.any():
        return otherwise
    return np.where(
        known[sector_of(azimuth)],
        np.interp(azimuth, PHASE_AZIMUTHS[known], phase.degrees[known], period=360),
        otherwise,
    )
