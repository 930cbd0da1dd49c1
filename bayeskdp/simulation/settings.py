"""Everything that defines a simulated scene."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayeskdp.core.errors import InputError
from bayeskdp.physics.scattering import DROP_SHAPES, FREQUENCY_HZ


@dataclass(frozen=True, kw_only=True)
class SceneSettings:
    """The weather, and the radar that looks at it. Radars with the same weather settings see one storm."""

    # Weather
    seed: int = 0
    weather: Literal["storm", "stratiform"] = "storm"
    temperature_c: float = 15.0  # of the rain, 0 to 30
    drop_shapes: str = "thurai"  # one of DROP_SHAPES
    small_drops: float = 0.0  # 1 doubles the spectra's intercept; negative for large drops
    rain_factor: float = 1.0  # multiplies the rain rate
    hail_dbz: float | None = None  # reflectivity of hail in the strongest cores
    ice_height_km: float | None = None  # ice replaces rain where the beam is higher than this above the antenna
    ice_kdp: float = 0.5  # degrees/km in patches of aligned crystals; negative where they stand upright

    # Site and scan
    east_km: float = 0.0  # of the antenna on the weather's map
    north_km: float = 0.0
    elevation: float = 1.0  # degrees
    rays: int = 120
    gates: int = 500
    gate_m: float = 100.0

    # Instrument
    band: str = "X"
    frequency_hz: float | None = None  # within 6% of the band's typical one
    period: float = 360.0  # degrees after which the phase folds
    offset: float = 125.0  # system phase, degrees
    pulses: int = 48
    pulse_correlation: float = 0.6  # of the echo voltage from one pulse to the next
    range_smoothing_gates: float = 0.0  # standard deviation of the receiver's response; above 0, noise is correlated
    noise_dbz_at_10km: float = -10.0  # the reflectivity with an SNR of 0 dB there
    z_bias_db: float = 0.0
    zdr_bias_db: float = 0.0
    blocked_sector: tuple[float, float] | None = None  # azimuths, clockwise from the first to the second
    blockage_db: float = 10.0
    clutter_fraction: float = 0.04  # of the gates beside the radar; it falls with range

    def __post_init__(self) -> None:
        if self.band not in FREQUENCY_HZ:
            raise InputError(f"band must be one of {', '.join(FREQUENCY_HZ)}, not {self.band!r}")
        if self.frequency_hz and abs(self.frequency_hz / FREQUENCY_HZ[self.band] - 1) > 0.06:
            raise InputError(
                f"frequency_hz must be within 6% of {FREQUENCY_HZ[self.band]:g}, not {self.frequency_hz:g}"
            )
        if self.drop_shapes not in DROP_SHAPES:
            raise InputError(f"drop_shapes must be one of {', '.join(DROP_SHAPES)}, not {self.drop_shapes!r}")
        if self.weather not in ("storm", "stratiform"):
            raise InputError(f"weather must be 'storm' or 'stratiform', not {self.weather!r}")
        for name, least in (("seed", 0), ("rays", 1), ("gates", 2), ("pulses", 2)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
        if not 0 < self.gate_m < np.inf:
            raise InputError(f"gate_m must be a positive length in metres, not {self.gate_m!r}")
        if not 0 <= self.temperature_c <= 30:
            raise InputError(f"temperature_c must be from 0 to 30, not {self.temperature_c!r}")


@dataclass(frozen=True, kw_only=True)
class VolumeSettings(SceneSettings):
    """A scene with a vertical structure. ``elevation``, ``temperature_c`` and ``ice_height_km`` are not used.

    ``ice_kdp`` is the greatest Kdp of dendrites and of upright crystals at X band, and ``blockage_db`` is that of the
    lowest sweep.
    """

    freezing_level_km: float = 3.0  # above sea level; below the antenna for snow at the ground
    lapse_rate: float = 6.5  # °C/km
    melting_depth_km: float = 0.55
    bright_band_db: float = 7.0
    melting_delta: float = 5.0  # degrees, typical of the layer's peak
    melting_attenuation: float = 4.0  # at the layer's peak, over that of the rain below
    snow_zdr_db: float = 0.2  # of dry aggregates
    hail_delta: float = 6.0  # degrees, the standard deviation from place to place
    updraught_km: float = 2.0  # how far the strongest cells lift rain above the freezing level

    elevations: tuple[float, ...] = (1.0, 3.0, 7.0)  # degrees; 90 is a vertical sweep
    rays: int = 240
    gates: int = 400
    gate_m: float = 125.0
    beam_width: float = 1.0  # degrees between the half-power points, one way
    offset_swing: float = 0.0  # degrees: amplitude of the system phase's change with azimuth
    minutes: float = 0.0  # after the first scan of a series


def random_volume_settings(seed: int) -> VolumeSettings:
    """A radar and a weather drawn over the ranges that operational and research radars meet."""
    rng = np.random.default_rng([seed, 2])
    band = "XCS"[seed % 3]
    stormy, hail, blocked = rng.random(3) < (0.6, 0.7, 0.4)
    gate_m = float(rng.choice({"X": [100, 125, 150], "C": [250, 300], "S": [250, 300]}[band]))
    lowest = round(rng.uniform(0.8, 1.5) if band == "X" else rng.uniform(0.5, 0.9), 1)
    period, first_blocked = float(rng.choice([180, 360], p=[0.25, 0.75])), rng.uniform(0, 360)
    return VolumeSettings(
        seed=seed,
        weather="storm" if stormy else "stratiform",
        drop_shapes=str(rng.choice(DROP_SHAPES, p=[0.4, 0.25, 0.1, 0.25])),
        small_drops=rng.normal(0, 0.8),
        rain_factor=rng.uniform(0.7, 1.2) if stormy else rng.uniform(0.8, 2.0),
        hail_dbz=rng.uniform(52, 63) if stormy and hail else None,
        ice_kdp=rng.uniform(0.3, 1.5),
        freezing_level_km=rng.uniform(3.0, 4.8) if stormy else rng.uniform(1.4, 3.8),
        lapse_rate=rng.uniform(5.5, 7.0),
        melting_depth_km=rng.uniform(0.35, 0.8),
        bright_band_db=rng.uniform(4, 10),
        melting_delta=rng.uniform(2, 8),
        melting_attenuation=rng.uniform(2, 6),
        snow_zdr_db=rng.uniform(0.1, 0.35),
        hail_delta=rng.uniform(2, 9),
        updraught_km=rng.uniform(1, 2.5),
        elevations=(lowest, round(lowest + rng.uniform(1, 2.5), 1), round(rng.uniform(4.5, 9), 1)),
        gates=int({"X": 50_000, "C": 110_000, "S": 125_000}[band] / gate_m),
        gate_m=gate_m,
        band=band,
        frequency_hz=FREQUENCY_HZ[band] * rng.uniform(0.96, 1.03),
        period=period,
        offset=rng.uniform(0, period),
        offset_swing=float(rng.choice([0, 0, 1, 3])),
        pulses=int(rng.integers(24, 65)),
        pulse_correlation=rng.uniform(0.4, 0.8),
        range_smoothing_gates=float(rng.choice([0, 0, 0, 0.6])),
        noise_dbz_at_10km=rng.uniform(-22, -12) - 4 * (band != "X"),
        z_bias_db=rng.normal(0, 2.5),
        zdr_bias_db=rng.normal(0, 0.4),
        blocked_sector=(first_blocked, (first_blocked + rng.uniform(15, 70)) % 360) if blocked else None,
        blockage_db=rng.uniform(3, 12),
        clutter_fraction=rng.uniform(0, 0.12),
    )
