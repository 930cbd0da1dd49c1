"""What the user asks of an output, in any format: which fields, how exact, and whose Kdp is ``KDP``."""

import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io import nodata
from bayeskdp.io.names import ROLES, candidates, moment_names

FLAG = "KDP_FLAG"
PRECISION = "bayeskdp_precision"  # attribute of a packed field: no value has moved by more, in the field's units
COPY_OF = "bayeskdp_copy_of"  # attribute of a field that repeats one of ours under a standard name

_RESULT = re.compile(r".+_(EST|SD|LOWER|UPPER|CORR|ESS)|AH|PIA")
# Chosen well under the errors of the estimates. A multiple of a power of two ends in zero bits, which deflate removes.
_STEPS = {"degrees/km": 2**-9, "degrees": 2**-4, "dB": 2**-5, "dBZ": 2**-5, "dB/km": 2**-12, "mm/h": 2**-6}
_OTHER_STEP = 2**-10
_ROUNDING = {"LOWER": np.floor, "UPPER": np.ceil, "SD": np.ceil}  # packing never makes an estimate look surer
_DEFLATE_ABOVE = 0.75  # share of the gates that repeat their neighbour; below it deflate costs more than it saves
_PACKED_LEVEL = 5  # of zlib's 9; higher levels take twice as long to save a few percent
_SAMPLE_RAYS = 16


class Export(NamedTuple):
    """The keywords of `write_radar` that shape the content."""

    fields: tuple[str, ...] | None = None
    packed: bool = False
    as_kdp: bool = False

    @classmethod
    def checked(cls, fields: str | Iterable[str] | None, packed: bool, as_kdp: bool) -> "Export":
        if fields is None:
            return cls(None, bool(packed), bool(as_kdp))
        patterns = tuple(fields) if isinstance(fields, Iterable) and not isinstance(fields, str) else (fields,)
        if not patterns or not all(isinstance(pattern, str) and pattern for pattern in patterns):
            raise InputError(f"fields must be one or more names, such as DBZH or KDP_*, not {fields!r}")
        return cls(patterns, bool(packed), bool(as_kdp))

    def applied(self, sweeps: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """The sweeps as they are to be written, without those that have no field left. No value is loaded."""
        if self.as_kdp and not any("KDP_EST" in sweep for sweep in sweeps.values()):
            raise InputError("there is no KDP_EST to write as KDP: run estimate first")
        chosen = dict(sweeps)
        if self.packed:
            chosen = {name: _with_precision(sweep) for name, sweep in chosen.items()}
        if self.as_kdp:
            chosen = {name: _with_our_kdp(sweep) for name, sweep in chosen.items()}
        if self.fields:
            chosen = _with_only(chosen, self.fields)
        if self.fields or self.packed:
            chosen = {name: without_gate_coordinates(sweep) for name, sweep in chosen.items()}
        return chosen


class Gates(NamedTuple):
    """A field's values for a file. They are NaN at every empty gate, and ``no_echo`` tells those that were measured."""

    values: NDArray
    no_echo: NDArray[np.bool_] | None = None
    no_echo_code: float = np.nan


def stored_gates(sweep: xr.Dataset, name: str, packed: bool) -> Gates:
    """``sweep`` must be in memory."""
    variable = sweep.variables[name]
    values = variable.values
    if values.dtype.kind != "f":
        return Gates(values)
    if packed and PRECISION in variable.attrs:
        step = values.dtype.type(variable.attrs[PRECISION])
        rounding = _ROUNDING.get(name.rpartition("_")[2], np.rint)
        return Gates(rounding(values / step) * step + 0)  # adding 0 turns -0 into 0
    if _RESULT.fullmatch(name) and nodata.NO_ECHO not in variable.attrs:
        return Gates(values)
    role = next((role for role in ROLES if name in candidates(sweep, role)), None)
    masks = {code: nodata.matches(values, [code]) for code in nodata.all_codes(variable, role)}
    if not masks:
        return Gates(values)
    empty = np.logical_or.reduce(list(masks.values()))
    # Every format's first code means no echo. A second means no measurement, as NEXRAD's for range folding.
    code, no_echo = next(iter(masks.items()))
    return Gates(np.where(empty, values.dtype.type(np.nan), values), no_echo, code)


def state_fields(sweep: xr.Dataset) -> xr.Dataset:
    """What `dry_gates` reads: our flag and the reflectivity."""
    names = [FLAG, *candidates(sweep, "reflectivity")[:1]] if FLAG in sweep else []
    return xr.Dataset({name: sweep.variables[name] for name in names})


def dry_gates(states: xr.Dataset) -> NDArray[np.bool_]:
    """The gates that were measured and hold no echo. Without our flag, none is known to be."""
    attrs = states[FLAG].attrs if FLAG in states else {}
    bits = dict(zip(attrs.get("flag_meanings", "").split(), np.ravel(attrs.get("flag_masks", ())), strict=False))
    if "not_measured" not in bits:
        return np.zeros((), bool)
    flags = states[FLAG].fillna(bits["not_measured"]).values.astype(np.uint16)
    dry = (flags & bits["no_estimate"] > 0) & (flags & bits["not_measured"] == 0)
    for name in candidates(states, "reflectivity"):
        return dry & np.isnan(stored_gates(states, name, packed=False).values)
    return dry & (flags & (bits["no_phase"] | bits["low_rhohv"]) > 0)


def deflate_level(values: NDArray, packed: bool) -> int:
    """How hard to compress a field of (rays, gates), or 0. A plain file compresses only what is mostly empty."""
    if packed:
        return _PACKED_LEVEL
    rays = np.nan_to_num(values[:: max(len(values) // _SAMPLE_RAYS, 1)])
    return int(np.count_nonzero(rays[:, 1:] == rays[:, :-1]) > _DEFLATE_ABOVE * rays.size)


def without_gate_coordinates(sweep: xr.Dataset) -> xr.Dataset:
    """Drops x, y and z of a georeferenced sweep, which follow from the site, the angles and the range."""
    return sweep.drop_vars([name for name, item in sweep.coords.items() if item.ndim > 1 and "range" in item.dims])


def _with_precision(sweep: xr.Dataset) -> xr.Dataset:
    """Only our own results are rounded: the fields that point to our flag, and their errors."""
    sweep = sweep.copy()
    links = {name: str(sweep.variables[name].attrs.get("ancillary_variables")).split() for name in moment_names(sweep)}
    ours = {field for name, linked in links.items() if FLAG in linked for field in (name, *linked)}
    for variable in (sweep.variables[name] for name in ours & links.keys()):
        if variable.dtype.kind == "f":
            variable.attrs[PRECISION] = _STEPS.get(variable.attrs.get("units", ""), _OTHER_STEP)
    return sweep


def _with_our_kdp(sweep: xr.Dataset) -> xr.Dataset:
    if "KDP" in sweep and COPY_OF not in sweep["KDP"].attrs:
        if "KDP_INPUT" in sweep:
            raise InputError("the scan has both KDP and KDP_INPUT, so its KDP cannot be kept under that name")
        sweep = sweep.rename_vars(KDP="KDP_INPUT")
    return sweep.assign(KDP=sweep["KDP_EST"].assign_attrs({COPY_OF: "KDP_EST"})) if "KDP_EST" in sweep else sweep


def _with_only(sweeps: Mapping[str, xr.Dataset], patterns: tuple[str, ...]) -> dict[str, xr.Dataset]:
    held = list(dict.fromkeys(name for sweep in sweeps.values() for name in moment_names(sweep)))
    wanted: set[str] = set()
    for pattern in patterns:
        if not (found := [name for name in held if fnmatchcase(name, pattern)]):
            raise InputError(f"no field matches {pattern!r}; the fields are {', '.join(held)}")
        wanted.update(found)
    chosen = {}
    for name, sweep in sweeps.items():
        if kept := wanted.intersection(moment_names(sweep)):
            chosen[name] = sweep.drop_vars(set(moment_names(sweep)) - kept).copy()
            for attrs in (chosen[name].variables[field].attrs for field in kept):
                if linked := [other for other in str(attrs.pop("ancillary_variables", "")).split() if other in kept]:
                    attrs["ancillary_variables"] = " ".join(linked)
    return chosen
