"""From a labelled sweep to plain arrays in fixed units: the one place where xarray ends."""

import itertools
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.io import nodata, units
from bayeskdp.io.fillers import without_fillers
from bayeskdp.io.layout import signed_elevation
from bayeskdp.io.names import ROLES, candidates, moment_names, plain, range_dim
from bayeskdp.io.site import altitude_m
from bayeskdp.io.unmeasured import find_unmeasured

UNIT_CHOICES = {
    "phase_units": ("degrees", "radians"),
    "range_units": ("m", "km"),
    "rhohv_units": ("fraction", "percent"),
}
SPACING_TOLERANCE = 0.1  # of a gate: allows for ranges rounded to whole metres
_ECHO_RHOHV, _ECHO_SHARE = 0.95, 0.002  # a sweep has echo if this share of its gates passes this RHOHV
_IMPOSSIBLE_SHARE = 0.25  # of a field's distinct values, for it to be some other quantity
_LINEAR_FROM = 100.0  # no reflectivity in dBZ passes this, and 20 dBZ in mm⁶/m³ does
_DETECT_ALL = Overrides()


class NoPhaseError(InputError):
    """The sweep holds no differential phase."""


def extract_sweep(
    dataset: xr.Dataset, *, overrides: Overrides = _DETECT_ALL, band: str | None = None, root: xr.Dataset | None = None
) -> Sweep:
    """The sweep's moments as (rays, gates) arrays, with rays in the dataset's order.

    The arrays are read-only, since they share the dataset's memory wherever nothing had to change.
    ``root`` is the volume's root group, which may hold the frequency and the altitude.
    """
    _check_options(overrides, band)
    names = field_names(dataset, overrides)
    dims = _dims(dataset, names["phase"])
    read = {role: _moment(dataset, role, name, dims, overrides) for role, name in names.items()}
    moments, fillers = without_fillers({role: values for role, (values, _, _) in read.items()})
    moments = _without_empty(moments)
    detected = {f"{role}_field": names[role] for role in moments}
    detected |= {f"{role}_units": unit for role in moments if (unit := read[role][2])}
    codes = {role: read[role][1] + ([f"{fillers[role]:.4g}"] if role in fillers else []) for role in moments}
    replaced = [f"{names[role]} {', '.join(found)}" for role, found in codes.items() if found]
    range_km, detected["range_units"] = _range_km(dataset, overrides)
    detected["nodata"] = "; ".join(replaced) or "NaN"
    band, detected["band"] = (band.upper(), f"{band.upper()} (given)") if band else units.find_band(dataset, root)
    rays = moments["phase"].shape[0]
    witness = dataset.variables[names["reflectivity" if "reflectivity" in moments else "phase"]].transpose(*dims)
    unmeasured = find_unmeasured(witness, moments, _padding(dataset, rays), float(range_km[1] - range_km[0]))
    return Sweep(
        range_km=range_km,
        unmeasured=unmeasured,
        azimuth=ray_angles(dataset, "azimuth", rays),
        elevation=ray_angles(dataset, "elevation", rays),
        altitude_km=(altitude_m(dataset, root) or 0.0) / 1000,
        band=band,
        frequency_ghz=units.frequency_ghz(dataset) or (None if root is None else units.frequency_ghz(root)),
        detected=detected,
        **moments,
    )


def _without_empty(moments: dict[str, Field]) -> dict[str, Field]:
    """Drop each moment that has no value, unless the sweep has no echo for it to have one in."""
    empty = [role for role in ROLES[1:] if role in moments and _is_empty(moments[role])]
    if not empty:
        return moments
    echo = np.isfinite(moments["phase"])
    if "rhohv" in moments and "rhohv" not in empty:
        echo &= moments["rhohv"] > _ECHO_RHOHV
    if np.count_nonzero(echo) < _ECHO_SHARE * echo.size:
        return moments
    return {role: values for role, values in moments.items() if role not in empty}


def _is_empty(values: Field) -> bool:
    return nodata.sample(values).size == 0 and not np.isfinite(values).any()


def sweep_dims(dataset: xr.Dataset, overrides: Overrides = _DETECT_ALL) -> tuple[str, ...]:
    """Dimensions of the phase field, range last. Loads no data."""
    return _dims(dataset, _phase_candidates(dataset, overrides)[0])


def _check_options(overrides: Overrides, band: str | None) -> None:
    if band is not None and str(band).upper() not in units.BANDS:
        raise InputError(f"band must be S, C or X, not {band!r}")
    for role in overrides.fields:
        if role not in ROLES:
            raise InputError(f"fields has the unknown role {role!r}; the roles are {', '.join(ROLES)}")
    for option, choices in UNIT_CHOICES.items():
        if (value := getattr(overrides, option)) not in (None, *choices):
            raise InputError(f"{option} must be {choices[0]!r} or {choices[1]!r}, not {value!r}")
    if np.ndim(overrides.nodata) != 1 or not all(isinstance(code, Real) for code in overrides.nodata):
        raise InputError(f"nodata must be a tuple of numbers, not {overrides.nodata!r}")


def _listing(dataset: xr.Dataset) -> str:
    return "fields found: " + (", ".join(moment_names(dataset) or map(str, dataset.data_vars)) or "none")


def _stated(dataset: xr.Dataset, role: str, name: str) -> str:
    if name in dataset.variables:
        return name
    for other in map(str, dataset.data_vars):
        if other.lower() == str(name).lower():
            return other
    # A volume may lack the phase in some sweeps only, and those are passed through.
    error = NoPhaseError if role == "phase" else InputError
    raise error(f"no field {name!r}, which was given as the {role} field; {_listing(dataset)}")


def _phase_candidates(dataset: xr.Dataset, overrides: Overrides) -> list[str]:
    if "phase" in overrides.fields:
        if not overrides.fields["phase"]:
            raise InputError("the phase field cannot be left out")
        return [_stated(dataset, "phase", overrides.fields["phase"])]
    if names := candidates(dataset, "phase"):
        return names
    raise NoPhaseError(f"no differential phase; {_listing(dataset)}")


def field_names(dataset: xr.Dataset, overrides: Overrides = _DETECT_ALL) -> dict[str, str]:
    """The variable for each role that the sweep has. Dask-backed moments are judged by their labels alone."""
    phases = _phase_candidates(dataset, overrides)
    if len(phases) > 1:
        phases = [name for name in phases if not _is_placeholder(dataset.variables[name], "phase")] or phases
    names = {"phase": phases[0]}
    dims = set(dataset.variables[phases[0]].dims)
    for role in ROLES[1:]:
        if role not in overrides.fields:
            fitting = [name for name in candidates(dataset, role) if set(dataset.variables[name].dims) == dims]
            sound = (name for name in fitting if not _is_placeholder(dataset.variables[name], role))
            # An empty one stays in the running, since a dry sweep has nothing else.
            empty = (name for name in fitting if _is_empty(dataset.variables[name].values))
            if name := next(itertools.chain(sound, empty), None):
                names[role] = name
        elif overrides.fields[role]:
            names[role] = _stated(dataset, role, overrides.fields[role])
            if set(dataset.variables[names[role]].dims) != dims:
                raise InputError(f"the {role} field {names[role]} does not have the dimensions of {phases[0]}")
    return names


def _is_placeholder(variable: xr.Variable, role: str) -> bool:
    """Converters fill moments that they lack with one value, and a name can belong to another quantity."""
    if variable.chunks or variable.dtype.kind not in "fiu":
        return False
    values = variable.values
    distinct = np.unique(nodata.sample(values))
    if distinct.size < 2:
        return np.unique(values[np.isfinite(values)]).size < min(2, values.size)
    if role in ("phase", "rhohv") or _is_linear(variable, role, distinct):  # these come in several units
        return False
    low, high = nodata.PLAUSIBLE[role]
    return bool(np.mean((distinct < low - 2) | (distinct > high)) > _IMPOSSIBLE_SHARE and distinct.size > 8)


def _is_linear(variable: xr.Variable, role: str, picked: NDArray) -> bool:
    """For reflectivity in mm⁶/m³. Readers put that label on values in dBZ too, so the values must agree."""
    distinct = np.unique(picked[picked > nodata.PLAUSIBLE["phase"][0]])  # without codes such as -9999
    if role != "reflectivity" or distinct.size < 2 or distinct[0] < 0:
        return False
    unit = plain(str(variable.attrs.get("units", "")))
    # Powers of ten are spread evenly in their logarithm, which leaves most values far below the mean.
    skewed = np.median(distinct) < distinct.mean() / 2
    return unit.startswith("mm6") or bool(skewed and np.mean(distinct > _LINEAR_FROM) > 0.05)


def _dims(dataset: xr.Dataset, phase: str) -> tuple[str, ...]:
    variable = dataset.variables[phase]
    dims, along_beam = [str(dim) for dim in variable.dims], range_dim(dataset)
    if along_beam is None or along_beam not in dims:
        raise InputError(f"{phase} has dimensions {tuple(dims)} and no range coordinate along any of them")
    if len(dims) > 2:
        raise InputError(f"{phase} has dimensions {tuple(dims)}, but a sweep has rays and range only: select one")
    if variable.size == 0:
        raise InputError(f"{phase} has no gates: its shape is {variable.shape}")
    return (*(dim for dim in dims if dim != along_beam), along_beam)


def _moment(
    dataset: xr.Dataset, role: str, name: str, dims: tuple[str, ...], overrides: Overrides
) -> tuple[Field, list[str], str | None]:
    """The moment in fixed units, the no-data values replaced in it, and the units that it came in."""
    variable = dataset.variables[name]
    if variable.dtype.kind not in "fiu":
        raise InputError(f"the {role} field {name} holds {variable.dtype} values, not real numbers")
    values = variable.values if variable.dims == dims else variable.values.T
    with np.errstate(over="ignore"):  # a fill value beyond float32 becomes infinite, then NaN
        values = np.atleast_2d(np.ascontiguousarray(values, dtype=np.float32))
    if "scale_factor" in variable.attrs or "add_offset" in variable.attrs:
        raise InputError(f"{name} is still packed: open the file with mask_and_scale=True, or use xarray.decode_cf")
    picked = nodata.sample(values)
    codes = nodata.declared_codes(variable, nexrad=dataset.encoding.get("engine") == "nexradlevel2")
    codes += [*nodata.evident_codes(variable, role, picked), *overrides.nodata]
    low, high = nodata.PLAUSIBLE[role]
    unit: str | None = None
    if _is_linear(variable, role, picked):
        positive = nodata.without_codes(values, codes, (float(np.finfo(np.float32).tiny), np.inf))[0]
        values, codes, unit = 10 * np.log10(positive), [], "mm6/m3"
    if role == "rhohv":
        unit = overrides.rhohv_units or units.rhohv_units(units.labelled_units(variable, "percent"), picked)
        high *= 100 if unit == "percent" else 1
    values, replaced = nodata.without_codes(values, codes, (low, high))
    if role == "phase":
        label = units.labelled_units(variable, "degrees", "radians")
        unit = overrides.phase_units or units.phase_units(name, label, values, nodata.sample(values))
    if unit in ("radians", "percent"):
        values = np.degrees(values) if unit == "radians" else values / np.float32(100)
    values = values.view()
    values.flags.writeable = False
    return values, replaced, unit


def _range_km(dataset: xr.Dataset, overrides: Overrides) -> tuple[NDArray[np.float64], str]:
    variable, unit = units.stated_range(dataset, overrides.range_units)
    centres = np.asarray(variable.values, dtype=np.float64)
    if centres.size < 2:
        raise InputError("a ray needs at least two gates")
    if not np.isfinite(centres).all() or centres[-1] <= centres[0]:
        raise InputError("range must be finite and rise from gate to gate")
    even, spacing = np.linspace(centres[0], centres[-1], centres.size, retstep=True)
    if np.abs(centres - even).max() > SPACING_TOLERANCE * spacing:
        steps = np.diff(centres)
        raise InputError(f"range must be evenly spaced, but its steps go from {steps.min():g} to {steps.max():g}")
    return (centres / 1000 if unit == "m" else centres.copy()), unit


def ray_angles(dataset: xr.Dataset, name: str, rays: int) -> NDArray[np.float64] | None:
    """Azimuth or elevation of each ray in degrees."""
    variable = dataset.variables.get(name)
    if variable is None or variable.size not in (1, rays) or variable.dtype.kind not in "fiu":
        return None
    angles = np.broadcast_to(np.ravel(variable.values), rays).astype(np.float64)
    return signed_elevation(angles) if name == "elevation" else angles


def _padding(dataset: xr.Dataset, rays: int) -> NDArray[np.bool_]:
    """The rays that lack a time or an angle, as those do that were added to fill a grid."""
    padding = np.zeros(rays, bool)
    for name in ("time", "azimuth", "elevation"):
        variable = dataset.variables.get(name)
        if variable is not None and variable.shape == (rays,) and variable.dtype.kind in "fM":
            padding |= np.isnan(variable.values)
    return padding
