"""Which empty gates the radar did not measure. The others it measured, and found no echo in."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.io import nodata

Mask = NDArray[np.bool_]

_CODE_IN_USE = 0.05  # share of the empty gates; a file that marks fewer as "no echo" uses "no data" for dry gates
_SIGNAL_RHOHV = 0.9  # noise seldom reaches it
_STRAY_SHARE = 0.02  # of a ray's gates, that noise alone may lift over that RHOHV
# Real echo thins out toward its edge. These two tell an edge that was cut, and were chosen on simulated volumes.
_CUT_KM = 10.0  # of echo in the two rays beside an empty sector, together
_CUT_SHARE = 0.6  # of the echo that lies _INWARD rays or gates further in
_INWARD = 3
_CUT_RING = 0.05  # share of the rays with echo in the last gate that has any


def find_unmeasured(variable: xr.Variable, moments: dict[str, Field], padding: Mask, gate_km: float) -> Mask | None:
    """The gates that the file marks as not measured, and the rays and far ranges that were evidently left out.

    ``variable`` is the reflectivity as the file has it, or else the phase, as (rays, gates). ``padding`` marks the
    rays that have no time or no angle. None means that every gate was measured.
    """
    echo = np.isfinite(moments.get("reflectivity", moments["phase"]))
    unmeasured = _marked(variable, echo)
    empty = np.logical_not(echo.any(axis=1))
    if empty.any():
        empty[empty] = _signal(moments, empty).mean(axis=1) < _STRAY_SHARE
        unmeasured[empty & (padding | _cut_out(empty, echo.sum(axis=1) * gate_km))] = True
    unmeasured[:, _reach(echo) :] = True
    rays = np.flatnonzero(unmeasured.any(axis=1))
    unmeasured[rays] &= ~_signal(moments, rays)
    return unmeasured if unmeasured.any() else None


def _signal(moments: dict[str, Field], rays: NDArray) -> Mask:
    """The gates whose phase shows echo, whatever became of their reflectivity."""
    signal = np.isfinite(moments["phase"][rays])
    return signal & (moments["rhohv"][rays] > _SIGNAL_RHOHV) if "rhohv" in moments else signal


def _marked(variable: xr.Variable, echo: Mask) -> Mask:
    """Where a file has a code for no echo, any other empty gate is ODIM's nodata, range-folded, or the like."""
    if codes := nodata.declared_codes(variable)[:1]:
        values = np.atleast_2d(variable.values)
        no_echo = nodata.matches(values, codes)
        in_use = np.count_nonzero(no_echo) > _CODE_IN_USE * (echo.size - np.count_nonzero(echo))
        if in_use or ("_Undetect" in variable.attrs and not echo.any()):
            return ~(echo | no_echo)
    return np.zeros_like(echo)


def _cut_out(empty: Mask, echo_km: NDArray) -> Mask:
    """The empty rays that lie in a run, of any width, beside which the echo ends abruptly."""
    held = np.flatnonzero(~empty)
    if not held.size:
        return np.zeros_like(empty)
    following = np.searchsorted(held, np.arange(empty.size))
    cut_km = np.zeros(empty.size)
    for edge, inward in ((held[following - 1], -_INWARD), (held[following % held.size], _INWARD)):
        cut_km += echo_km[edge] * (echo_km[edge] > _CUT_SHARE * echo_km[(edge + inward) % empty.size])
    return cut_km > _CUT_KM


def _reach(echo: Mask) -> int:
    """The number of gates that were recorded. A short sweep is often padded to the range of a longer one."""
    rings = np.flatnonzero(echo.any(axis=0))
    if rings.size > _INWARD and len(echo) * _CUT_RING >= 1:
        inner, last = echo[:, rings[[-1 - _INWARD, -1]]].mean(axis=0)
        if last > max(_CUT_RING, _CUT_SHARE * inner):
            return int(rings[-1]) + 1
    return echo.shape[1]
