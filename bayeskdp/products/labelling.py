"""From arrays back to the user's labelled scan, with a record of how they were made."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from bayeskdp._version import __version__
from bayeskdp.core.settings import Settings
from bayeskdp.io.scan import Scan
from bayeskdp.models.params import RadarParams
from bayeskdp.products.fields import BY_NAME, FLAG, attributes
from bayeskdp.products.misfit import MisfitCount

RESULT_FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class SweepResult:
    fields: Mapping[str, Any]  # NumPy or Dask arrays, (rays, gates)
    dims: tuple[str, ...]
    detected: Mapping[str, str | float]
    params: RadarParams | None
    notes: list[str]
    misfit: MisfitCount | None = None


def labelled(scan: Scan, results: Mapping[str, SweepResult], settings: Settings) -> xr.DataTree | xr.Dataset:
    sweeps = {name: _with_fields(scan, scan.sweeps[name], result, settings.level) for name, result in results.items()}
    record = {
        "bayeskdp_format_version": RESULT_FORMAT_VERSION,
        "bayeskdp_version": __version__,
        "bayeskdp_settings": json.dumps(dataclasses.asdict(settings), default=lambda number: number.item()),
        "bayeskdp_notes": json.dumps(scan.notes),
        **_params_record(next(iter(results.values())).params),
    }
    if isinstance(scan.data, xr.Dataset):
        sweeps[""].attrs = record | sweeps[""].attrs
        return sweeps[""]
    tree = scan.data.copy()
    tree.attrs = _users_attributes(tree)
    for name, dataset in sweeps.items():
        (tree[name] if name else tree).dataset = dataset
    tree.attrs = record | tree.attrs
    return tree


def _users_attributes(data: xr.DataTree | xr.Dataset) -> dict:
    return {key: value for key, value in data.attrs.items() if not str(key).startswith("bayeskdp_")}


def _params_record(params: RadarParams | None) -> dict[str, str]:
    if params is None:
        return {}
    content = {key: value for key, value in params.to_dict().items() if key not in ("draws", "units")}
    return {"bayeskdp_parameters": json.dumps(content)}


def _earlier_result(dataset: xr.Dataset) -> list[str]:
    """The fields that an earlier estimate added. They point to its flag, which a user's field of that name does not."""
    found = []
    for name in BY_NAME.keys() & dataset.variables.keys():
        linked = str(dataset.variables[name].attrs.get("ancillary_variables", "")).split()
        if FLAG in linked:
            found += [name, *(other for other in linked if other in BY_NAME)]
    return found


def _with_fields(scan: Scan, dataset: xr.Dataset, result: SweepResult, level: float) -> xr.Dataset:
    shape = tuple(dataset.sizes[dim] for dim in result.dims)
    added = {
        name: xr.Variable(result.dims, result.fields[name].reshape(shape), attributes(name, result.fields, level))
        for name in BY_NAME
        if name in result.fields
    }
    dataset = dataset.drop_vars(_earlier_result(dataset), errors="ignore")  # its intervals would not fit the new values
    if taken := [name for name in added if name in dataset.variables]:
        scan.note(f"the input's {', '.join(taken)} is kept with the suffix _INPUT")
        dataset = dataset.rename_vars({name: _free_name(name, dataset) for name in taken})
    labelled = dataset.assign(added)
    record = {"bayeskdp_detected": json.dumps(result.detected)} | _params_record(result.params)
    labelled.attrs = _users_attributes(dataset) | record
    return labelled


def _free_name(name: str, dataset: xr.Dataset) -> str:
    while name in dataset.variables:
        name += "_INPUT"
    return name
