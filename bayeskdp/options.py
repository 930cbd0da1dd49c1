"""What the user can state about a scan instead of having it detected."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """Facts about the input that replace what would be detected. ``None`` means detect.

    Parameters
    ----------
    fields : mapping
        Variable name by role: ``"phase"``, ``"reflectivity"``, ``"zdr"``, ``"rhohv"`` or ``"snr"``.
        An empty name leaves that moment out.
    phase_units : {"degrees", "radians"}
    range_units : {"m", "km"}
    rhohv_units : {"fraction", "percent"}
    nodata : tuple of float
        Further decoded values that mean no data, in any moment.
    period : {180, 360}
        Degrees after which the phase folds.
    phase_sign : {1, -1}
        -1 where the phase falls with range in rain.
    offset : float
        System phase, in degrees of the measured phase.
    """

    fields: Mapping[str, str] = field(default_factory=dict)
    phase_units: Literal["degrees", "radians"] | None = None
    range_units: Literal["m", "km"] | None = None
    rhohv_units: Literal["fraction", "percent"] | None = None
    nodata: tuple[float, ...] = ()
    period: float | None = None
    phase_sign: int | None = None
    offset: float | None = None
