"""Other packages' Kdp, each over a grid of its settings, from phase that is already clean and unfolded."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep

os.environ.setdefault("PYART_QUIET", "1")

WINDOWS_KM = (0.75, 1.0, 1.5, 2.0, 3.0, 4.5, 6.0)


def pyart_radar(phase: Field, sweep: Sweep) -> Any:
    import pyart

    radar = pyart.testing.make_empty_ppi_radar(phase.shape[1], len(phase), 1)
    radar.range["data"] = sweep.range_km * 1000
    radar.add_field("differential_phase", {"data": np.ma.masked_invalid(phase.astype(float))})
    return radar


def _radarx(phase: Field, sweep: Sweep) -> Iterator[tuple[str, NDArray]]:
    from radarx.retrieve import estimate_kdp

    moments = {"PHIDP": phase, "DBZH": sweep.reflectivity, "RHOHV": np.ones_like(phase)}
    coordinates = {"azimuth": sweep.azimuth, "range": sweep.range_km * 1000}
    dataset = xr.Dataset({name: (("azimuth", "range"), np.array(x)) for name, x in moments.items()}, coordinates)
    for method in ("hubbert", "vulpiani", "monotone"):
        for smoothing in (None, 1.0, 2.0, 3.0):
            for windows in ((0.5, 1.5), (1.0, 2.0), (1.0, 3.0), (2.0, 6.0)):
                options = {"filter_window": smoothing} if smoothing else {}
                result = estimate_kdp(dataset, method=method, kdp_window=windows, min_valid_fraction=0.2, **options)
                yield "radarx", result["KDP"].values


def _windowed(phase: Field, sweep: Sweep) -> Iterator[tuple[str, NDArray]]:
    import pyart
    import wradlib
    from csu_radartools import csu_kdp

    radar, gate_km = pyart_radar(phase, sweep), sweep.gate_km
    # These filters spread a gap over their whole window, so gaps are bridged for them.
    bridged = np.array([_bridged(ray) for ray in phase])
    ranges, dbz = np.broadcast_to(sweep.range_km, phase.shape).copy(), np.nan_to_num(sweep.reflectivity).astype(float)
    for half in sorted({max(round(window / gate_km / 2), 1) for window in WINDOWS_KM}):
        yield "wradlib", wradlib.dp.kdp_from_phidp(bridged, winlen=2 * half + 1, dr=gate_km)
        kdp, _ = pyart.retrieve.kdp_vulpiani(radar, band=sweep.band, windsize=2 * half, n_iter=3, interp=True)
        yield "Py-ART", np.ma.filled(kdp["data"], np.nan)
        if half > 1:
            window = (2 * half + 0.001) * gate_km
            kdp = csu_kdp.calc_kdp_bringi(bridged, dbz, ranges, gs=1000 * gate_km, window=window, thsd=30)[0]
            yield "CSU", np.where(kdp < -100, np.nan, kdp)


def _bridged(ray: Field) -> NDArray:
    known = np.flatnonzero(np.isfinite(ray))
    return np.interp(np.arange(ray.size), known, ray[known]) if known.size else np.zeros(ray.size)


def best_errors(phase: Field, sweep: Sweep, true_kdp: NDArray, scored: NDArray) -> dict[str, float]:
    """Each package's lowest Kdp RMSE, with the settings picked on the answer, which no user could do."""
    best: dict[str, float] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for source in (_radarx, _windowed):
            for peer, kdp in source(phase, sweep):
                error = float(np.sqrt(np.mean((np.nan_to_num(kdp) - true_kdp)[scored] ** 2)))
                best[peer] = min(error, best.get(peer, np.inf))
    return best
