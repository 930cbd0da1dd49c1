"""`estimate`: a scan in, the same scan with Kdp and its uncertainty out."""

import dataclasses
import functools
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp._version import __version__
from bayeskdp.core.options import Overrides
from bayeskdp.fitting.planning import Plan, Progress
from bayeskdp.io.extract import describe_sweep, sweep_dims
from bayeskdp.models.params import RadarParams
from bayeskdp.products.fields import ALL_NAMES, field_attributes
from bayeskdp.quality.scan import Scan, open_scan, what_was_detected
from bayeskdp.solve.engines import WINDOW_METHODS, Settings
from bayeskdp.solve.retrieval import retrieve

RESULT_FORMAT_VERSION = 1


def estimate(
    data: Any,
    params: RadarParams | str | os.PathLike[str] | None = None,
    *,
    method: str = "kalman",
    model: str | None = None,
    sweep: int | None = None,
    band: str | None = None,
    level: float = 0.9,
    freezing_level_km: float | None = None,
    attenuation: str | None = "kdp",
    rain_rate: bool = False,
    smooth: bool | None = None,
    particles: int | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
    progress: Progress | None = None,
) -> Any:
    """Estimate Kdp and Φdp with their uncertainty, and correct for attenuation.

    Parameters
    ----------
    data : xarray.DataTree, xarray.Dataset or Py-ART Radar
        One scan, or one sweep of it. Sweeps without a phase are passed through.
    params : RadarParams or path, optional
        From `fit` or `load_params`. Without them, a quick fit to this scan is made first. With them, Dask-backed
        input stays lazy.
    method : {"kalman", "particle", "moving-average", "iterative"}
        The last two are the paper's window filters, which need no parameters and give no bands.
    model : {"guided", "phase", "paper"}, optional
        By default that of ``params``, else "guided", whose Kdp takes its shape from Z and Zdr.
    sweep : int, optional
        Process only this sweep.
    band : {"S", "C", "X"}, optional
        By default from the file, else from ``params``.
    level : float
        The share of the posterior inside each band.
    freezing_level_km : float, optional
        Above sea level. Below it Kdp cannot be negative, and above it nothing attenuates.
    attenuation : {"kdp", "linear", "zphi"} or None
        How attenuation follows from the phase, where there is a reflectivity.
    rain_rate : bool
        Also give the rain rate in mm/h with its band, from posterior draws.
    smooth : bool, optional
        False runs the forward filter alone. By default true, except with `printed_params`.
    particles : int, optional
        For each ray: by default 256, or 1000 for the forward filter and the paper's model.
    seed : int
    overrides : Overrides, optional
        Field names, units, period, sign or offset, where they should not be detected.
    progress : callable, optional
        Called with the name of a stage and the share of it that is done.

    Returns
    -------
    xarray.DataTree or xarray.Dataset
        A Dataset for a Dataset, else a DataTree: the input's fields, and ``KDP_EST``, ``KDP_SD``, ``KDP_LOWER`` and
        ``KDP_UPPER`` in degrees/km with the others of docs/outputs.md, each in the shape of the phase.

    Raises
    ------
    InputError
        If the scan has no phase, or an argument cannot be used.
    """
    settings = Settings(
        method=method,
        level=level,
        particles=particles,
        freezing_level_km=freezing_level_km,
        attenuation=attenuation,
        rain_rate=rain_rate,
        seed=seed,
    )
    scan = open_scan(data, sweep=sweep, band=band, overrides=overrides)
    plan = Plan(scan, params, model, settings, progress)
    settings = dataclasses.replace(settings, smooth=plan.model != "printed" if smooth is None else bool(smooth))
    if scan.without_phase:
        scan.note(f"no differential phase in {', '.join(scan.without_phase)}: passed through unchanged")

    lazy = (params is not None or method in WINDOW_METHODS) and any(x.chunks for x in _variables(scan))
    sweeps = {name: _lazy_sweep(scan, name, plan, settings) for name in scan.sweeps} if lazy else {}
    for done, (name, measured, clean, used) in enumerate(() if lazy else plan.sweeps()):

        def report(share: float, done: int = done) -> None:
            if progress:
                progress("Estimating", (done + share) / len(scan.sweeps))

        attributes = field_attributes(
            settings, reflectivity=measured.reflectivity is not None, zdr=measured.zdr is not None
        )
        fields = retrieve(measured, clean, used, settings, attributes, report)
        record = {"bayeskdp_detected": json.dumps(what_was_detected(measured, clean))}
        sweeps[name] = _with_fields(scan, name, fields, attributes, record | _params_record(used))
    return _assemble(scan, sweeps, settings, plan.params)


def _variables(scan: Scan) -> list[xr.Variable]:
    return [variable for dataset in scan.sweeps.values() for variable in dataset.data_vars.variables.values()]


def _params_record(params: RadarParams | None) -> dict[str, str]:
    if params is None:
        return {}
    content = {key: value for key, value in params.to_dict().items() if key not in ("draws", "units")}
    return {"bayeskdp_parameters": json.dumps(content)}


def _with_fields(
    scan: Scan, name: str, fields: Mapping[str, Any], attributes: Mapping[str, Any], record: Mapping[str, str]
) -> xr.Dataset:
    dataset = scan.sweeps[name]
    dims = sweep_dims(dataset, scan.overrides)
    shape = tuple(dataset.sizes[dim] for dim in dims)
    added = {key: xr.Variable(dims, fields[key].reshape(shape), attrs) for key, attrs in attributes.items()}
    if "bayeskdp_detected" in dataset.attrs:  # an earlier result, whose bands would not belong to the new estimate
        dataset = dataset.drop_vars(ALL_NAMES, errors="ignore")
    elif taken := [key for key in added if key in dataset.variables]:
        scan.note(f"the input's {', '.join(taken)} is kept with the suffix _INPUT")
        dataset = dataset.rename_vars({key: f"{key}_INPUT" for key in taken})
    result = dataset.assign(added)
    result.attrs = {key: value for key, value in dataset.attrs.items() if not str(key).startswith("bayeskdp_")} | dict(
        record
    )
    return result


def _lazy_sweep(scan: Scan, name: str, plan: Plan, settings: Settings) -> xr.Dataset:
    """One task a sweep: the offset and the calibration of Z are found from all its rays."""
    import dask
    import dask.array

    dataset = scan.sweeps[name]
    overrides = describe_sweep(dataset, overrides=scan.overrides, band=scan.band)
    moments = overrides.fields
    attributes = field_attributes(settings, reflectivity=bool(moments["reflectivity"]), zdr=bool(moments["zdr"]))
    shape = tuple(dataset.sizes[dim] for dim in sweep_dims(dataset, scan.overrides))
    unused = [key for key, x in dataset.data_vars.items() if x.ndim == len(shape) > 1 and key not in moments.values()]
    root = scan.root and scan.root[[key for key in scan.root.variables if not scan.root.variables[key].chunks]]
    compute = functools.partial(_compute_sweep, root, scan.band, overrides, plan.params, settings, tuple(attributes))
    task = dask.delayed(compute, name=f"bayeskdp-{name}", pure=False)(dataset.drop_vars(unused))
    fields = {
        key: dask.array.from_delayed(task[key], shape, np.uint8 if key == "KDP_FLAG" else np.float32)
        for key in attributes
    }
    detected = {f"{role}_field": field for role, field in moments.items() if field}
    record = {"bayeskdp_detected": json.dumps(detected)} | _params_record(plan.params)
    return _with_fields(scan, name, fields, attributes, record)


def _compute_sweep(
    root: xr.Dataset | None,
    band: str | None,
    overrides: Overrides,
    params: RadarParams | None,
    settings: Settings,
    names: tuple[str, ...],
    dataset: xr.Dataset,
) -> dict[str, np.ndarray]:
    scan = Scan(dataset, {"": dataset}, [], root, band, overrides)
    _, measured, clean, used = next(Plan(scan, params, None, settings, None).sweeps())
    fields = retrieve(measured, clean, used, settings, names)
    shape = tuple(dataset.sizes[dim] for dim in sweep_dims(dataset, overrides))
    return {name: values.reshape(shape) for name, values in fields.items()}


def _assemble(scan: Scan, sweeps: dict[str, xr.Dataset], settings: Settings, params: RadarParams | None) -> Any:
    record = {
        "bayeskdp_format_version": RESULT_FORMAT_VERSION,
        "bayeskdp_version": __version__,
        "bayeskdp_settings": json.dumps(dataclasses.asdict(settings), default=lambda number: number.item()),
        "bayeskdp_notes": json.dumps(scan.notes),
        **_params_record(params),
    }
    if isinstance(scan.data, xr.Dataset):
        sweeps[""].attrs = record | sweeps[""].attrs
        return sweeps[""]
    result = scan.data.copy()
    result.attrs = {key: value for key, value in result.attrs.items() if not str(key).startswith("bayeskdp_")}
    for name, dataset in sweeps.items():
        (result[name] if name else result).dataset = dataset
    result.attrs = record | result.attrs
    return result
