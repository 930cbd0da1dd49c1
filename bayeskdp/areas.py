"""`area_mean`: the rain over polygons, with an interval that allows for the errors that their gates share."""

import json
from typing import Any

import numpy as np
import xarray as xr

from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import Settings, check_whole
from bayeskdp.draws import MOST_DRAWS, open_sampler
from bayeskdp.io.polygons import read_polygons
from bayeskdp.io.scan import naming, open_scan
from bayeskdp.io.site import radar_site
from bayeskdp.models.choice import ModelLike, ParamsLike
from bayeskdp.products.footprints import footprint
from bayeskdp.solve.drawing import UNITS

_AVERAGED = {"RATE": "rain rate", "KDP": "specific differential phase"}
_FEWEST_DRAWS = 20  # with fewer, no draw lies outside a 90% interval
_MOSTLY_SEEN = 0.5  # share of an area, below which the user is told


def area_mean(
    data: Any,
    areas: Any,
    params: ParamsLike | None = None,
    *,
    level: float = 0.9,
    count: int = 200,
    model: ModelLike | None = None,
    sweep: int | None = None,
    band: str | None = None,
    freezing_level_km: float | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
) -> xr.Dataset:
    """Average the rain rate and Kdp of one sweep over polygons, with their uncertainty.

    Parameters
    ----------
    data, params, level, model, band, freezing_level_km, seed, overrides
        As for `estimate`. The scan must give the radar's longitude and latitude.
    areas : Shapely polygon, GeoJSON or path, or a list or dict of these
        In longitude and latitude, unless it names a ``crs``. Anything with ``__geo_interface__`` will do, such as
        a GeoDataFrame. Each feature is one area, named by its key in the dict, its property ``name``, its ``id`` or
        its number.
    count : int
        The number of joint draws behind the interval. More draws take more time, but no more memory.
    sweep : int, optional
        By default the first with a phase.

    Returns
    -------
    xarray.Dataset
        Along ``area``: ``RATE_EST``, ``RATE_LOWER`` and ``RATE_UPPER`` in mm/h, the same for ``KDP`` in degrees/km,
        ``AREA`` in km², and ``SEEN``. That is the share of the area where the beam is in rain or in dry air below the
        melting layer. The means are over that share, and NaN where it is zero.

    Raises
    ------
    InputError
        If the areas are not valid polygons in degrees, or the scan has no site or is not a PPI.
    """
    settings = Settings(level=level, freezing_level_km=freezing_level_km, seed=seed)
    check_whole("count", count, _FEWEST_DRAWS, MOST_DRAWS)
    polygons, scan = read_polygons(areas), open_scan(data, sweep=sweep, band=band, overrides=overrides)
    with naming(scan.reader.source):
        if (site := radar_site(scan.sweeps[scan.wanted[0]], scan.reader.root)) is None:
            raise InputError(
                "the scan does not say where the radar is: pass the whole volume, or set longitude and latitude"
            )
    sampler = open_sampler(scan, params, model, settings)
    prepared = sampler.prepared
    with naming(prepared.label):
        prints = [footprint(polygon, site[::-1], prepared.sweep) for polygon in polygons.values()]

    raining = np.isfinite(sampler.derived.rate.mean)
    seen = raining | sampler.derived.dry
    seen_km2 = np.array([x.km2[seen.take(x.gates)].sum() for x in prints])
    wet = [(x.gates[raining.take(x.gates)], x.km2[raining.take(x.gates)]) for x in prints]

    def means(drawn: dict[str, Any]) -> Any:
        sums = np.array([[drawn[name].take(gates) @ km2 for gates, km2 in wet] for name in _AVERAGED])
        return sums / np.where(seen_km2 > 0, seen_km2, np.nan)

    wanted = np.zeros(len(raining), bool)
    wanted[np.concatenate([gates for gates, _ in wet]) // raining.shape[1]] = True
    drawn = np.array([means(each) for each in sampler.draws(count, tuple(_AVERAGED), wanted)])
    lower, upper = np.quantile(drawn, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")

    whole = np.array([x.whole_km2 for x in prints])
    result = xr.Dataset(coords={"area": list(polygons)})
    for number, (name, text) in enumerate(_AVERAGED.items()):
        attrs = {"units": UNITS[name]}
        result[f"{name}_EST"] = ("area", drawn.mean(axis=0)[number], attrs | {"long_name": f"mean {text}"})
        for edge, values in (("LOWER", lower), ("UPPER", upper)):
            result[f"{name}_{edge}"] = ("area", values[number], attrs | {"level": float(level)})
    result["SEEN"] = ("area", np.minimum(seen_km2 / whole, 1), {"long_name": "share of the area that was seen"})
    result["AREA"] = ("area", whole, {"units": "km2"})
    if hidden := [str(name) for name, share in zip(polygons, seen_km2 / whole, strict=True) if share < _MOSTLY_SEEN]:
        scan.note(
            f"the radar sees less than half of {len(hidden)} of the areas ({', '.join(hidden[:5])}): the rest is out "
            "of range, not measured, under a beam in snow, or has no estimate; check SEEN, and that longitude "
            "comes first"
        )
    return result.assign_attrs(bayeskdp_notes=json.dumps(scan.notes))
