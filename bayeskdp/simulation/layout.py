"""Label simulated arrays as xradar would label a file's."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayeskdp.physics.scattering import FREQUENCY_HZ, Array
from bayeskdp.simulation.settings import SceneSettings

START_TIME = np.datetime64("2020-06-01T12:00:00", "ns")  # arbitrary, as are the next two
SWEEP_DURATION = np.timedelta64(30_000_000_000, "ns")
ALTITUDE_M = 100.0

# units, long name, standard name
_DESCRIPTIONS = {
    "PHIDP": ("degrees", "Differential phase", "radar_differential_phase_hv"),
    "DBZH": ("dBZ", "Equivalent reflectivity factor H", "radar_equivalent_reflectivity_factor_h"),
    "ZDR": ("dB", "Differential reflectivity", "radar_differential_reflectivity_hv"),
    "RHOHV": ("1", "Copolar correlation coefficient", "radar_correlation_coefficient_hv"),
    "KDP": ("degrees/km", "Specific differential phase", "radar_specific_differential_phase_hv"),
    "DELTA": ("degrees", "Backscatter differential phase", None),
    "PIA": ("dB", "Two-way path-integrated attenuation", None),
    "AH": ("dB/km", "One-way specific attenuation", None),
    "PIDA": ("dB", "Two-way path-integrated differential attenuation", None),
    "RATE": ("mm/h", "Rain rate", "rainfall_rate"),
    "RAIN_RATE": ("mm/h", "Rain rate", "rainfall_rate"),
}


def label_fields(fields: Mapping[str, Array], azimuth: Array, range_km: Array, settings: SceneSettings) -> xr.Dataset:
    """Fields of shape (rays, gates) with their units and the sweep's coordinates."""
    range_attrs = {
        "units": "meters",
        "meters_between_gates": settings.gate_m,
        "meters_to_center_of_first_gate": settings.gate_m / 2,
        "spacing_is_constant": "true",
    }
    sweep = xr.Dataset(
        coords={
            "azimuth": ("azimuth", azimuth, {"units": "degrees"}),
            "range": ("range", 1e3 * range_km, range_attrs),
            "elevation": ("azimuth", np.full(azimuth.size, float(settings.elevation)), {"units": "degrees"}),
            "time": ("azimuth", START_TIME + np.arange(azimuth.size) * (SWEEP_DURATION // azimuth.size)),
        }
    )
    for name, values in fields.items():
        described = zip(("units", "long_name", "standard_name"), _DESCRIPTIONS[name], strict=True)
        sweep[name] = (("azimuth", "range"), values.astype(np.float32), {key: text for key, text in described if text})
    return sweep


def build_tree(sweeps: Sequence[xr.Dataset], longitude: float, latitude: float, settings: SceneSettings) -> xr.DataTree:
    """A CfRadial 2 volume."""
    names = [f"sweep_{number}" for number in range(len(sweeps))]
    angles = [float(sweep.elevation[0]) for sweep in sweeps]
    start, end = sweeps[0].time.values[0], sweeps[-1].time.values[0] + SWEEP_DURATION
    root = xr.Dataset(
        {
            "volume_number": 0,
            "platform_type": "fixed",
            "instrument_type": "radar",
            "time_coverage_start": f"{np.datetime_as_string(start, 's')}Z",
            "time_coverage_end": f"{np.datetime_as_string(end, 's')}Z",
            "sweep_group_name": ("sweep", names),
            "sweep_fixed_angle": ("sweep", angles, {"units": "degrees"}),
        },
        coords={
            "latitude": ((), latitude, {"units": "degrees_north", "standard_name": "latitude"}),
            "longitude": ((), longitude, {"units": "degrees_east", "standard_name": "longitude"}),
            "altitude": ((), ALTITUDE_M, {"units": "meters", "standard_name": "altitude"}),
            "frequency": ("frequency", [settings.frequency_hz or FREQUENCY_HZ[settings.band]], {"units": "s-1"}),
        },
        attrs={
            "Conventions": "Cf/Radial",
            "version": "2.0",
            "title": f"Simulated {settings.weather} scene, {settings.band} band",
            "instrument_name": f"Simulated {settings.band}-band radar",
            "institution": "",
            "references": "",
            "source": "bayeskdp.simulation",
            "history": f"simulated with seed {settings.seed}",
            "comment": repr(settings),
            "simulated": "true",
        },
    )
    groups = {
        name: sweep.assign(
            sweep_number=number,
            sweep_mode="vertical_pointing" if angle == 90 else "azimuth_surveillance",
            sweep_fixed_angle=((), angle, {"units": "degrees"}),
            follow_mode="none",
            prt_mode="fixed",
        )
        for number, (name, sweep, angle) in enumerate(zip(names, sweeps, angles, strict=True))
    }
    return xr.DataTree.from_dict({"/": root, **groups})
