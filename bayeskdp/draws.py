"""`draw_posterior`: joint draws of whole rays, for carrying the uncertainty into anything derived from Kdp."""

import math
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.chunks import Chunk, chunks, echo_ends, for_each
from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import Settings, check_choice, check_whole
from bayeskdp.io.extract import sweep_dims
from bayeskdp.io.scan import open_scan
from bayeskdp.models.choice import ModelLike, ParamsLike, choose
from bayeskdp.models.observing import explaining, observe
from bayeskdp.planning import needs_for, notes_on, plan
from bayeskdp.preparation import prepare
from bayeskdp.solve.engines import joint_draws, rays_in_a_batch
from bayeskdp.solve.retrieval import offset_uncertainty

_MOST_VALUES = 500_000_000  # of one field: the three then take 6 GB
_UNITS = {"PHIDP": "degrees", "KDP": "degrees/km", "DELTA": "degrees"}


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
    """Draw whole rays of one sweep from the posterior.

    A draw is joint along each ray. Its rays share one draw of the parameters and of the system offset, and are
    otherwise independent, so a sum over many rays is more certain here than in nature.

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
        In the filter behind each draw of the particle method; by default 32, or 1000 for the paper's model.

    Returns
    -------
    xarray.Dataset
        ``KDP`` (degrees/km), ``PHIDP`` and ``DELTA`` (degrees), each (draw, rays, range) and NaN outside echo.
    """
    check_choice("method", method, ("kalman", "particle"))
    settings = Settings(method=method, particles=particles, freezing_level_km=freezing_level_km, seed=seed)
    check_whole("count", count, 1, 100_000)
    scan = open_scan(data, sweep=sweep, band=band, overrides=overrides)
    dataset = scan.sweeps[scan.wanted[0]]
    dims = sweep_dims(dataset, scan.reader.overrides)
    sizes = tuple(dataset.sizes[dim] for dim in dims)
    gates = math.prod(sizes)
    if count * gates > _MOST_VALUES:
        raise InputError(f"{count} draws of {gates} gates are too many to hold; take fewer draws or rays")
    chosen, given = choose(model, params)
    sweeps = list(prepare(scan, needs_for(chosen, given, freezing_level_km)).values())
    prepared, used = sweeps[0], plan(chosen, given, None, sweeps)[0]
    scan.note(*notes_on(chosen, used.params, prepared.sweep.band, prepared.sweep.roles), *prepared.notes)
    observations, clean = observe(prepared, used.model), prepared.clean
    fields = {key: np.full((count, *clean.echo.shape), np.nan, np.float32) for key in _UNITS}
    width = min(rays_in_a_batch(settings), len(clean.echo))

    def work(chunk: Chunk) -> None:
        index, kept = chunk.rays, min(chunk.gates, clean.echo.shape[1])
        draws = joint_draws(used, settings, observations.rays(chunk, width), int(index[0]), count)
        for values, drawn in zip(fields.values(), draws, strict=True):
            values[:, index, :kept] = np.where(clean.echo[index, :kept], drawn[:, :kept, : index.size].mT, np.nan)

    with explaining(used.model):
        for_each(work, list(chunks(echo_ends(clean.echo), width)), None)
    fields["PHIDP"] += np.random.default_rng(seed).normal(0, offset_uncertainty(clean), (count, 1, 1))
    variables = {key: (("draw", *dims), x.reshape(count, *sizes), {"units": _UNITS[key]}) for key, x in fields.items()}
    return xr.Dataset(variables, prepared.coords)
