"""Simulate a volume: several sweeps through a beam of finite width, with all that stands above the rain."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from bayeskdp.physics.beam import BEAM_SD, beam_position
from bayeskdp.physics.scattering import Array, Moments
from bayeskdp.simulation.column import sample_contents
from bayeskdp.simulation.layout import ALTITUDE_M, SWEEP_DURATION, build_tree
from bayeskdp.simulation.settings import VolumeSettings
from bayeskdp.simulation.storm import Scene, in_blocked_sector, locate_site, measure_sweep

CLASSES = ("unscored", "rain", "hail", "melting", "ice")
LEAN = 0.8  # km east for each km of height: cells lean with the wind, so sweeps do not repeat each other
NAMING_SHARE = 0.3  # of the power: enough hail or melting snow to name the gate


def simulate_volume(settings: VolumeSettings) -> Scene:
    """Simulate every sweep of a volume.

    The truth has (sweep, azimuth, range) fields: those of `Scene`, with ``RATE`` for ``RAIN_RATE``, two-way
    differential attenuation ``PIDA``, and ``CLASS``, an index into `CLASSES`. ``BLOCKAGE`` (dB) and ``SYSTEM_PHASE``
    (degrees) are by sweep and azimuth. ``z_bias``, ``zdr_bias`` and ``freezing_level_km`` are attributes.
    """
    azimuth = (np.arange(settings.rays) + 0.5) * 360 / settings.rays
    longitude, latitude, north_turn = locate_site(settings)
    swing = settings.offset_swing * np.sin(np.radians(azimuth) + settings.offset)
    sweeps, truths = [], []
    for number, elevation in enumerate(settings.elevations):
        one_sweep = replace(settings, elevation=elevation)
        contents = _contents_of_gates(one_sweep, azimuth - north_turn)
        blockage_db = _blockage_db(one_sweep) * in_blocked_sector(settings, azimuth)
        moments = _seen_from_below(Moments(*contents.sum(axis=0)), elevation)
        measured, truth = measure_sweep(one_sweep, moments, azimuth, blockage_db, swing[:, None])
        delay = np.timedelta64(round(60 * settings.minutes), "s") + number * SWEEP_DURATION
        sweeps.append(measured.assign_coords(time=measured.time + delay))

        truth = truth.rename(RAIN_RATE="RATE").drop_vars("time").assign_coords(elevation=elevation)
        truth["CLASS"] = truth.scored * _name_contents(contents[:, 0])
        truth["CLASS"].attrs = {"flag_values": np.arange(len(CLASSES)), "flag_meanings": " ".join(CLASSES)}
        truth["BLOCKAGE"] = ("azimuth", blockage_db, {"units": "dB"})
        truth["SYSTEM_PHASE"] = ("azimuth", settings.offset + swing, {"units": "degrees"})
        truths.append(truth)
    answers = xr.concat(truths, "sweep", coords=["elevation"]).assign_attrs(
        band=settings.band,
        z_bias=settings.z_bias_db,
        zdr_bias=settings.zdr_bias_db,
        freezing_level_km=settings.freezing_level_km,
    )
    return Scene(build_tree(sweeps, longitude, latitude, settings), answers)


def _contents_of_gates(settings: VolumeSettings, map_bearing: Array) -> Array:
    """Moments as (kind, moment, rays, gates): the mean of two columns, across the beam and along the gate."""
    sides = np.array([-1, 1])[:, None, None]
    sigma = BEAM_SD * settings.beam_width
    range_km = (np.arange(settings.gates) + 0.5 + sides / 4) * settings.gate_m / 1e3
    ground_km, height_km = beam_position(range_km, np.array(settings.elevation))
    bearing = np.radians(map_bearing)[:, None] + sides * sigma
    contents = sample_contents(
        settings,
        settings.east_km + ground_km * np.sin(bearing) - LEAN * height_km,
        settings.north_km + ground_km * np.cos(bearing),
        ALTITUDE_M / 1e3 + height_km,
        sigma * ground_km,
    )
    return np.array([[moment.mean(axis=0) for moment in kind] for kind in contents])


def _seen_from_below(moments: Moments, elevation: float) -> Moments:
    """Particles look round from below: what sets the polarisations apart falls as cos² of the elevation."""
    side = np.cos(np.radians(elevation)) ** 2
    zv = (side * np.sqrt(moments.zv) + (1 - side) * np.sqrt(moments.zh)) ** 2
    size = np.abs(moments.covariance) * np.sqrt(zv / np.maximum(moments.zv, 1e-30))
    covariance = size * np.exp(1j * side * np.angle(moments.covariance))
    return moments._replace(
        zv=zv,
        covariance_real=covariance.real,
        covariance_imag=covariance.imag,
        kdp=side * moments.kdp,
        av=moments.ah - side * (moments.ah - moments.av),
    )


def _name_contents(power: Array) -> Array:
    rain, hail, melting, ice = power / np.maximum(power.sum(axis=0), 1e-30)
    return np.select([hail > NAMING_SHARE, melting > NAMING_SHARE, ice > rain], [2, 3, 4], 1).astype(np.int8)


def _blockage_db(settings: VolumeSettings) -> float:
    """The loss behind a level ridge that takes ``blockage_db`` from the lowest sweep."""
    rise = np.radians(settings.elevation - min(settings.elevations)) / (BEAM_SD * settings.beam_width)
    return float(10 * np.log10(1 / ndtr(ndtri(10 ** (-settings.blockage_db / 10)) + rise)))
