"""Quality-controlled rays, for work in plain JAX or NumPyro."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from bayeskdp.core.chunks import Chunk
from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import check_freezing_level, check_whole
from bayeskdp.io.scan import open_scan
from bayeskdp.models.choice import ModelLike, find_model
from bayeskdp.models.observing import model_for, needs_of, observe
from bayeskdp.models.radar_model import RadarModel
from bayeskdp.preparation import prepare
from statespace import Rays

_MOST_STRETCHES = 1_000_000


def clean_rays(
    data: Any,
    *,
    model: ModelLike = "guided",
    sweep: int | None = None,
    band: str | None = None,
    freezing_level_km: float | None = None,
    overrides: Overrides | None = None,
) -> tuple[Rays, xr.Coordinates]:
    """Every ray of one sweep, whole and in order, as `estimate` gives them to an engine.

    Parameters
    ----------
    data : xarray.DataTree, xarray.Dataset, Py-ART Radar or path
    model : {"guided", "phase", "paper"} or RadarModel
        The rays carry this model's covariates.
    sweep : int, optional
        By default the first with a phase.
    band, freezing_level_km, overrides
        As for `estimate`.

    Returns
    -------
    rays : statespace.Rays
        The phase is (gates, rays), in degrees, unfolded, without the offset, and NaN where it is not used.
    coords : xarray.Coordinates
        The sweep's own, along its rays and range. ``xr.DataArray(x, coords, ("range", "azimuth"))`` labels a result.

    Raises
    ------
    InputError
        If the scan has no phase, or the model needs a reflectivity that it lacks.
    """
    chosen = find_model(model)
    check_freezing_level(freezing_level_km)
    scan = open_scan(data, sweep=sweep, band=band, overrides=overrides)
    scan.wanted = scan.wanted[:1]
    [prepared] = prepare(scan, needs_of(chosen, freezing_level_km)).values()
    _refuse_stand_in(chosen, model_for(chosen, prepared.sweep.reflectivity is not None))
    scan.note(*prepared.notes)
    count, gates = prepared.clean.phase.shape
    rays = jax.device_get(observe(prepared, chosen).rays(Chunk(np.arange(count), gates), count))
    return rays, prepared.coords


def select_rays(
    data: Any,
    *,
    model: ModelLike = "guided",
    count: int = 64,
    sweep: int | None = None,
    band: str | None = None,
    freezing_level_km: float | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
) -> Rays:
    """Quality-controlled stretches of ray, chosen as `fit` chooses them, for `statespace` and `inference`.

    Parameters
    ----------
    data : xarray.DataTree, xarray.Dataset, Py-ART Radar, path, or an iterable of them
    model : {"guided", "phase", "paper"} or RadarModel
        The rays carry this model's covariates.
    count : int
        The most stretches to return.
    sweep, band, freezing_level_km, seed, overrides
        As for `fit`.

    Returns
    -------
    statespace.Rays
        The phase is (gates, stretches), in degrees from about zero, with the most informative stretch first.

    Raises
    ------
    InputError
        If no ray has enough echo, or the model needs a reflectivity that the scan lacks.
    """
    from bayeskdp.fitting.routes import gather_from  # NumPyro is slow to import, and `clean_rays` does not need it

    chosen = find_model(model)
    check_whole("count", count, 1, _MOST_STRETCHES)
    evidence, _ = gather_from(
        data, chosen, count, sweep, band, freezing_level_km=freezing_level_km, seed=seed, overrides=overrides
    )
    _refuse_stand_in(chosen, evidence.model)
    if evidence.selection is None:
        raise InputError("no ray has enough echo to select")
    return evidence.selection.rays


def _refuse_stand_in(asked: RadarModel, possible: RadarModel) -> None:
    if possible is not asked:
        raise InputError(f'the {asked.name} model needs a reflectivity; use model="{possible.name}"')
