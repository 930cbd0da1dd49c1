"""`draw_posterior`: joint draws of a sweep, for carrying the uncertainty into anything derived from Kdp."""

import math
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import Settings, check_choice, check_whole
from bayeskdp.io.extract import sweep_dims
from bayeskdp.io.scan import Scan, open_scan
from bayeskdp.models.choice import ModelLike, ParamsLike, choose
from bayeskdp.planning import needs_for, notes_on, plan
from bayeskdp.preparation import prepare
from bayeskdp.solve.drawing import UNITS, Sampler

MOST_DRAWS = 100_000
_MOST_VALUES = 500_000_000  # of one field: the five then take 10 GB


def draw_posterior(
    data: Any,
    params: ParamsLike | None = None,
    *,
    count: int = 64,
    method: str = "kalman",
    model: ModelLike | None = None,
    sweep: int | None = None,
    band: str | None = None,
    freezing_level_km: float | None = None,
    particles: int | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
) -> xr.Dataset:
    """Draw one whole sweep from the posterior, many times.

    Compute a quantity from each draw, and the spread of the results is its uncertainty. Within a draw the rays share
    the parameters, the system offset, the relations of attenuation and rain, and much of their error over some km.
    With particles the errors of Kdp are independent from ray to ray, so the spread of a mean over an area is too small.

    Parameters
    ----------
    data, params, model, band, freezing_level_km, seed, overrides
        As for `estimate`.
    count : int
        The number of draws.
    method : {"kalman", "particle"}
    sweep : int, optional
        By default the first with a phase.
    particles : int, optional
        The number behind each draw of the particle method: by default 32, or 1000 for the paper's model.

    Returns
    -------
    xarray.Dataset
        ``KDP`` (degrees/km), ``PHIDP`` and ``DELTA`` (degrees), each (draw, rays, range) and NaN outside echo;
        ``RATE`` (mm/h), which is NaN in snow and ice too; and with a reflectivity ``PIA`` (dB), at every gate.
    """
    check_choice("method", method, ("kalman", "particle"))
    settings = Settings(method=method, particles=particles, freezing_level_km=freezing_level_km, seed=seed)
    check_whole("count", count, 1, MOST_DRAWS)
    scan = open_scan(data, sweep=sweep, band=band, overrides=overrides)
    dataset = scan.sweeps[scan.wanted[0]]
    dims = sweep_dims(dataset, scan.reader.overrides)
    sizes = tuple(dataset.sizes[dim] for dim in dims)
    gates = math.prod(sizes)
    if count * gates > _MOST_VALUES:
        raise InputError(f"{count} draws of {gates} gates are too many to hold; take fewer draws or rays")
    sampler = open_sampler(scan, params, model, settings)
    # As in `estimate`, attenuation is given where there is a reflectivity to correct.
    names = tuple(name for name in UNITS if name != "PIA" or "reflectivity" in sampler.prepared.sweep.roles)
    fields = {name: np.empty((count, *sizes), np.float32) for name in names}
    for number, drawn in enumerate(sampler.draws(count, names)):
        for name, values in drawn.items():
            fields[name][number] = values.reshape(sizes)
    variables = {name: (("draw", *dims), values, {"units": UNITS[name]}) for name, values in fields.items()}
    return xr.Dataset(variables, sampler.prepared.coords)


def open_sampler(scan: Scan, params: ParamsLike | None, model: ModelLike | None, settings: Settings) -> Sampler:
    """For the first of the wanted sweeps, with its warnings given."""
    chosen, given = choose(model, params)
    sweeps = list(prepare(scan, needs_for(chosen, given, settings.freezing_level_km)).values())
    prepared, used = sweeps[0], plan(chosen, given, None, sweeps)[0]
    scan.note(*notes_on(chosen, used.params, prepared.sweep.band, prepared.sweep.roles), *prepared.notes)
    return Sampler(prepared, used, settings)
