"""Values that stand for no data, and their replacement by NaN."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

NO_ECHO = "no_echo_values"  # attribute: decoded values of a moment that are codes, not measurements

# Values outside are codes such as -9999. The floors of Z, Zdr and SNR lie just above the lowest codes of the
# one-byte NEXRAD, IRIS and Rainbow scales, so those are caught even where the packing is no longer known.
PLAUSIBLE = {
    "phase": (-990.0, 3600.0),  # degrees: ten turns of unfolded phase, and above the code -999
    "reflectivity": (-31.75, 95.75),  # dBZ
    "zdr": (-7.9, 20.0),  # dB
    "rhohv": (0.0, 1.5),  # fraction; noise correction can lift it above 1
    "snr": (-31.25, 150.0),  # dB
}
NEXRAD_PHASE_STEP = 1 / 2.8361  # degrees a count, from the Level II data header
NEXRAD_RHOHV_CODES = (60.5 / 300, 61.5 / 300)  # counts 0 and 1 with the Level II offset and scale
# Degrees. Scales that start at 0 put their codes just below: NEXRAD, then IRIS and Rainbow in one and two bytes.
PHASE_CODES = (-2 * NEXRAD_PHASE_STEP, -NEXRAD_PHASE_STEP, -180 / 254, -360 / 254, -360 / 65534)
# Count 0 of the IRIS scales in one and two bytes as xradar decodes it, by the end of the standard name.
IRIS_TWO_BYTE_CODE = -327.68
IRIS_CODES = {
    "reflectivity_factor_h": (-32.0,),
    "differential_reflectivity_hv": (-8.0,),
    "radar_differential_phase_hv": (-180 / 254, -360 / 65534),
    "spectrum_width_h": (0.0,),
    "correlation_coefficient_hv": (-1 / 65536,),
    "quality_index_h": (-1 / 65536,),
}
CODE_TOLERANCE = 1e-6  # relative: a few float32 roundings, well under one count of a 16-bit scale
SAMPLE_SIZE = 4096  # gates: enough to see anything that fills a thousandth of a sweep
PILE_SHARE = 0.02  # of the gates: no single measured value at the end of a scale is this common


def sample(values: NDArray) -> NDArray:
    """The finite values among a few thousand gates spread over the sweep."""
    stride = values.size // SAMPLE_SIZE + 1
    while np.gcd(stride, values.shape[-1]) > 1:  # a common factor would visit only some ranges
        stride += 1
    picked = values.flat[::stride]
    return picked[np.isfinite(picked)]


def declared_codes(variable: xr.Variable, *, nexrad: bool = False) -> list[float]:
    """Decoded no-data values that follow from the attributes and the packing alone."""
    attrs, encoding = variable.attrs, variable.encoding
    codes = [code for key in (NO_ECHO, "_FillValue", "missing_value") for code in _numbers(attrs.get(key))]
    if "scale_factor" in encoding or "add_offset" in encoding:
        scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        counts = _numbers(attrs.get("_Undetect"))
        if not counts and np.dtype(encoding.get("dtype", float)).kind == "u" and encoding.get("_FillValue") is None:
            # Unsigned scales with no fill value keep count 0 for no echo; NEXRAD keeps 1 for range folding too.
            counts = [0, 1] if nexrad else [0]
        codes += [count * scale + offset for count in counts]
    elif "dtype" in encoding:
        codes += _numbers(attrs.get("_Undetect"))
    return list(dict.fromkeys(codes))


def evident_codes(variable: xr.Variable, role: str, picked: NDArray) -> list[float]:
    """No-data values that show in a sample, for data that has lost its packing or never had any."""
    if picked.size == 0 or NO_ECHO in variable.attrs:
        return []
    lowest = float(picked.min())
    if "_Undetect" in variable.attrs and "dtype" not in variable.encoding:
        return [lowest] if np.mean(picked == lowest) > PILE_SHARE else []
    if role == "phase" and min(PHASE_CODES) - 1e-3 < lowest < 0:
        negative = picked[picked < 0]
        if matches(negative, PHASE_CODES).all():
            return [code for code in PHASE_CODES if code > lowest - 1e-3]
    if role == "rhohv" and matches(np.array(lowest), NEXRAD_RHOHV_CODES):
        return list(NEXRAD_RHOHV_CODES)
    return []


def all_codes(variable: xr.Variable, role: str | None) -> list[float]:
    """The declared codes of a moment in memory, or else those that show in its values."""
    if codes := declared_codes(variable):
        return codes
    picked = sample(variable.values)
    if codes := evident_codes(variable, role or "", picked):
        return codes
    lowest = float(picked.min(initial=np.inf))
    is_impossible = lowest < PLAUSIBLE[role][0] if role else matches(np.array(lowest), [IRIS_TWO_BYTE_CODE])
    return [lowest] if is_impossible and np.mean(picked == lowest) > PILE_SHARE else []


def without_code_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes of a moment whose codes have become NaN."""
    return {key: value for key, value in attrs.items() if key not in (NO_ECHO, "_Undetect")}


def without_codes(values: NDArray, codes: Iterable[float], bounds: tuple[float, float]) -> tuple[NDArray, list[str]]:
    """The values with NaN for codes and outside the bounds, copied only if need be, and what was replaced."""
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    masks = {}
    for code in codes:
        if lowest - _tolerance(code) <= code <= highest + _tolerance(code) and bounds[0] <= code <= bounds[1]:
            masks[f"{code:.4g}"] = matches(values, [code])
    if lowest < bounds[0]:
        masks[f"below {bounds[0]:g}"] = values < bounds[0]
    if highest > bounds[1]:
        masks[f"above {bounds[1]:g}"] = values > bounds[1]
    found = [label for label, mask in masks.items() if mask.any()]
    if not found:
        return values, found
    return np.where(np.logical_or.reduce([masks[label] for label in found]), np.float32(np.nan), values), found


def unpacked(variable: xr.Variable, engine: str | None) -> xr.Variable:
    """A moment that no longer depends on its file's packing: the same values, with the codes in an attribute.

    Inherited packing and valid ranges would clip or overflow values when the moment is written again.
    ``engine`` is the xradar reader that it came from.
    """
    attrs = {key: value for key, value in variable.attrs.items() if key not in _PACKING_ATTRS}
    codes = declared_codes(variable, nexrad=engine == "nexradlevel2")
    if not codes and engine == "iris" and variable.dtype.kind == "f" and not variable.chunks:
        codes = _iris_codes(variable)
    if codes:
        attrs[NO_ECHO] = codes[0] if len(codes) == 1 else np.array(codes)
        if "_Undetect" in attrs:
            attrs["_Undetect"] = codes[0]
    return xr.Variable(variable.dims, variable.data, attrs)


_PACKING_ATTRS = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range", "coordinates")


def _iris_codes(variable: xr.Variable) -> list[float]:
    """xradar does not say which scale a moment had, but count 0 is the lowest value on each."""
    name, lowest = str(variable.attrs.get("standard_name")), np.fmin.reduce(variable.values, axis=None)
    known = [IRIS_TWO_BYTE_CODE, *(code for end, codes in IRIS_CODES.items() if name.endswith(end) for code in codes)]
    return [code for code in known if matches(np.array(lowest), [code])]


def _numbers(attribute: object) -> list[float]:
    values = np.ravel(np.asarray(attribute))
    return [float(value) for value in values if np.isfinite(value)] if values.dtype.kind in "fiu" else []


def _tolerance(code: float) -> float:
    return CODE_TOLERANCE * max(abs(code), 10.0)


def matches(values: NDArray, codes: Iterable[float]) -> NDArray[np.bool_]:
    return reduce(np.logical_or, ((values >= c - _tolerance(c)) & (values <= c + _tolerance(c)) for c in codes))
