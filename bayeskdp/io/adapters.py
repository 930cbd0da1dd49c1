"""Labelled data from plain arrays."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io import units


def sweep_from_arrays(
    phase: ArrayLike,
    range: ArrayLike,
    *,
    reflectivity: ArrayLike | None = None,
    zdr: ArrayLike | None = None,
    rhohv: ArrayLike | None = None,
    snr: ArrayLike | None = None,
) -> xr.Dataset:
    """Make a sweep from plain or masked NumPy arrays.

    Parameters
    ----------
    phase : array_like, shape (rays, gates) or (gates,)
        Measured differential phase in degrees. Masked values and NaN mean no data.
    range : array_like, shape (gates,)
        Evenly spaced gate centres in m or km. Steps up to 2 are taken as km and steps from 5 as m.
    reflectivity, zdr, rhohv, snr : array_like, optional
        With the shape of ``phase``: reflectivity in dBZ, differential reflectivity in dB, correlation as a fraction
        or in percent, and signal-to-noise ratio in dB.

    Returns
    -------
    xarray.Dataset
        ``PHIDP`` and whichever of ``DBZH``, ``ZDR``, ``RHOHV`` and ``SNRH`` were given, with dimensions
        ``(azimuth, range)``, or ``(range,)`` for one ray.

    Examples
    --------
    >>> sweep_from_arrays([10.0, 10.4, 11.1], [0.1, 0.2, 0.3])["range"].attrs
    {'units': 'km'}
    """
    given = {
        "phase": ("PHIDP", phase, "degrees"),
        "reflectivity": ("DBZH", reflectivity, "dBZ"),
        "zdr": ("ZDR", zdr, "dB"),
        "rhohv": ("RHOHV", rhohv, "unitless"),
        "snr": ("SNRH", snr, "dB"),
    }
    shape, gates = filled(phase, "phase").shape, filled(range, "range")
    if len(shape) not in (1, 2):
        raise InputError(f"phase must have the shape (rays, gates) or (gates,), not {shape}")
    if gates.shape != shape[-1:]:
        raise InputError(f"range has the shape {gates.shape}, but phase has {shape[-1]} gates along its last axis")
    moments = {}
    for role, (name, array, unit) in given.items():
        if array is not None:
            values = filled(array, role)
            if values.shape != shape:
                raise InputError(f"{role} has the shape {values.shape}, but phase has {shape}")
            moments[name] = (("azimuth", "range")[-len(shape) :], values, {"units": unit})
    spacing = float(gates[1] - gates[0]) if gates.size > 1 else np.nan
    evident = 0 < spacing <= units.KM_SPACING_MAX or spacing >= units.M_SPACING_MIN
    attrs = {"units": units.range_units(None, spacing)} if evident else {}
    return xr.Dataset(moments, {"range": ("range", gates, attrs)})


def filled(array: Any, name: str) -> NDArray:
    """Floating-point values with NaN where they were masked."""
    try:
        values = np.ma.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array") from error
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan)
