"""One sweep as plain arrays: the stage between labelled data and quality control."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.physics.beam import beam_position

Field = NDArray[Any]  # float32, which type checkers cannot follow through arithmetic


@dataclass(frozen=True)
class Sweep:
    """Measured moments in fixed units, each float32 of shape (rays, gates) with NaN for no data."""

    phase: Field  # degrees, as measured: folded, with the system offset
    range_km: NDArray[np.float64]  # (gates,) gate centres, evenly spaced and rising
    reflectivity: Field | None = None  # dBZ
    zdr: Field | None = None  # dB
    rhohv: Field | None = None  # fraction
    snr: Field | None = None  # dB
    unmeasured: NDArray[np.bool_] | None = None  # gates that the radar did not measure, which need not be dry
    azimuth: NDArray[np.float64] | None = None  # (rays,) degrees
    elevation: NDArray[np.float64] | None = None  # (rays,) degrees
    altitude_km: float = 0.0  # of the antenna, above sea level
    band: str | None = None  # "S", "C" or "X"
    frequency_ghz: float | None = None
    detected: dict[str, str] = field(default_factory=dict)  # what was read off the data, for the user

    @property
    def gate_km(self) -> float:
        return float(self.range_km[-1] - self.range_km[0]) / (self.range_km.size - 1)

    @property
    def roles(self) -> tuple[str, ...]:
        """The moments that it has."""
        return tuple(
            role for role in ("phase", "reflectivity", "zdr", "rhohv", "snr") if getattr(self, role) is not None
        )

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(len(self.phase), self.azimuth, self.elevation)

    def beam_height_km(self, range_km: NDArray, rays: slice = slice(None)) -> NDArray:
        """Above sea level, (rays, ranges). A sweep without elevations counts as level."""
        elevation = np.zeros(len(self.phase)) if self.elevation is None else np.nan_to_num(self.elevation)
        return beam_position(range_km, elevation[rays, None])[1] + self.altitude_km
