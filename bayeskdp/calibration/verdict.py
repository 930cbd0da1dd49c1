"""A calibration in words: one sentence to act on, and then what else was seen."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import binary_closing

from bayeskdp.calibration.result import MOMENTS
from inference.diagnostics import convergence

_DIGITS = {"z_bias": 1, "zdr_bias": 2}
_MORE_RAIN = "calibrate again on scans with more rain"
_MOST_LISTED = 8  # of each kind of finding
_WIDEST_GAP = 4  # degrees within one blocked sector
_EVEN_LOSS_DB = 2.0  # a sector whose loss varies by more is given a range
_NOTED_MISFIT = 1.8  # chosen
_PHASE_SWING = 5.0  # degrees; chosen: at X band it is worth more than a dB of attenuation


class Verdict(NamedTuple):
    headline: str
    grade: str  # good, care or unknown
    findings: list[str]


class _Change(NamedTuple):
    scan: int
    text: str


def decibels(name: str, value: float, signed: bool = False) -> str:
    rounded = round(float(value), _DIGITS[name]) + 0.0  # adding zero drops the sign of a negative zero
    return f"{rounded:{'+' if signed else ''}.{_DIGITS[name]}f}".replace("-", "−")


def judge(calibration: xr.DataTree) -> Verdict:
    found = calibration.to_dataset()
    changes = [change for name in MOMENTS for change in _changes(found, name)]
    sectors = list(_blocked_sectors(found))
    states = [_state(found, name) for name in MOMENTS]
    actions = [action for _, action in states if action]
    unknown = any(np.isnan(found[name]) for name in MOMENTS)
    if changes:
        headline = (
            f"{max(changes, key=lambda change: change.scan).text}: check the receiver and the radome at that time."
        )
    elif all(np.isnan(found[name]) for name in MOMENTS):
        remedy = "check the Zdr, which fits no one bias" if (found["misfit"] > _NOTED_MISFIT).all() else _MORE_RAIN
        headline = f"The biases of Z and Zdr are unknown: {remedy}."
    else:
        advice = " and ".join(actions) or (_MORE_RAIN if unknown else "leave the calibration as it is")
        headline = f"{states[0][0]}, and {states[1][0]}: {advice}{', and mind the blocked sectors' if sectors else ''}."
    findings = _listed([f"{change.text}." for change in sorted(changes)] if len(changes) > 1 else [], "changes")
    findings += [*_latest(found, changes), *_listed(sectors, "blocked sectors"), *_doubts(calibration)]
    return Verdict(headline, "care" if changes or actions or sectors else "unknown" if unknown else "good", findings)


def _listed(items: list[str], kind: str) -> list[str]:
    more = len(items) - _MOST_LISTED
    return items[:_MOST_LISTED] + [f"{more} more {kind} are in calibration.nc."] * (more > 0)


def _state(found: xr.Dataset, name: str) -> tuple[str, str | None]:
    """How a moment reads, and what to do about it."""
    bias, lower, upper = (float(found[name + end]) for end in ("", "_lower", "_upper"))
    moment, size, margin = MOMENTS[name], decibels(name, abs(bias)), decibels(name, (upper - lower) / 2)
    if np.isnan(bias):
        return f"{moment} has an unknown bias", None
    if lower <= 0 <= upper:
        return f"{moment} shows no clear bias ({decibels(name, bias, signed=True)} ± {margin} dB)", None
    action = f"subtract {size} dB from {moment}" if bias > 0 else f"add {size} dB to {moment}"
    return f"{moment} reads {size} ± {margin} dB too {'high' if bias > 0 else 'low'}", action


def _when(found: xr.Dataset, scan: int) -> str:
    time, files = found["time"].values[scan], found["files"].values[scan]
    moment = "" if np.isnat(time) else f"{np.datetime_as_string(time, 'm').replace('T', ' ')} UTC"
    return f"{moment} ({files or f'scan {scan}'})" if moment else files or f"scan {scan}"


def _changes(found: xr.Dataset, name: str) -> Iterator[_Change]:
    jumps, drifts = (found[f"{name}_{kind}"].values for kind in ("jump", "drift"))
    for scan in map(int, np.flatnonzero(jumps)):
        way = "rose" if jumps[scan] > 0 else "fell"
        yield _Change(scan, f"{MOMENTS[name]} {way} by {decibels(name, abs(jumps[scan]))} dB at {_when(found, scan)}")
    for drift, stretch in groupby(map(int, np.flatnonzero(drifts)), key=drifts.item):
        first, *_, last = stretch
        span = f"from {_when(found, first)} to {_when(found, last)}"
        yield _Change(last, f"{MOMENTS[name]} drifted by {decibels(name, drift, signed=True)} dB {span}")


def _latest(found: xr.Dataset, changes: list[_Change]) -> Iterator[str]:
    for name, moment in MOMENTS.items():
        if changes and (levels := found[f"{name}_level"].dropna("scan")).size:
            yield f"The latest bias of {moment} is {decibels(name, float(levels[-1]), signed=True)} dB."


def _blocked_sectors(found: xr.Dataset) -> Iterator[str]:
    for elevation in found["elevation"].values:
        loss, lower = (found[name].sel(elevation=elevation).values for name in ("blockage", "blockage_lower"))
        blocked = lower > 0
        # The edge between two losses is often unknown, and should not split a sector.
        joined = binary_closing(np.tile(blocked, 3), np.ones(_WIDEST_GAP + 1))[blocked.size : 2 * blocked.size]
        # Begin at a clear azimuth, so that a sector across north stays whole.
        around = np.roll(np.arange(joined.size), -int(joined.argmin()))
        for is_blocked, run in groupby(around, key=joined.item):
            if is_blocked and (sector := list(run)):
                losses = np.quantile(loss[sector][blocked[sector]], [0.2, 0.5, 0.8])
                size = f"{losses[1]:.1f}" if np.ptp(losses) < _EVEN_LOSS_DB else f"{losses[0]:.0f} to {losses[2]:.0f}"
                span = f"from {sector[0]}° to {sector[-1] + 1}°"
                if start := np.nanmedian(found["blockage_from"].sel(elevation=elevation).values[sector]):
                    span += f", beyond {start:.0f} km"
                yield f"At {elevation:g}° of elevation the beam loses {size} dB at azimuths {span}."


def _doubts(calibration: xr.DataTree) -> Iterator[str]:
    found = calibration.to_dataset()
    if conflicts := int((found["misfit"] > _NOTED_MISFIT).sum()):
        yield (
            f"In {conflicts} of {found.sizes['scan']} scans, rain and snow do not fit any one pair of biases. Look "
            "for a Zdr that changes with range or azimuth, or for moments that were corrected already."
        )
    if found.attrs["corrected_scans"]:
        yield "The radar seems to have corrected Z or Zdr for attenuation already. If you can, give the raw ones."
    if conflicts < found.sizes["scan"]:
        yield from _what_is_missing(found)
    phase = found.dropna("sector", subset=["system_phase"])
    if phase.sizes["sector"] and phase["system_phase_lower"].max() - phase["system_phase_upper"].min() > _PHASE_SWING:
        yield f"The system phase changes by {np.ptp(phase['system_phase'].values):.0f}° with azimuth."
    if not convergence(calibration).converged:
        yield "The sampler has not converged, so the intervals are rough. Run it again with another --seed."


def _what_is_missing(found: xr.Dataset) -> Iterator[str]:
    if np.isnan(found["z_bias"]):
        if not found.attrs["band"]:
            yield "The bias of Z needs a radar at S, C or X band, and the files name none of them: give --band."
        elif found.attrs["smoothed_scans"]:
            yield "The bias of Z needs the raw phase, and this one is smoothed: give the raw one as --field phase=NAME."
        else:
            yield "The bias of Z needs rain below the melting layer that raises the phase by several degrees."
            if found["freezing_level"].isnull().all() and found["system_phase"].notnull().any():
                yield "No melting layer was found, so little echo counts as rain. If you can, give --freezing-level."
    if np.isnan(found["zdr_bias"]):
        yield "The bias of Zdr needs light rain or dry snow with little attenuation before it, or a vertical sweep."
