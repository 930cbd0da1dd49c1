"""Check attenuation correction against a second radar that sees the same rain."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyproj import Geod

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.io import nodata
from bayeskdp.io.atomic import atomic_path
from bayeskdp.io.layout import scan_angle, sweep_names
from bayeskdp.io.names import candidates, moment_names, range_dim
from bayeskdp.io.scan import as_scan
from bayeskdp.io.site import altitude_m, radar_site
from bayeskdp.io.sweep_view import Array, detected, gate_ranges_km, gate_values, ray_angles, sweep_with
from bayeskdp.physics.beam import beam_position, ray_spacing, slant_range
from bayeskdp.products.footprints import nearest_rays

__all__ = ["compare", "write_comparison"]

FORMAT_VERSION = 1
LEAST_REFERENCE_RHOHV = 0.8  # chosen: below it the reference sees clutter or noise
_EARTH = Geod(ellps="WGS84")
_GIVE_SITE = {
    "result": "give it with estimate --site, or open_radar(site=...)",
    "reference": "give it with --reference-site, or open_radar(site=...)",
}


class _Site(NamedTuple):
    latitude: float
    longitude: float
    altitude: float  # m


class _Sample(NamedTuple):
    """The reference at each gate of the result. The height difference is infinite where it has no beam."""

    reflectivity: Array  # dBZ
    height_difference: Array  # m, reference minus result
    time_difference: Array  # s, reference minus result


def compare(
    result: Any,
    reference: Any,
    *,
    sweep: int | None = None,
    reference_field: str | None = None,
    min_dbz: float = 15.0,
    max_height_difference_m: float = 500.0,
    max_time_difference_s: float = 300.0,
) -> xr.Dataset:
    """Match a result's reflectivity, before and after attenuation correction, to a reference radar's.

    Each gate is paired with the reference gate over the same ground, from the PPI sweep whose beam is nearest
    in height there. The reference is taken as it is, so it should be calibrated and little attenuated.

    Parameters
    ----------
    result : xarray.DataTree or path
        From `bayeskdp.estimate`, with ``DBZH_CORR``.
    reference : xarray.DataTree or path
        It needs reflectivity only.
    sweep : int, optional
        The result's sweep. By default the first with ``DBZH_CORR``.
    reference_field : str, optional
        Name of the reference's reflectivity. By default it is detected.
    min_dbz : float
        Gates where the reference is weaker than this are left out.
    max_height_difference_m : float
        Gates where the two beam centres are further apart in height are left out.
    max_time_difference_s : float
        A larger median time between the matched gates gives a warning.

    Returns
    -------
    xarray.Dataset
        ``DBZH``, ``DBZH_CORR``, ``DBZH_REF`` (dBZ) and ``HEIGHT_DIFFERENCE`` (m) on the sweep's (rays, gates), NaN
        where unmatched. The attributes ``bias_before``, ``bias_after``, ``rmse_before`` and ``rmse_after`` (dB, result
        minus reference) are all over the same ``count`` gates.

    Raises
    ------
    InputError
        If a reflectivity or a site position is missing, or no gate matches.

    Warns
    -----
    RadarWarning
        If the scans are far apart in time.
    """
    result, reference = as_scan(result), as_scan(reference)
    name, dataset = sweep_with("DBZH_CORR", result, sweep)
    measured_field = _reflectivity_field(dataset, detected(dataset).get("reflectivity_field"))
    if measured_field is None:
        raise InputError("the result has DBZH_CORR but not the measured reflectivity")
    measured, corrected = _moment(dataset, measured_field, "reflectivity"), gate_values(dataset, "DBZH_CORR")
    site, reference_site = _site(result, "result"), _site(reference, "reference")
    azimuth, elevation = (ray_angles(dataset, angle, len(corrected)) for angle in ("azimuth", "elevation"))
    if not np.isfinite(azimuth + elevation).any():
        raise InputError("the result has no azimuth and elevation, so its gates cannot be located")

    range_km = gate_ranges_km(dataset)
    position = _seen_from(reference_site, site, azimuth, elevation, range_km)
    sample = _nearest_in_height(reference, reference_field, position, _ray_seconds(dataset, len(corrected)))
    covered = np.isfinite(sample.height_difference)
    level = np.abs(sample.height_difference) <= max_height_difference_m
    matched = level & (sample.reflectivity >= min_dbz) & np.isfinite(measured + corrected)
    distance_km = _EARTH.inv(site.longitude, site.latitude, reference_site.longitude, reference_site.latitude)[2] / 1e3
    if not covered.any():
        raise InputError(f"the scans do not overlap: the radars are {distance_km:.0f} km apart")
    if not level.any():
        raise InputError(
            f"the scans do not overlap in height: the beams come no nearer than "
            f"{np.abs(sample.height_difference).min():.0f} m, and {max_height_difference_m:g} m is allowed"
        )
    if not matched.any():
        raise InputError(f"where the scans overlap, no corrected gate has {min_dbz:g} dBZ or more in the reference")

    attrs: dict[str, float | str] = {"format_version": FORMAT_VERSION, "count": int(matched.sum())}
    for stage, values in (("before", measured), ("after", corrected)):
        error = (values - sample.reflectivity)[matched]
        attrs |= {f"bias_{stage}": float(error.mean()), f"rmse_{stage}": float(np.sqrt(np.mean(error**2)))}
    attrs |= _time_difference(sample.time_difference[matched], max_time_difference_s)
    attrs |= {"site_distance_km": distance_km, "sweep": name}
    attrs |= {"min_dbz": float(min_dbz), "max_height_difference_m": float(max_height_difference_m)}

    fields = {
        "DBZH": (measured, "dBZ", "Measured reflectivity"),
        "DBZH_CORR": (corrected, "dBZ", "Reflectivity corrected for attenuation"),
        "DBZH_REF": (sample.reflectivity, "dBZ", "Reflectivity of the reference radar"),
        "HEIGHT_DIFFERENCE": (sample.height_difference, "m", "Height of the reference's beam above the result's"),
    }
    rays = scan_angle(dataset)
    return xr.Dataset(
        {
            key: ((rays, "range"), np.where(matched, values, np.nan).astype("f4"), {"units": unit, "long_name": text})
            for key, (values, unit, text) in fields.items()
        },
        coords={
            "azimuth": (rays, azimuth, {"units": "degrees"}),
            "elevation": (rays, elevation, {"units": "degrees"}),
            "range": ("range", 1e3 * range_km, {"units": "meters"}),
            **site._asdict(),
        },
        attrs=attrs,
    )


def write_comparison(matched: xr.Dataset, directory: str | os.PathLike[str]) -> None:
    """Write ``comparison.nc``, its figures as ``comparison.json``, and ``comparison.png``. Each write is atomic.

    Parameters
    ----------
    matched : xarray.Dataset
        From `compare`.
    directory : path
        Made if it is missing.

    Raises
    ------
    InputError
        If the directory cannot be written to.
    """
    from bayeskdp.validation.comparison_plot import plot_comparison  # only the picture needs Matplotlib

    folder = Path(directory)
    figures = {key: np.asarray(value).tolist() for key, value in matched.attrs.items()}
    with (
        atomic_path(folder / "comparison.nc") as data_path,
        atomic_path(folder / "comparison.json") as figures_path,
        atomic_path(folder / "comparison.png") as picture_path,
    ):
        matched.to_netcdf(data_path, engine="h5netcdf", encoding={name: {"zlib": True} for name in matched.data_vars})
        figures_path.write_text(json.dumps(figures, indent=2) + "\n", encoding="utf-8")
        plot_comparison(matched).savefig(picture_path, format="png", dpi=110)


def _site(tree: xr.DataTree, role: str) -> _Site:
    position, altitude = radar_site(tree), altitude_m(tree)
    if position is None or altitude is None:
        cause = "its altitude is missing" if position else "its latitude or longitude is missing, or they are 0° N 0° E"
        raise InputError(f"the {role} has no site position: {cause}; {_GIVE_SITE[role]}")
    return _Site(*position, altitude)


def _reflectivity_field(sweep: xr.Dataset, stated: str | None) -> str | None:
    names = [stated] if stated else candidates(sweep, "reflectivity")
    return next((name for name in names if name in sweep and range_dim(sweep) in sweep[name].dims), None)


def _moment(sweep: xr.Dataset, name: str, role: str) -> Array:
    """A measured field as (rays, gates), with NaN for its no-data codes."""
    values = gate_values(sweep, name).astype(np.float32)
    codes = nodata.declared_codes(sweep.variables[name], nexrad=sweep.encoding.get("engine") == "nexradlevel2")
    return nodata.without_codes(values, codes, nodata.PLAUSIBLE[role])[0].astype(np.float64)


def _ray_seconds(sweep: xr.Dataset, rays: int) -> Array:
    """Time of each ray since 1970, NaN where unknown."""
    times = np.ravel(sweep.variables["time"].values) if "time" in sweep.variables else np.array([])
    if times.dtype.kind != "M" or times.size not in (1, rays):
        return np.full(rays, np.nan)
    return np.broadcast_to((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"), rays)


def _seen_from(
    other: _Site, site: _Site, azimuth: Array, elevation: Array, range_km: Array
) -> tuple[Array, Array, Array]:
    """Azimuth, ground distance (km) and height (km) of a radar's gates from another radar's antenna."""
    ground_km, height_km = beam_position(range_km, elevation[:, None])
    each = np.ones_like(ground_km)
    longitude, latitude, _ = _EARTH.fwd(
        site.longitude * each, site.latitude * each, azimuth[:, None] * each, 1e3 * ground_km
    )
    bearing, _, distance_m = _EARTH.inv(other.longitude * each, other.latitude * each, longitude, latitude)
    return bearing % 360, distance_m / 1e3, height_km + (site.altitude - other.altitude) / 1e3


def _nearest_in_height(
    reference: xr.DataTree, stated_field: str | None, position: tuple[Array, Array, Array], seconds: Array
) -> _Sample:
    sweeps = [reference[name].to_dataset() for name in sweep_names(reference)]
    fields = [(sweep, field) for sweep in sweeps if (field := _reflectivity_field(sweep, stated_field))]
    if not fields:
        found = ", ".join(sorted({name for sweep in sweeps for name in moment_names(sweep)})) or "none"
        raise InputError(f"the reference has no {stated_field or 'reflectivity'}; fields found: {found}")
    best = None
    for sweep, field in fields:
        if (sample := _sample_sweep(sweep, field, position, seconds)) is None:
            continue
        if best is not None:
            nearer = np.abs(sample.height_difference) < np.abs(best.height_difference)
            sample = _Sample(*np.where(nearer, sample, best))
        best = sample
    if best is None:
        raise InputError("the reference has no PPI sweep with reflectivity: an RHI or a single ray cannot be matched")
    return best


def _sample_sweep(
    sweep: xr.Dataset, field: str, position: tuple[Array, Array, Array], seconds: Array
) -> _Sample | None:
    """The sweep's gate over each position, or None if the sweep is no PPI."""
    bearing, ground_km, height_km = position
    reflectivity = _moment(sweep, field, "reflectivity")
    azimuth, elevation = (ray_angles(sweep, angle, len(reflectivity)) for angle in ("azimuth", "elevation"))
    spacing = ray_spacing(azimuth)
    if scan_angle(sweep) != "azimuth" or spacing == 0:
        return None
    for name in candidates(sweep, "rhohv")[:1]:
        reflectivity[gate_values(sweep, name) < LEAST_REFERENCE_RHOHV] = np.nan

    ray, on_ray = nearest_rays(azimuth, bearing)
    range_km, wanted_km = gate_ranges_km(sweep), slant_range(ground_km, elevation[ray])
    gate = np.searchsorted((range_km[1:] + range_km[:-1]) / 2, wanted_km)
    covered = on_ray & (np.abs(wanted_km - range_km[gate]) <= np.diff(range_km).max() / 2)
    height_difference = 1e3 * (beam_position(wanted_km, elevation[ray])[1] - height_km)
    time_difference = _ray_seconds(sweep, azimuth.size)[ray] - seconds[:, None]
    return _Sample(reflectivity[ray, gate], np.where(covered, height_difference, np.inf), time_difference)


def _time_difference(seconds: Array, allowed: float) -> dict[str, float]:
    """The attribute for the median time between matched gates, if it is known."""
    known = np.abs(seconds[np.isfinite(seconds)])
    if not known.size:
        return {}
    median = float(np.median(known))
    if median > allowed:
        message = f"the scans are {median / 60:.1f} minutes apart, so the rain has moved and the errors are overstated"
        warnings.warn(message, RadarWarning, stacklevel=3)
    return {"time_difference_s": median}
