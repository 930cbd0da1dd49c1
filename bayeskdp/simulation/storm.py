"""Simulate a sweep: weather along the beams, propagation, then sampling by the receiver."""

import zlib
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from pyproj import Geod

from bayeskdp.physics.beam import beam_position
from bayeskdp.physics.scattering import Array, Moments
from bayeskdp.simulation.layout import build_tree, label_fields
from bayeskdp.simulation.receiver import Echo, ground_clutter, measured_moments, sample_pulses
from bayeskdp.simulation.settings import SceneSettings
from bayeskdp.simulation.weather import sample_weather

MAP_ORIGIN = (10.0, 45.0)  # degrees east and north; arbitrary
SAMPLE_SPACING_M = 125.0  # longer gates average several samples, to resolve the weather's 300 m texture
SCORED_SNR_DB = 10.0
PAIR_DISTANCE_KM = 59.0  # between the two radars of Li et al. (2017)
LEAST_REFLECTIVITY = 1e-4  # mm⁶/m³; below -40 dBZ the truth is no echo


class Scene(NamedTuple):
    """A simulated sweep and its answer.

    Attributes
    ----------
    measured : xarray.DataTree
        In xradar's layout. ``sweep_0`` has ``PHIDP`` (degrees, folded, with a system offset), ``DBZH`` (dBZ),
        ``ZDR`` (dB) and ``RHOHV``, each (azimuth, range).
    truth : xarray.Dataset
        On the same grid: ``KDP`` (degrees/km), ``PHIDP`` (degrees, no offset), ``DELTA`` (degrees), two-way ``PIA``
        (dB), ``AH`` (dB/km), ``RAIN_RATE`` (mm/h), unattenuated ``DBZH`` and ``ZDR`` (NaN where dry), and the mask
        ``scored`` (SNR above 10 dB and no clutter).
    """

    measured: xr.DataTree
    truth: xr.Dataset


def simulate_storm(
    *,
    band: str = "X",
    seed: int = 0,
    rays: int = 120,
    gates: int = 500,
    gate_m: float = 100.0,
    weather: Literal["storm", "stratiform"] = "storm",
) -> Scene:
    """Simulate one PPI sweep through rain, with the true Kdp beside it.

    Random fields of gamma drop spectra go through T-matrix scattering, propagation and pulse-by-pulse sampling.

    Parameters
    ----------
    band : {"S", "C", "X"}
    seed : int
        Fixes the weather and the noise. One seed gives the same weather at any band and resolution.
    rays, gates : int
        Shape of the sweep. The rays cover the full circle.
    gate_m : float
        Gate length in metres.
    weather : {"storm", "stratiform"}
        Convective cells in light rain, or widespread rain alone.

    Returns
    -------
    Scene
        ``measured``, which `bayeskdp.estimate` takes, and ``truth``.

    Raises
    ------
    InputError
        If a setting is impossible.
    """
    return simulate_scene(SceneSettings(band=band, seed=seed, rays=rays, gates=gates, gate_m=gate_m, weather=weather))


def simulate_scene(settings: SceneSettings) -> Scene:
    """Simulate a sweep with every setting open."""
    azimuth = (np.arange(settings.rays) + 0.5) * 360 / settings.rays
    longitude, latitude, north_turn = locate_site(settings)
    moments = _weather_along_beams(settings, azimuth - north_turn)
    measured, truth = measure_sweep(
        settings, moments, azimuth, settings.blockage_db * in_blocked_sector(settings, azimuth)
    )
    return Scene(build_tree([measured], longitude, latitude, settings), truth.drop_vars("PIDA"))


def measure_sweep(
    settings: SceneSettings, moments: Moments, azimuth: Array, blockage_db: Array, system_phase: Array | float = 0.0
) -> tuple[xr.Dataset, xr.Dataset]:
    """What the radar measures of intrinsic moments, and the truth. ``system_phase`` adds to the settings' offset."""
    gate_km = settings.gate_m / 1e3
    range_km = (np.arange(settings.gates) + 0.5) * gate_km
    phidp, pia_h, pia_v = (
        2 * gate_km * (np.cumsum(rate, axis=1) - rate / 2) for rate in (moments.kdp, moments.ah, moments.av)
    )

    noise_dbz = settings.noise_dbz_at_10km + 20 * np.log10(range_km / 10)
    loss_db = noise_dbz + blockage_db[:, None]
    gain_h, gain_v = 10 ** (-(pia_h + loss_db) / 10), 10 ** (-(pia_v + loss_db) / 10)
    covariance = moments.covariance * np.sqrt(gain_h * gain_v) * np.exp(1j * np.radians(phidp + system_phase))
    weather = Echo(moments.zh * gain_h, moments.zv * gain_v, covariance)

    # Two radars that see one storm must not share their noise.
    radar_id = zlib.crc32(f"{settings.band} {settings.east_km:g} {settings.north_km:g} {settings.elevation:g}".encode())
    rng = np.random.default_rng([settings.seed, 1, radar_id])
    clutter = ground_clutter(rng, range_km, noise_dbz, settings)
    dwell = sample_pulses(rng, Echo(*map(np.add, weather, clutter)), settings)
    measured = label_fields(measured_moments(dwell, noise_dbz, settings), azimuth, range_km, settings)

    zh = np.where(moments.zh > LEAST_REFLECTIVITY, moments.zh, np.nan)
    answers = {
        "KDP": moments.kdp,
        "PHIDP": phidp,
        "DELTA": np.angle(moments.covariance, deg=True),
        "PIA": pia_h,
        "PIDA": pia_h - pia_v,
        "DBZH": 10 * np.log10(zh),
        "ZDR": 10 * np.log10(zh / moments.zv),
        "AH": moments.ah,
        "RAIN_RATE": moments.rain_rate,
    }
    truth = label_fields(answers, azimuth, range_km, settings)
    scored = (weather.power_h > 10 ** (SCORED_SNR_DB / 10)) & (clutter.power_h == 0)
    truth["scored"] = (("azimuth", "range"), scored, {"long_name": f"SNR above {SCORED_SNR_DB:g} dB and no clutter"})
    return measured, truth


def simulate_pair(seed: int = 0, *, rays: int = 120, gates: int = 500, gate_m: float = 100.0) -> tuple[Scene, Scene]:
    """An X-band radar of the given shape, and an S-band reference 59 km away that covers all of its sweep."""
    radar = SceneSettings(seed=seed, rays=rays, gates=gates, gate_m=gate_m, elevation=1.5)
    reference_gate_m = 250.0
    reference = replace(
        radar,
        band="S",
        east_km=-0.6 * PAIR_DISTANCE_KM,
        north_km=0.8 * PAIR_DISTANCE_KM,
        elevation=0.5,
        rays=360,
        gates=int(np.ceil((1e3 * PAIR_DISTANCE_KM + gates * gate_m) / reference_gate_m)),
        gate_m=reference_gate_m,
        noise_dbz_at_10km=-22.0,
    )
    return simulate_scene(radar), simulate_scene(reference)


def locate_site(settings: SceneSettings) -> tuple[float, float, float]:
    """Longitude, latitude, and the azimuth at the site of the map's north, which turns as meridians converge."""
    bearing = np.degrees(np.arctan2(settings.east_km, settings.north_km))
    distance_m = 1e3 * np.hypot(settings.east_km, settings.north_km)
    longitude, latitude, back_bearing = Geod(ellps="WGS84").fwd(*MAP_ORIGIN, bearing, distance_m)
    return longitude, latitude, back_bearing + 180 - bearing


def _weather_along_beams(settings: SceneSettings, map_bearing: Array) -> Moments:
    """Intrinsic moments averaged over the length of each gate, as (rays, gates)."""
    samples = int(np.ceil(settings.gate_m / SAMPLE_SPACING_M))
    range_km = (np.arange(settings.gates * samples) + 0.5) * settings.gate_m / samples / 1e3
    ground_km, height_km = beam_position(range_km, np.array(settings.elevation))
    bearing = np.radians(map_bearing)[:, None]
    moments = sample_weather(
        settings,
        settings.east_km + ground_km * np.sin(bearing),
        settings.north_km + ground_km * np.cos(bearing),
        height_km,
    )
    return Moments(*(moment.reshape(settings.rays, settings.gates, samples).mean(axis=-1) for moment in moments))


def in_blocked_sector(settings: SceneSettings, azimuth: Array) -> Array:
    """1 for each blocked ray, else 0."""
    if settings.blocked_sector is None:
        return np.zeros_like(azimuth)
    first, last = settings.blocked_sector
    return ((azimuth - first) % 360 <= (last - first) % 360).astype(float)
