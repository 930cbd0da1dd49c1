"""FM 301, the WMO's profile of CfRadial 2: fixed names, types and attributes for the same groups.

The items are the mandatory ones in the WMO's compliance checker, github.com/wmo-ipet-owr/FM301_CC.
"""

from pathlib import Path

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.units import frequency_ghz
from bayeskdp.io.writers.conform import PLACEHOLDER, Volume
from bayeskdp.io.writers.groups import write_sweep_groups
from bayeskdp.io.writers.quantities import fm301_names

PROFILE = {"Conventions": "CF-1.8, WMO CF-1.0", "wmo__cf_profile": "FM 301-2022", "platform_is_mobile": "false"}
RADAR_DATA = "6"  # the data category, in WMO Common Code Table C-13
DATA_POLICY = "recommended"  # of the two, the one that does not promise free exchange

# The profile's units for these two texts are "seconds since" a date, with which neither xarray nor xradar can open
# the file. The checker accepts the first word alone.
_COVERAGE = {"standard_name": "time", "units": "seconds", "calendar": "standard"}

# Name: type and attributes.
_VARIABLES: dict[str, tuple[type | None, dict[str, str]]] = {
    "volume_number": (np.int32, {}),
    "time_coverage_start": (None, _COVERAGE),
    "time_coverage_end": (None, _COVERAGE),
    "latitude": (np.float64, {"units": "degrees_north", "standard_name": "latitude"}),
    "longitude": (np.float64, {"units": "degrees_east", "standard_name": "longitude"}),
    "altitude": (np.float64, {"units": "metres", "standard_name": "height_above_reference_ellipsoid"}),
    "time": (None, {"standard_name": "time"}),
    "frequency": (np.float32, {"units": "s-1", "standard_name": "radiation_frequency"}),
    "sweep_number": (np.int32, {}),
    "fixed_angle": (np.float32, {"units": "degrees"}),
    "nyquist_velocity": (np.float32, {"units": "metres/s"}),
    "range": (
        np.float32,
        {
            "units": "metres",
            "standard_name": "projection_range_coordinate",
            "long_name": "range_to_measurement_volume",
            "axis": "radial_range_coordinate",
        },
    ),
    "azimuth": (
        np.float32,
        {
            "units": "degrees",
            "standard_name": "sensor_to_target_azimuth_angle",
            "long_name": "Azimuth angle from true north",
            "axis": "radial_azimuth_coordinate",
        },
    ),
    "elevation": (
        np.float32,
        {
            "units": "degrees",
            "standard_name": "sensor_to_target_elevation_angle",
            "long_name": "Elevation angle from horizontal plane",
            "axis": "radial_elevation_coordinate",
        },
    ),
}
_SPACING_TOLERANCE = 0.1  # m: float32 rounding at 1000 km


def write_fm301(volume: Volume, path: Path) -> None:
    if volume.root.attrs["platform_is_mobile"] == "true":
        raise InputError("FM 301 is for fixed radars only: write CfRadial 2")
    known = frequency_ghz(volume.root)
    frequency = xr.Variable("frequency", [known * 1e9 if known else np.nan], {} if known else PLACEHOLDER)
    names = fm301_names(volume.sweeps.values())
    sweeps = {
        f"sweep_{number}": _as_specified(_sweep(sweep, number, names).assign_coords(frequency=frequency))
        for number, sweep in enumerate(volume.sweeps.values())
    }
    root = volume.root.drop_vars("frequency", errors="ignore").assign(sweep_group_name=("sweep", list(sweeps)))
    root.attrs = {"wmo__data_category": RADAR_DATA, "wmo__data_policy": DATA_POLICY} | root.attrs | PROFILE
    root.attrs.pop("version", None)
    write_sweep_groups(volume._replace(root=_as_specified(root), sweeps=sweeps), path)


def _sweep(sweep: xr.Dataset, number: int, names: dict[str, str]) -> xr.Dataset:
    from xradar.model import sweep_vars_mapping

    sweep = sweep.rename_vars({old: new for old, new in names.items() if old != new and old in sweep})
    sweep = sweep.assign(sweep_number=number, fixed_angle=sweep.variables["sweep_fixed_angle"]).copy()
    for name in sweep.data_vars.keys() & sweep_vars_mapping.keys():
        attrs, standard = sweep.variables[name].attrs, sweep_vars_mapping[name]
        attrs.update(standard_name=standard["standard_name"], long_name=standard["long_name"])
        attrs.setdefault("units", standard["units"])
    gates = sweep["range"].values
    steps = np.diff(gates)
    is_even = steps.size > 0 and np.ptp(steps) < _SPACING_TOLERANCE
    lengths = {"to_center_of_first_gate": gates[0]} | ({"between_gates": steps.mean()} if is_even else {})
    sweep["range"].attrs["spacing_is_constant"] = str(is_even).lower()
    for unit in ("metres", "meters"):  # the profile's spelling, and the checker's
        sweep["range"].attrs |= {f"{unit}_{key}": np.float32(value) for key, value in lengths.items()}
    return sweep


def _as_specified(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.copy()
    for name, (dtype, attrs) in _VARIABLES.items():
        if (variable := dataset.variables.get(name)) is not None:
            dataset[name] = (variable.dims, np.asarray(variable.values, dtype), variable.attrs | attrs)
    return dataset
