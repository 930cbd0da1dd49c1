"""The fields that `estimate` adds: their names and CF attributes."""

from typing import Any

import numpy as np

from bayeskdp.quality.control import Flag
from bayeskdp.solve.engines import WINDOW_METHODS, Settings

_KDP = "radar_specific_differential_phase_hv"
_PHIDP = "radar_differential_phase_hv"

# Name: long name, units, CF standard name.
_ESTIMATES = {
    "KDP_EST": ("specific differential phase", "degrees/km", _KDP),
    "PHIDP_EST": ("propagation differential phase, unfolded, without the system offset", "degrees", _PHIDP),
    "DELTA_EST": ("backscatter differential phase", "degrees", None),
    "AH": ("specific attenuation, one-way", "dB/km", None),
    "PIA": ("path-integrated attenuation, two-way", "dB", None),
    "DBZH_CORR": ("reflectivity corrected for attenuation", "dBZ", "radar_equivalent_reflectivity_factor_h"),
    "ZDR_CORR": ("differential reflectivity corrected for attenuation", "dB", "radar_differential_reflectivity_hv"),
    "RATE_EST": ("rain rate from specific differential phase", "mm/h", "rainfall_rate"),
}
_ERRORS = {"KDP_EST": ("SD", "LOWER", "UPPER"), "PHIDP_EST": ("SD", "LOWER", "UPPER")}
_ERRORS |= dict.fromkeys(("PIA", "RATE_EST"), ("LOWER", "UPPER"))  # type: ignore[arg-type]


def _error_names(estimate: str) -> dict[str, str]:
    return {f"{estimate.removesuffix('_EST')}_{kind}": kind for kind in _ERRORS.get(estimate, ())}


ALL_NAMES = ("KDP_FLAG", *_ESTIMATES, *(name for estimate in _ESTIMATES for name in _error_names(estimate)))


def field_attributes(settings: Settings, *, reflectivity: bool, zdr: bool) -> dict[str, dict[str, Any]]:
    """The attributes of each field that these settings produce from a sweep with these moments."""
    posterior = settings.method not in WINDOW_METHODS
    estimates = ["KDP_EST", "PHIDP_EST", *["DELTA_EST"] * posterior, *["RATE_EST"] * settings.rain_rate]
    if settings.attenuation and reflectivity:
        estimates += ["AH", "PIA", "DBZH_CORR", *["ZDR_CORR"] * zdr]
    fields: dict[str, dict[str, Any]] = {}
    for name in estimates:
        long_name, units, standard_name = _ESTIMATES[name]
        errors = _error_names(name) if posterior else {}
        fields[name] = {"long_name": long_name, "units": units, "ancillary_variables": " ".join([*errors, "KDP_FLAG"])}
        if standard_name:
            fields[name]["standard_name"] = standard_name
        for error, kind in errors.items():
            fields[error] = {"units": units}
            if kind == "SD":
                fields[error] |= {
                    "long_name": f"posterior standard deviation of {name}",
                    "standard_name": f"{standard_name} standard_error",
                }
            else:
                band = f"{kind.lower()} edge of the central {100 * settings.level:g}% band of {name}"
                fields[error] |= {"long_name": band, "level": float(settings.level)}
    fields["KDP_FLAG"] = {
        "long_name": "why the phase of a gate was not used, or the gate has no estimate",
        "flag_masks": np.array(list(Flag), np.uint8),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
    }
    return fields
