"""Everything that defines a simulated scene."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayeskdp.core.errors import InputError
from bayeskdp.simulation.scattering import FREQUENCY_HZ


@dataclass(frozen=True, kw_only=True)
class SceneSettings:
    """The weather, and the radar that looks at it. Radars with the same weather settings see one storm."""

    # Weather
    seed: int = 0
    weather: Literal["storm", "stratiform"] = "storm"
    temperature_c: float = 15.0  # of the rain, 0 to 30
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
