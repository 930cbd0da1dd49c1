"""Random precipitation on a map fixed to the ground.

The numbers here are chosen to give plausible mid-latitude rain. None is fitted to data.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.special import expit

from bayeskdp.physics.scattering import Array, Moments, Spectrum, hail_moments, ice_moments, rain_moments
from bayeskdp.simulation.settings import SceneSettings

MAP_HALF_WIDTH_KM = 300.0
NEAR_CELLS = 6  # within 40 km of the map's origin, so that every seed has a storm in view
FAR_CELLS = 450
TILE_POINTS = 256
RAIN_RATE_FACTOR = 1.6e-4  # R ≈ factor Nw Dm^4.67 in mm/h, for a fall speed of 3.78 D^0.67 m/s
MAX_RAIN_RATE = 200.0  # mm/h; the log-normal texture would otherwise reach rates that do not occur
MAX_MEAN_DIAMETER_MM = 3.0
MIN_MEAN_DIAMETER_MM = 0.5


class Rain(NamedTuple):
    """The rain at points of the map."""

    rate: Array  # mm/h
    convective: Array  # mm/h of the cells alone, without texture
    spectra: Spectrum


def random_field(rng: np.random.Generator, east: Array, north: Array, longest_km: float, shortest_km: float) -> Array:
    """Sample a Gaussian field of unit variance, with a -5/3 spectrum between two wavelengths.

    Each band of wavelengths has its own periodic tile, turned at random, so that the sum does not repeat.
    What is drawn from ``rng`` does not depend on the points sampled.
    """
    wavenumber = np.hypot(fft.fftfreq(TILE_POINTS)[:, None], fft.rfftfreq(TILE_POINTS))  # cycles a pixel
    edges = np.geomspace(longest_km, shortest_km, int(np.ceil(np.log(longest_km / shortest_km) / np.log(12))) + 1)
    variances = -np.diff(edges ** (2 / 3))
    field = np.zeros_like(east)
    for longest, shortest, share in zip(edges[:-1], edges[1:], variances / variances.sum(), strict=True):
        pixel_km = shortest / 5
        in_band = (wavenumber >= pixel_km / longest) & (wavenumber < pixel_km / shortest)
        amplitude = in_band * np.maximum(wavenumber, 1e-6) ** (-4 / 3)
        tile = fft.irfft2(amplitude * fft.rfft2(rng.standard_normal((TILE_POINTS, TILE_POINTS))))
        pixels = (east + 1j * north) * np.exp(2j * np.pi * rng.random()) / pixel_km
        sampled = ndimage.map_coordinates(tile / tile.std(), [pixels.real, pixels.imag], order=2, mode="grid-wrap")
        field += np.sqrt(share) * sampled
    return field


def convective_rain(rng: np.random.Generator, east: Array, north: Array) -> Array:
    """Rain rate (mm/h) of elliptical cells, bent out of shape by a random displacement."""
    near = rng.uniform(10, 40, NEAR_CELLS) * np.exp(2j * np.pi * rng.random(NEAR_CELLS))
    far = rng.uniform(-MAP_HALF_WIDTH_KM, MAP_HALF_WIDTH_KM, (FAR_CELLS, 2)) @ np.array([1, 1j])
    centres = np.concatenate([near, far])
    peaks = rng.uniform(20, 85, centres.size)
    widths_km = rng.uniform(1.2, 3.2, centres.size)
    elongations = rng.uniform(1, 2.4, centres.size)
    turns = np.exp(2j * np.pi * rng.random(centres.size))

    position = east + 0.9 * random_field(rng, east, north, 15, 2)
    position = position + 1j * (north + 0.9 * random_field(rng, east, north, 15, 2))
    middle = position.mean()
    reach_km = np.abs(position - middle).max()
    rate = np.zeros_like(east)
    for cell in np.flatnonzero(np.abs(centres - middle) < reach_km + 6 * widths_km * elongations):
        local = (position - centres[cell]) * turns[cell] / widths_km[cell]
        distance_squared = (local.real / elongations[cell]) ** 2 + local.imag**2
        inside = distance_squared < 36
        rate[inside] += peaks[cell] * np.exp(-distance_squared[inside] / 2)
    return rate


def drop_spectra(rate: Array, convective_share: Array, intercept_anomaly: Array, shape_anomaly: Array) -> Spectrum:
    """Spectra that give about ``rate`` mm/h. The anomalies are standard normal."""
    intercept = 10 ** (3.65 + 0.3 * convective_share + 0.3 * intercept_anomaly)
    diameter = (rate / (RAIN_RATE_FACTOR * intercept)) ** (1 / 4.67)
    diameter = np.clip(diameter, MIN_MEAN_DIAMETER_MM, MAX_MEAN_DIAMETER_MM)
    intercept = rate / (RAIN_RATE_FACTOR * diameter**4.67)
    return Spectrum(intercept, diameter, np.clip(3 + 1.8 * shape_anomaly, -0.5, 9))


def sample_rain(settings: SceneSettings, east: Array, north: Array) -> Rain:
    """The rain at points of the map, given in km."""
    rng, cell_rng = np.random.default_rng([settings.seed, 0]).spawn(2)
    stormy = settings.weather == "storm"

    widespread = random_field(rng, east, north, 90, 8)
    wet = np.clip((widespread + (0.6 if stormy else 1.1)) / 0.5, 0, 1) ** 3
    stratiform = wet * (1.5 if stormy else 2.5) * np.exp(0.55 * widespread)
    convective = convective_rain(cell_rng, east, north) if stormy else np.zeros_like(east)
    rate = (stratiform + convective) * np.exp(0.42 * random_field(rng, east, north, 8, 0.3))
    rate = MAX_RAIN_RATE * np.tanh(rate / MAX_RAIN_RATE)
    rate *= settings.rain_factor
    spectra = drop_spectra(
        rate,
        convective / (convective + stratiform + 1),
        random_field(rng, east, north, 25, 0.4) + settings.small_drops,
        random_field(rng, east, north, 12, 1),
    )
    return Rain(rate, convective, spectra)


def hail_core(convective: Array) -> Array:
    """The share of the greatest hail reflectivity that a cell of this rain rate holds."""
    return np.clip((convective - 40) / 30, 0, 1) ** 2


def sample_weather(settings: SceneSettings, east: Array, north: Array, height_km: Array) -> Moments:
    """Intrinsic moments at points of the map, given in km."""
    rate, convective, spectra = sample_rain(settings, east, north)
    ice_rng = np.random.default_rng([settings.seed, 0]).spawn(3)[-1]
    moments = np.array(
        rain_moments(spectra, settings.band, settings.temperature_c, settings.drop_shapes, settings.frequency_hz)
    )

    if settings.hail_dbz is not None:
        moments += hail_moments(hail_core(convective) * 10 ** (settings.hail_dbz / 10), settings.band)
    if settings.ice_height_km is not None:
        aligned = expit(3 * random_field(ice_rng, east, north, 30, 1) - 1) * -np.expm1(-rate)
        snow = 90 * rate**1.2 / (1 + rate / 30)  # mm⁶/m³: 20 dBZ above 1 mm/h, and under 40 dBZ above a core
        ice = ice_moments(snow, 0.2 + np.sign(settings.ice_kdp) * 0.8 * aligned, settings.ice_kdp * aligned)
        frozen = np.clip((height_km - settings.ice_height_km) / 0.3, 0, 1)
        moments = (1 - frozen) * moments + frozen * np.array(ice)
    return Moments(*moments)
