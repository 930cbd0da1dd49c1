"""The formats that only Py-ART reads, where it is installed."""

import io
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.io.adapters import radar_to_tree

PYART_FORMATS = {"edge": "EDGE netCDF", "mdv": "MDV", "chl": "CSU-CHILL", "nexrad_cdm": "NEXRAD netCDF"}
# EDGE's names for the moments that no other format has.
_EDGE_NAMES = {"Corrected_Intensity": "DBZH", "Intensity": "DBTH", "Radial_Velocity": "VRADH"}


def read_with_pyart(path: Path, kind: str, sweep: int | None) -> xr.DataTree:
    # Importing Py-ART prints a banner and changes the warning filters, and its readers warn of their own future.
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            import pyart
        except ImportError as error:
            advice = "which only Py-ART reads: pip install arm_pyart"
            raise InputError(f"is in the {PYART_FORMATS[kind]} format, {advice}") from error
        radar = (pyart.aux_io.read_edge_netcdf if kind == "edge" else pyart.io.read)(str(path))
    radar.fields = {_EDGE_NAMES.get(name, name): field for name, field in radar.fields.items()}
    return radar_to_tree(radar, sweep, sort_rays=True)
