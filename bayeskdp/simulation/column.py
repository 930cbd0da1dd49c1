"""What stands above the rain: the melting layer, snow, crystals and hail, averaged over the height of a beam.

Rain is from T-matrix scattering. The rest is a sketch: its numbers are chosen to be plausible, and none is fitted.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayeskdp.physics.scattering import FREQUENCY_HZ, Array, Moments, hail_moments, rain_moments
from bayeskdp.simulation.settings import VolumeSettings
from bayeskdp.simulation.weather import hail_core, random_field, sample_rain

BEAM_OFFSETS = np.linspace(-2.4, 2.4, 13)  # heights sampled, in standard deviations of the beam
BEAM_WEIGHTS = np.exp(-(BEAM_OFFSETS**2) / 2) / np.exp(-(BEAM_OFFSETS**2) / 2).sum()
DENDRITE_TEMPERATURE_C = -14.0
HALF_UPDRAUGHT_RATE = 25.0  # mm/h of a cell that has half the strongest updraught
WET_HAIL_ATTENUATION = 0.35  # of that of the table's small wet stones with the same reflectivity
DRY_HAIL_ATTENUATION = 0.1


class Contents(NamedTuple):
    """The moments that each kind of particle adds to a beam, in the order of the truth's CLASS."""

    rain: Moments
    hail: Moments
    melting: Moments
    ice: Moments


class _Layers(NamedTuple):
    """Beam averages of the vertical profiles."""

    rain: Array
    melting: Array
    melted: Array  # the part of `melting` that scatters as rain
    peak: Array  # of the bright band: 1 where the whole beam is at its height
    snow: Array  # reflectivity, over that of snow at the freezing level
    dendrites: Array
    upright: Array  # crystals that the electric field of a cell aligns
    aloft: Array  # hail's reflectivity, over that at the ground


def sample_contents(settings: VolumeSettings, east: Array, north: Array, height_km: Array, depth_km: Array) -> Contents:
    """Moments for a horizontal beam centred ``height_km`` above sea level, of standard deviation ``depth_km``."""
    rate, convective, spectra = sample_rain(settings, east, north)
    rng = np.random.default_rng([settings.seed, 3])
    sag, riming, crystals, stones = (
        random_field(rng, east, north, *lengths_km) for lengths_km in ((80, 7), (20, 2), (30, 2.5), (8, 1))
    )
    updraught = convective**2 / (convective**2 + HALF_UPDRAUGHT_RATE**2)
    freezing_km = settings.freezing_level_km + 0.08 * sag + settings.updraught_km * updraught
    layers = _average_layers(settings, height_km - freezing_km, depth_km, updraught)

    warmth = np.clip(settings.lapse_rate * (settings.freezing_level_km - height_km), 0, 30)
    rain = rain_moments(spectra, settings.band, warmth, settings.drop_shapes, settings.frequency_hz)
    over_x_band = (settings.frequency_hz or FREQUENCY_HZ[settings.band]) / FREQUENCY_HZ["X"]

    # Snow returns 3 dB less than the rain that it melts to. Graupel above a cell saturates near 43 dBZ.
    snow_zh = 0.5 * rain.zh / (1 + rain.zh / 4e4) * 10 ** (0.1 * riming)
    aligned = settings.ice_kdp * over_x_band * -np.expm1(-rate / 2) * expit(2 * crystals)
    plates = layers.dendrites * expit(2 * crystals) / np.maximum(layers.snow, 1e-6) * 0.2
    ice = _particles(
        zh=snow_zh * layers.snow,
        zdr_db=settings.snow_zdr_db + 0.05 * crystals + 1.5 * np.tanh(plates) - 0.3 * updraught,
        rhohv=0.993,
        kdp=aligned * (layers.dendrites - layers.upright) + over_x_band * 0.03 * rate**0.6 * layers.snow,
        ah=2e-4 * over_x_band**2 * rate * layers.snow,
    )

    peak = layers.peak * (1 - updraught) ** 2  # graupel melts with no bright band
    flakes = _particles(
        zh=rain.zh * peak * (10 ** ((settings.bright_band_db - riming) / 10) - 1),
        zdr_db=np.clip(1.4 - 0.3 * riming, 0.3, None),
        rhohv=np.clip(0.92 + 0.015 * riming, 0.85, 0.97),
        delta=settings.melting_delta * np.exp(-0.4 * riming),
        kdp=peak * (rain.kdp + 0.03 * over_x_band * rate),
        ah=peak * (settings.melting_attenuation - 1) * (rain.ah + 0.005 * over_x_band * rate),
    )
    unmelted = _particles(snow_zh * (layers.melting - layers.melted), settings.snow_zdr_db, 0.97)
    melting = np.array(flakes) + np.array(unmelted) + layers.melted * np.array(rain)

    hail_zh = hail_core(convective) * layers.aloft * (10 ** (settings.hail_dbz / 10) if settings.hail_dbz else 0)
    wet = layers.rain + layers.melting
    absorbing = (WET_HAIL_ATTENUATION * wet + DRY_HAIL_ATTENUATION * (1 - wet)) * np.exp(0.3 * riming)
    hail = _particles(
        zh=hail_zh,
        zdr_db=0.3 * wet + 0.25 * crystals,
        rhohv=0.97 - 0.05 * wet,
        delta=settings.hail_delta * stones * wet * np.sqrt(over_x_band),
        ah=hail_moments(hail_zh, settings.band).ah * absorbing,
    )
    # The rate is that of the rain below, whatever the beam holds.
    liquid = Moments(*(layers.rain * np.array(rain)))._replace(rain_rate=rain.rain_rate)
    return Contents(liquid, hail, Moments(*melting)._replace(rain_rate=0 * rate), ice)


def _average_layers(settings: VolumeSettings, above_km: Array, depth_km: Array, updraught: Array) -> _Layers:
    total = np.zeros((len(_Layers._fields), *above_km.shape), np.float32)
    above_km, depth_km, updraught = np.array(np.broadcast_arrays(above_km, depth_km, updraught), np.float32)
    dendrite_km = -DENDRITE_TEMPERATURE_C / settings.lapse_rate
    for offset, weight in zip(BEAM_OFFSETS.tolist(), BEAM_WEIGHTS.tolist(), strict=True):
        height = above_km + offset * depth_km
        melted = np.clip(-height / settings.melting_depth_km, 0, 1)
        melting, frozen = (melted > 0) & (melted < 1), height >= 0
        fading_db = np.clip(height, 0, 30) * (4 - 2 * updraught) + np.clip(height - 4, 0, 10) ** 2
        profiles = _Layers(
            rain=melted == 1,
            melting=melting,
            melted=melting * melted,
            peak=melting * np.sin(np.pi * melted) ** 2,
            snow=frozen * np.exp(-0.23 * fading_db),
            dendrites=frozen * (1 - updraught) * np.exp(-np.minimum(((height - dendrite_km) / 0.8) ** 2, 50)),
            upright=frozen * updraught * np.exp(-np.minimum(((height - 3) / 1.5) ** 2, 50)),
            aloft=expit(3 - height),
        )
        total += weight * np.array(profiles, np.float32)
    return _Layers(*total.astype(float))


def _particles(
    zh: Array,
    zdr_db: Array | float,
    rhohv: Array | float,
    *,
    delta: Array | float = 0.0,
    kdp: Array | float = 0.0,
    ah: Array | float = 0.0,
) -> Moments:
    """Prescribed moments. The vertical wave loses less than the horizontal by the square root of Zdr."""
    zv = zh * 10 ** (-zdr_db / 10)
    covariance = rhohv * np.sqrt(zh * zv) * np.exp(1j * np.radians(delta))
    zero = np.zeros_like(zh)
    return Moments(
        zh, zv, covariance.real, covariance.imag, kdp + zero, ah + zero, ah * 10 ** (-zdr_db / 20) + zero, zero
    )
