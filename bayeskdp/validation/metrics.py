"""Measures of an estimate: the paper's two, which need no truth, and the error against a simulated truth."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bayeskdp.core.errors import InputError

__all__ = ["count_negative", "fluctuation_index"]

HEAVY_KDP = 1.0  # degrees/km; chosen as the start of heavy rain, where intervals are hardest to get right


def fluctuation_index(phidp: ArrayLike) -> float:
    """The mean absolute change of phase from gate to gate: FIX of Li et al. (2017).

    A flat line scores best, so read it beside an error. It grows with the gate length.

    Parameters
    ----------
    phidp : array_like or xarray.DataArray, shape (..., gates)
        Unfolded phase in degrees. Range is the dimension ``range`` where there is one, else the last axis.

    Returns
    -------
    float
        Degrees, over all pairs of neighbouring gates that both have a value. NaN where there is no such pair.
    """
    if isinstance(phidp, xr.DataArray) and "range" in phidp.dims:
        phidp = phidp.transpose(..., "range")
    steps = np.abs(np.diff(_nan_where_missing(phidp)))
    return _mean(steps[np.isfinite(steps)])


def count_negative(kdp: ArrayLike) -> int:
    """Count the gates with Kdp below zero, which rain does not produce.

    Parameters
    ----------
    kdp : array_like or xarray.DataArray, any shape
        Degrees/km. Masked and non-finite gates are not counted.

    Returns
    -------
    int
    """
    return int(np.count_nonzero(_nan_where_missing(kdp) < 0))


def score_against_truth(result: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """Errors and interval coverage of one sweep on the truth's ``scored`` gates.

    The keys are ``kdp_rmse``, ``phidp_rmse``, ``pia_rmse``, the same with ``_coverage``, ``heavy_coverage`` (of Kdp,
    where its estimate is at least 1 degree/km) and ``estimated`` (the share of gates with a Kdp). A gate without an
    estimate counts as 0 and as outside its band, so that leaving gates out gains nothing. A figure is NaN where the
    result lacks its field.
    """
    result, truth = _by_azimuth(result), _by_azimuth(truth)
    scored = truth["scored"].values.astype(bool)
    if result["KDP_EST"].shape != scored.shape:
        raise InputError(f"the result has {result['KDP_EST'].shape} rays and gates, but the truth has {scored.shape}")

    scores = {}
    kdp = result["KDP_EST"].values[scored]
    for quantity, field in (("KDP", "KDP_EST"), ("PHIDP", "PHIDP_EST"), ("PIA", "PIA")):
        true = truth[quantity].values[scored].astype(np.float64)
        squared_error = inside = np.full(true.shape, np.nan)
        if field in result:
            squared_error = (np.nan_to_num(result[field].values[scored]) - true) ** 2
        if f"{quantity}_LOWER" in result:
            lower, upper = (result[f"{quantity}_{edge}"].values[scored] for edge in ("LOWER", "UPPER"))
            inside = (lower <= true) & (true <= upper)
        scores[f"{quantity.lower()}_rmse"] = _mean(squared_error) ** 0.5
        scores[f"{quantity.lower()}_coverage"] = _mean(inside)
        if quantity == "KDP":
            scores["heavy_coverage"] = _mean(inside[kdp >= HEAVY_KDP])
    return scores | {"estimated": _mean(np.isfinite(kdp))}


def _by_azimuth(sweep: xr.Dataset) -> xr.Dataset:
    return sweep.sortby("azimuth").transpose(..., "range")


def _nan_where_missing(values: ArrayLike) -> NDArray[np.float64]:
    filled = np.atleast_1d(np.ma.asarray(values, dtype=np.float64).filled(np.nan))
    return np.where(np.isfinite(filled), filled, np.nan)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else float("nan")
