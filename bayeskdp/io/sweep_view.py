"""Read fields and coordinates off a labelled sweep, for drawing and comparing results."""

import json
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.io import extract, units
from bayeskdp.io.layout import select_sweeps, sweep_names
from bayeskdp.io.names import range_dim
from bayeskdp.io.stacks import stack_dim, with_records_as_attributes

Array = NDArray[np.float64]


def sweep_with(field: str, result: xr.DataTree | xr.Dataset, sweep: int | None = None) -> tuple[str, xr.Dataset]:
    """Name and data of the wanted sweep, by default the first that has the field. A lone sweep's name is empty.

    It is in memory, and of the first scan where several are stacked.
    """
    if isinstance(result, xr.Dataset):
        sweeps = {"": result}
    elif names := sweep_names(result):
        try:
            sweeps = {name: result[name].to_dataset() for name in select_sweeps(names, sweep)}
        except InputError as error:
            raise InputError(f"the result {error}") from None
    else:
        sweeps = {"": result.to_dataset()}
    for name, dataset in sweeps.items():
        if field in dataset:
            if dim := stack_dim(dataset):
                if dataset.sizes[dim] > 1:
                    advice = f"pick another with .isel({dim}=1)"
                    warnings.warn(
                        f"the first of {dataset.sizes[dim]} scans is used; {advice}", RadarWarning, stacklevel=3
                    )
                dataset = dataset.isel({dim: 0})
            return name, with_records_as_attributes(dataset.compute())
    where = "the result" if sweep is None else f"sweep {sweep} of the result"
    source = "a scan with reflectivity" if field == "DBZH_CORR" else "a scan with differential phase"
    raise InputError(f"{where} has no {field}, which `estimate` adds to {source}")


def detected(sweep: xr.Dataset) -> dict[str, Any]:
    """What ``estimate`` recorded about the sweep's input; empty where the record is lost."""
    try:
        return dict(json.loads(sweep.attrs.get("bayeskdp_detected", "{}")))
    except (TypeError, ValueError):
        return {}


def gate_values(sweep: xr.Dataset, name: str) -> Array:
    """A field as (rays, gates), with NaN for infinities."""
    values = np.atleast_2d(sweep[name].transpose(..., range_dim(sweep)).values).astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def ray_angles(sweep: xr.Dataset, name: str, rays: int) -> Array:
    """Azimuth or elevation of each ray in degrees, NaN where unknown."""
    angles = extract.ray_angles(sweep, name, rays)
    return np.full(rays, np.nan) if angles is None else angles


def gate_ranges_km(sweep: xr.Dataset) -> Array:
    """Slant range of the gate centres."""
    gates, unit = units.stated_range(sweep, detected(sweep).get("range_units"))
    if gates.size < 2:
        raise InputError("the sweep has no range coordinate of two gates or more")
    return gates.values.astype(np.float64) / (1e3 if unit == "m" else 1)
