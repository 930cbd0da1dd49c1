"""The content of ``calibration.nc``: what was found, labelled, with the posterior as ArviZ reads it."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayeskdp._version import __version__
from bayeskdp.calibration.sectors import AZIMUTHS, PHASE_AZIMUTHS, blockage_by_degree, mean_phase
from bayeskdp.calibration.series import LEAST_CHANGE_DB, bias_series, find_changes
from bayeskdp.calibration.summary import SOURCES, ScanSummary
from bayeskdp.calibration.unknowns import BIASES, WEATHER, Array
from bayeskdp.quality.correction import FORMAT_VERSION, VERSION_KEY

LEVEL = 0.9
REACH = float(ndtri(0.5 + LEVEL / 2))  # standard errors to either end of an interval
MOMENTS = dict(zip(BIASES, ("Z", "Zdr"), strict=True))
_USUAL_MINUTES = 5.0  # between scans that have no time


def in_time_order(scans: Sequence[ScanSummary]) -> list[ScanSummary]:
    """Scans without a time, or with the same one, go by name and then as they were given."""
    return sorted(scans, key=lambda scan: (scan.time.astype(np.int64), scan.source))


def assemble(
    scans: Sequence[ScanSummary], budgets: Mapping[float, Array], groups: Mapping[str, xr.Dataset]
) -> xr.DataTree:
    found = xr.Dataset(
        coords={
            "time": ("scan", np.array([scan.time for scan in scans], "datetime64[ns]")),
            "files": ("scan", np.array([scan.source for scan in scans], object)),
        }
    )
    for name, moment in MOMENTS.items():
        draws = groups["posterior"].get(name, np.nan)
        middle, lower, upper = np.quantile(draws, [0.5, 0.5 - LEVEL / 2, 0.5 + LEVEL / 2])
        found.update(_with_interval(name, (), middle, lower, upper, f"Bias of {moment}, measured minus true"))
    for part in (_series(scans, groups["posterior"]), _sources(scans), _blockage(budgets), _system_phase(scans)):
        found.update(part)
    levels = [scan.freezing_level_km for scan in scans]
    found["freezing_level"] = ("scan", levels, {"long_name": "Above sea level, where known", "units": "km"})
    found["misfit"] = (
        "scan",
        [x.misfit for x in scans],
        {"long_name": "Widening of errors that disagreed", "units": "1"},
    )

    site = next((scan.site for scan in scans if scan.site), (np.nan, np.nan))
    found.attrs = {
        VERSION_KEY: FORMAT_VERSION,
        "bayeskdp_version": __version__,
        "radar": next((scan.radar for scan in scans if scan.radar), ""),
        "band": next((scan.band for scan in scans if scan.band), ""),
        "latitude": site[0],
        "longitude": site[1],
        "level": LEVEL,
        "smoothed_scans": sum(scan.smoothed for scan in scans),
        "corrected_scans": sum(scan.corrected for scan in scans),
    }
    return xr.DataTree.from_dict({"/": found, **groups})


def _with_interval(
    name: str, dims: tuple[str, ...], middle: Array, lower: Array, upper: Array, meaning: str, units: str = "dB"
) -> dict[str, xr.Variable]:
    return {
        name: xr.Variable(dims, middle, {"long_name": meaning, "units": units}),
        f"{name}_lower": xr.Variable(
            dims, lower, {"long_name": f"Lower end of the {LEVEL:.0%} interval", "units": units}
        ),
        f"{name}_upper": xr.Variable(
            dims, upper, {"long_name": f"Upper end of the {LEVEL:.0%} interval", "units": units}
        ),
    }


def _gaussian(
    name: str, dims: tuple[str, ...], middle: Array, error: Array, meaning: str, units: str = "dB"
) -> dict[str, xr.Variable]:
    return _with_interval(name, dims, middle, middle - REACH * error, middle + REACH * error, meaning, units)


def _series(scans: Sequence[ScanSummary], posterior: xr.Dataset) -> xr.Dataset:
    times = np.array([scan.time for scan in scans])
    timed = not np.isnat(times).any() and times[-1] > times[0]
    hours = (times - times[0]) / np.timedelta64(1, "h") if timed else np.arange(len(scans)) * _USUAL_MINUTES / 60
    weather = np.array([posterior[name].values.ravel() for name in WEATHER], float)
    found = xr.Dataset()
    for name, series, least_db in zip(BIASES, bias_series(scans, weather), LEAST_CHANGE_DB, strict=True):
        error, changes = np.hypot(series.own_error, series.shared_error), find_changes(series, hours, least_db)
        found.update(
            _gaussian(f"{name}_series", ("scan",), series.bias, error, f"Bias of {MOMENTS[name]} in each scan")
        )
        meanings = "Broken line through the series", "Jump from the scan before", "Drift over this stretch of scans"
        for suffix, values, meaning in zip(changes._fields, changes, meanings, strict=True):
            found[f"{name}_{suffix}"] = ("scan", values, {"long_name": meaning, "units": "dB"})
    return found


def _sources(scans: Sequence[ScanSummary]) -> xr.Dataset:
    bias, error = np.moveaxis(np.array([scan.by_source for scan in scans]), -1, 0)
    meaning = "What each source alone says: the first of the bias of Z, the others of that of Zdr"
    coords = {"source": np.array(SOURCES, object)}
    return xr.Dataset(_gaussian("bias_by_source", ("scan", "source"), bias, error, meaning), coords)


def _blockage(budgets: Mapping[float, Array]) -> xr.Dataset:
    elevations = sorted(budgets)
    table = np.reshape([blockage_by_degree(budgets[x]) for x in elevations], (-1, 4, AZIMUTHS.size))
    # What blocks a beam blocks those below it too, so a greater loss higher up has another cause.
    impossible = table[:, 1] > np.fmin.accumulate(table[:, 2], axis=0)
    loss, lower, upper, from_km = np.where(impossible, np.nan, np.moveaxis(table, 1, 0))
    coords = {
        "elevation": ("elevation", np.array(elevations, float), {"units": "degrees"}),
        "azimuth": ("azimuth", AZIMUTHS, {"units": "degrees"}),
    }
    variables = _with_interval("blockage", tuple(coords), loss, lower, upper, "Loss of Z")
    start = xr.Variable(tuple(coords), from_km, {"long_name": "Range from which Z is lost", "units": "km"})
    return xr.Dataset(variables | {"blockage_from": start}, coords)


def _system_phase(scans: Sequence[ScanSummary]) -> xr.Dataset:
    degrees, error = np.moveaxis(np.array([scan.system_phase for scan in scans]), 1, 0)
    period = max(scan.period for scan in scans)
    by_sector, by_scan = mean_phase(degrees, error, period), mean_phase(degrees.T, error.T, period)
    variables = _gaussian("system_phase", ("sector",), *by_sector, "System phase, as the files count it", "degrees")
    variables |= _gaussian("system_phase_series", ("scan",), *by_scan, "System phase in each scan", "degrees")
    return xr.Dataset(variables, {"sector": ("sector", PHASE_AZIMUTHS, {"long_name": "Azimuth", "units": "degrees"})})
