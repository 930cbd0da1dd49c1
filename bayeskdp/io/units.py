"""The units of phase, range and RHOHV, and the band, from labels and from the values."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io.names import plain, range_name

LIGHT_SPEED = 299_792_458.0  # m/s, SI
BANDS = {"S": (2.0, 4.0), "C": (4.0, 8.0), "X": (8.0, 12.0)}  # GHz, IEEE letter bands
TURN = 2 * np.pi  # radians
FOLD_MARGIN = 0.1  # radians: noise spread over the circle comes this near both ends in a few hundred gates
MAX_RADIANS = 20 * np.pi  # ten turns, more than any storm gives
# Radars have gates from a few metres to 2 km long, so the number alone tells the unit outside this span.
KM_SPACING_MAX, M_SPACING_MIN = 2.0, 5.0
PERCENT_MIN = 2.0  # a median RHOHV above this cannot be a fraction

_LABELS = {
    "degrees": ("deg", "degs", "degree", "degrees", "°"),
    "radians": ("rad", "rads", "radian", "radians"),
    "m": ("m", "meter", "meters", "metre", "metres"),
    "km": ("km", "kilometer", "kilometers", "kilometre", "kilometres"),
    "feet": ("ft", "foot", "feet"),
    "percent": ("%", "percent"),
}


def labelled_units(variable: xr.Variable, *choices: str) -> str | None:
    """Which of the choices the variable's attribute names, if any."""
    label = str(variable.attrs.get("units", variable.attrs.get("unit", ""))).strip().lower()
    return next((choice for choice in choices if label in _LABELS[choice]), None)


def phase_units(name: str, label: str | None, values: NDArray, picked: NDArray) -> str:
    """Degrees or radians. ``values`` is the whole field, looked at only where the sample leaves a doubt."""
    advice = "state phase_units as 'degrees' or 'radians'"
    reach = float(np.abs(picked).max(initial=0))
    if label == "radians":
        if reach > MAX_RADIANS:
            raise InputError(f"{name} is labelled radians but reaches {reach:.0f}: {advice}")
        return "radians"
    if reach > TURN + FOLD_MARGIN:
        return "degrees"
    lowest, highest = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    if not lowest < highest or max(-lowest, highest) > TURN + FOLD_MARGIN:
        return "degrees"
    for start, end in ((-np.pi, np.pi), (0, TURN), (0, np.pi), (-np.pi / 2, np.pi / 2)):
        spans_circle = -1e-3 < lowest - start < FOLD_MARGIN and -1e-3 < end - highest < FOLD_MARGIN
        # A jump across most of the span is a fold; a smooth rise of a few degrees has none.
        if spans_circle and np.fmax.reduce(np.abs(np.diff(values)), axis=None) > 0.75 * (end - start):
            return "radians"
    if label == "degrees":
        return "degrees"
    raise InputError(
        f"{name} has no units and lies between {lowest:.2f} and {highest:.2f}, so it could be in radians: {advice}"
    )


def stated_range(dataset: xr.Dataset, unit: str | None = None) -> tuple[xr.Variable, str]:
    """The sweep's range variable, and whether it is in m or km. ``unit`` is the answer where the user gave it."""
    if (name := range_name(dataset)) is None or (gates := dataset.variables[name]).dtype.kind not in "fiu":
        raise InputError("the sweep has no range coordinate, so the gate length is unknown")
    label = labelled_units(gates, "m", "km")
    if unit or gates.size < 2:
        return gates, unit or label or "m"
    return gates, range_units(label, abs(float(gates.values[-1]) - float(gates.values[0])) / (gates.size - 1))


def range_units(label: str | None, spacing: float) -> str:
    if spacing >= M_SPACING_MIN:
        return "m"
    if spacing < 1:
        return "km"
    if label is None and spacing > KM_SPACING_MAX:
        raise InputError(f"range has no units and gates {spacing:g} apart: state range_units as 'm' or 'km'")
    return label or "km"


def rhohv_units(label: str | None, picked: NDArray) -> str:
    positive = picked[(picked > 0) & (picked < 150)]
    if positive.size == 0:
        return label or "fraction"
    return "percent" if 2 * np.count_nonzero(positive > PERCENT_MIN) > positive.size else "fraction"


def frequency_from_wavelength(wavelength: float, units: str = "") -> float:
    """Hz. Without a label, a wavelength is in m below 0.3, in mm above 20, and else in cm."""
    guess = 1.0 if wavelength < 0.3 else 1e-3 if wavelength > 20 else 1e-2
    return LIGHT_SPEED / (wavelength * {"m": 1.0, "cm": 1e-2, "mm": 1e-3}.get(units, guess))


def find_band(*datasets: xr.Dataset | None) -> tuple[str | None, str]:
    """The band in the first dataset that tells it, and a few words on where it came from."""
    for dataset in datasets:
        if dataset is None:
            continue
        if frequency := frequency_ghz(dataset):
            band = next((band for band, (low, high) in BANDS.items() if low <= frequency < high), None)
            return band, f"{band} ({frequency:.2f} GHz)" if band else f"not S, C or X ({frequency:.2f} GHz)"
        for key in ("radar_band", "band"):
            if (band := str(dataset.attrs.get(key, "")).upper()) in BANDS:
                return band, f"{band} (metadata)"
        if dataset.encoding.get("engine") == "nexradlevel2" or str(dataset.attrs.get("scan_name")).startswith("VCP-"):
            return "S", "S (NEXRAD)"
    return None, "unknown"


def frequency_ghz(dataset: xr.Dataset) -> float | None:
    for key, item in (*dataset.variables.items(), *dataset.attrs.items()):
        name = plain(str(key)).removeprefix("radar")
        if name not in ("frequency", "wavelength") or getattr(item, "chunks", None):
            continue
        try:
            value = float(np.ravel(item)[0])
        except (TypeError, ValueError, IndexError):
            continue
        if not 0 < value < 1e12:  # a fill value
            continue
        if name == "wavelength":
            value = frequency_from_wavelength(value, str(getattr(item, "attrs", {}).get("units", "")))
        while value >= 1000:  # Hz, kHz and MHz all occur, seldom labelled
            value /= 1000
        return value
    return None
