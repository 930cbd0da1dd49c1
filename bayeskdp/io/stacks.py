"""Scans stacked along time, as xradar's users keep an archive: fields of (time, rays, range)."""

import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io.layout import sweep_names
from bayeskdp.io.names import range_dim

Radar = TypeVar("Radar", xr.DataTree, xr.Dataset)
# Attributes that differ from scan to scan. A stack holds them as text variables of the same names.
RECORDS = ("bayeskdp_detected", "bayeskdp_notes")
_RECORD_TYPE = np.dtype("U8192")  # of fixed length, or xarray would compute them just to learn their type

Key = tuple[str, Hashable]  # a group's path, and a variable in it


def stack_dim(data: object) -> str | None:
    """The dimension along which scans are stacked; None for a single scan, and for anything else."""
    if isinstance(data, xr.DataTree):
        sweeps = [data.children[name].dataset for name in sweep_names(data)] or [data.dataset]
        return next(filter(None, map(stack_dim, sweeps)), None)
    if isinstance(data, xr.Dataset):
        for dims in dict.fromkeys(item.dims for item in data.variables.values() if item.ndim == 3):
            others = [str(dim) for dim in dims if dim not in (range_dim(data), "azimuth", "elevation")]
            if len(others) == 2 and "time" in others:  # the rays run along that one
                others.remove("time")
            is_sweep = range_dim(data) in dims and len(others) == 1
            if is_sweep and ("time" in others[0] or data[others[0]].dtype.kind == "M"):
                return others[0]
    return None


def scan_count(stack: xr.DataTree | xr.Dataset, dim: str) -> int:
    counts = {group.sizes[dim] for group in groups_of(stack).values() if dim in group.dims}
    if len(counts) > 1:
        raise InputError(f"the sweeps hold from {min(counts)} to {max(counts)} scans along {dim}: take one at a time")
    if counts == {0}:
        raise InputError(f"there is no scan along {dim}")
    return counts.pop()


def each_scan(data: Any) -> Iterator[Any]:
    """The scans of a stack, each in memory in its turn. Anything else is yielded as it is."""
    if dim := stack_dim(data):
        yield from (data.isel({dim: index}).compute() for index in range(scan_count(data, dim)))
    else:
        yield data


def with_records_as_attributes(scan: xr.Dataset) -> xr.Dataset:
    """A group of one scan from a stack, as it would be had the scan been estimated alone."""
    held = [name for name in RECORDS if name in scan.variables and scan.variables[name].ndim == 0]
    return (
        scan.drop_vars(held).assign_attrs({name: str(scan.variables[name].values) for name in held}) if held else scan
    )


def groups_of(data: xr.DataTree | xr.Dataset) -> dict[str, xr.Dataset]:
    if isinstance(data, xr.Dataset):
        return {"/": data}
    below = {node.relative_to(data): node.to_dataset(inherit=False) for node in data.descendants}
    return {"/": data.to_dataset(), **below}


def map_scans(function: Callable[[Radar], Radar], stack: Radar, dim: str) -> Radar:
    """The stack of what the function makes of each scan, as one Dask task a scan.

    The function adds, renames or drops variables. It is first called on the first scan, still lazy, to learn which,
    and that scan's attributes stand for all, except the `RECORDS`.
    """
    scan_count(stack, dim)  # refuses sweeps of unequal length
    is_tree, given = isinstance(stack, xr.DataTree), groups_of(stack)
    lazy = {
        (path, name): _by_scan(variable, dim)
        for path, group in given.items()
        for name, variable in group.variables.items()
        if dim in variable.dims or variable.chunks
    }
    blanks = {key: _Blank.of(variable, dim, key[1] in given[key[0]].coords) for key, variable in lazy.items()}
    fixed = {path: group.drop_vars([key[1] for key in lazy if key[0] == path]) for path, group in given.items()}
    rebuild = partial(_scan_from, is_tree, fixed, blanks)

    firsts = {key: variable.data[0] if dim in variable.dims else variable.data for key, variable in lazy.items()}
    template: dict[str, xr.Dataset] = groups_of(function(rebuild(list(firsts.values()))))
    origins = {array.name: key for key, array in firsts.items()}
    kept: dict[Key, xr.Variable] = {}
    made: dict[Key, xr.Variable] = {}
    for path, group in template.items():
        for name, variable in group.data_vars.variables.items():
            if origin := origins.get(getattr(variable.data, "name", None)):
                whole = given[origin[0]].variables[origin[1]]
                kept[path, name] = xr.Variable(whole.dims, whole.data, variable.attrs, variable.encoding)
            elif name in fixed[path]:
                kept[path, name] = variable
            else:
                made[path, name] = variable
        made |= {(path, name): xr.Variable((), np.empty((), _RECORD_TYPE)) for name in RECORDS if name in group.attrs}

    run = partial(_run_scan, function, rebuild, [dim in variable.dims for variable in lazy.values()], list(made))
    kept |= _as_tasks(run, list(lazy.values()), made, dim)

    groups = {}
    for path, group in template.items():
        names = [*group.data_vars, *RECORDS]  # type: ignore[has-type]
        variables = {name: kept[path, name] for name in names if (path, name) in kept}
        attrs = {name: value for name, value in group.attrs.items() if name not in RECORDS}
        groups[path] = xr.Dataset(variables, given[path].coords, attrs)
        groups[path].encoding = dict(given[path].encoding)
    return _joined(is_tree, groups)


def _as_tasks(
    run: Callable[..., NDArray], inputs: list[xr.Variable], outputs: Mapping[Key, xr.Variable], dim: str
) -> dict[Key, xr.Variable]:
    """Each output for all scans. The graph has a layer a variable, however many scans there are."""
    import dask.array

    operands: list[Any] = []
    for number, variable in enumerate(inputs):
        operands += [variable.data, tuple(name if name == dim else f"{name}-{number}" for name in variable.dims)]
    token = f"bayeskdp-{uuid.uuid4().hex}"
    results = dask.array.blockwise(run, (dim,), *operands, name=token, meta=np.empty(0, object), concatenate=True)
    stacked = {}
    for key, one in outputs.items():
        axes = {f"axis-{number}": size for number, size in enumerate(one.shape)}
        pick, meta = partial(_pick, key, one.shape, one.dtype), np.empty((0,) * (one.ndim + 1), one.dtype)
        values = dask.array.blockwise(pick, (dim, *axes), results, (dim,), new_axes=axes, meta=meta)
        stacked[key] = xr.Variable((dim, *one.dims), values, one.attrs)
    return stacked


def _by_scan(variable: xr.Variable, dim: str) -> xr.Variable:
    variable = variable.to_base_variable().transpose(dim, ..., missing_dims="ignore")
    return variable.chunk({name: 1 if name == dim else -1 for name in variable.dims})


class _Blank(NamedTuple):
    """All of one scan's variable but its values."""

    dims: tuple[Hashable, ...]
    attrs: dict
    encoding: dict
    is_coord: bool

    @classmethod
    def of(cls, variable: xr.Variable, dim: str, is_coord: bool) -> "_Blank":
        return cls(tuple(name for name in variable.dims if name != dim), variable.attrs, variable.encoding, is_coord)


def _scan_from(is_tree: bool, fixed: Mapping[str, xr.Dataset], blanks: Mapping[Key, _Blank], arrays: list[Any]) -> Any:
    groups = {path: group.copy() for path, group in fixed.items()}
    for ((path, name), blank), array in zip(blanks.items(), arrays, strict=True):
        variable = xr.Variable(blank.dims, array, blank.attrs, blank.encoding)
        (groups[path].coords if blank.is_coord else groups[path])[name] = variable
    return _joined(is_tree, groups)


def _joined(is_tree: bool, groups: dict[str, xr.Dataset]) -> Any:
    return xr.DataTree.from_dict(groups) if is_tree else groups["/"]


def _run_scan(
    function: Callable[[Any], Any],
    rebuild: Callable[[list[Any]], Any],
    is_stacked: list[bool],
    wanted: list[Key],
    *blocks: NDArray,
) -> NDArray:
    arrays = [block[0, ...] if stacked else block for block, stacked in zip(blocks, is_stacked, strict=True)]
    groups = groups_of(function(rebuild(arrays)))
    found = {(path, name): groups[path][name].values for path, name in wanted if name in groups[path]}
    for path, group in groups.items():
        found |= {(path, name): np.array(group.attrs[name], _RECORD_TYPE) for name in RECORDS if name in group.attrs}
    return np.array([found])


def _pick(key: Key, shape: tuple[int, ...], dtype: np.dtype, results: NDArray) -> NDArray:
    """Empty for a scan that did not give this field, as when its reflectivity is all zeros."""
    if key in results[0]:
        return results[0][key][np.newaxis]
    return np.full((1, *shape), np.nan if dtype.kind == "f" else 0, dtype)
