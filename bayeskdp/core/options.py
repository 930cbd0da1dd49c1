"""What the user can state about a scan instead of having it detected."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from bayeskdp.core.errors import InputError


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

    def __post_init__(self) -> None:
        if self.period not in (None, 180, 360):
            raise InputError(f"period must be 180 or 360 degrees, not {self.period!r}")
        if self.phase_sign not in (None, 1, -1):
            raise InputError(f"phase_sign must be 1 or -1, not {self.phase_sign!r}")
        if self.offset is not None and not math.isfinite(self.offset):
            raise InputError(f"offset must be a finite number of degrees, not {self.offset!r}")
