"""The biases scan by scan, and where they jump or drift."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayeskdp.calibration.summary import ScanSummary
from bayeskdp.calibration.unknowns import BIAS_SPREAD, Array
from bayeskdp.quality.blocks import MAD_TO_SD

# The numbers are chosen.
LEAST_CHANGE_DB = (1.0, 0.2)  # of Z and of Zdr, for a change to be worth acting on
_CHANGE_PRIOR = 3.0  # the size of a jump or a drift, in those least changes
_SURE = 3.0  # standard errors that a change must pass
_WEATHER_HOURS = 12.0  # after which the drops are those of another day
_FEWEST_FOR_SCATTER = 6  # scans
_FEWEST_FOR_DRIFT = 4
_DRIFT_ODDS = 0.25


class Series(NamedTuple):
    """In dB for each scan, and NaN where the scan does not tell the bias."""

    bias: Array
    own_error: Array  # standard error of what differs from scan to scan
    shared_error: Array  # of the weather, which neighbouring scans share


class Changes(NamedTuple):
    """In dB for each scan."""

    level: Array  # the broken line through the series
    jump: Array  # from the scan before, or 0
    drift: Array  # over a whole stretch, at each of its scans, or 0


class _Fit(NamedTuple):
    """Of a level or a line to a stretch of the series, or to several stretches."""

    evidence: Array  # the logarithm of its marginal likelihood
    mean: Array
    weight: Array  # the mean's precision
    middle: Array  # of the times
    slope: Array  # 0 for a level
    slope_weight: Array


def bias_series(scans: Sequence[ScanSummary], weather: Array) -> tuple[Series, Series]:
    """Of Z and of Zdr, each scan on its own but for the ``weather``, whose draws are (WEATHER, draws)."""
    matrix, values = (np.array(part)[:, :2] for part in zip(*(scan.equations for scan in scans), strict=True))
    centre, known = np.array([scan.centre for scan in scans]), np.array([scan.known for scan in scans])
    of_biases, of_weather = matrix[..., :2], matrix[..., 2:]
    covariance = np.linalg.inv(of_biases.mT @ of_biases + np.diag(BIAS_SPREAD**-2))
    gain = covariance @ of_biases.mT
    misfit = values[..., None] - of_biases @ centre[..., None] - of_weather @ weather.mean(axis=1)[:, None]
    bias, effect = centre + (gain @ misfit)[..., 0], gain @ of_weather
    own, shared = (
        np.sqrt(np.diagonal(x, axis1=1, axis2=2)) for x in (covariance, effect @ np.cov(weather) @ effect.mT)
    )
    of_z, of_zdr = (Series(*np.where(known, [bias, own, shared], np.nan)[..., number]) for number in range(2))
    return of_z, of_zdr


def find_changes(series: Series, hours: Array, least_db: float) -> Changes:
    """The likeliest split into stretches, each level or sloping, by dynamic programming over where they begin."""
    changes = Changes(np.full(hours.size, np.nan), np.zeros(hours.size), np.zeros(hours.size))
    if not (told := np.flatnonzero(np.isfinite(series.bias))).size:
        return changes
    usual, hours, error, shared = np.median(series.bias[told]), hours[told], *(x[told] for x in series[1:])
    bias = series.bias[told] - usual
    if told.size >= _FEWEST_FOR_SCATTER:  # a restless series has larger errors than its scans know of
        steps = np.abs(np.diff(bias)) / np.hypot(error[1:], error[:-1])
        error = error * max(MAD_TO_SD * np.median(steps), 1)
    time, weight = (hours - hours[0]) / max(hours[-1] - hours[0], 1e-6), error**-2
    terms = [np.ones_like(bias), *(weight * x for x in (1, bias, bias**2, time, time**2, time * bias))]
    sums = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))

    best, starts = np.zeros(told.size + 1), np.zeros(told.size + 1, int)
    for end in range(1, told.size + 1):
        scores = best[:end] + _fit(sums[:, end, None] - sums[:, :end], least_db).evidence - np.log(max(told.size, 10))
        best[end], starts[end] = scores.max(), scores.argmax()
    edges = [told.size]
    while edges[0]:
        edges.insert(0, starts[edges[0]])

    def sure(change: float, variance: float, first: int, last: int) -> float:
        """The change, if neither noise nor the weather's own change between the two scans can explain it."""
        weather = (shared[first] ** 2 + shared[last] ** 2) * -np.expm1(-(hours[last] - hours[first]) / _WEATHER_HOURS)
        return change if abs(change) > max(least_db, _SURE * np.sqrt(variance + weather)) else 0.0

    before = 0.0
    for start, end in pairwise(edges):
        fit = _fit(sums[:, end] - sums[:, start], least_db)
        line, span = usual + fit.mean + fit.slope * (time[start:end] - fit.middle), time[end - 1] - time[start]
        changes.level[told[start:end]] = line
        changes.drift[told[start:end]] = sure(float(fit.slope * span), span**2 / fit.slope_weight, start, end - 1)
        if start:
            jump = line[0] - changes.level[told[start - 1]]
            changes.jump[told[start]] = sure(jump, before + 1 / float(fit.weight), start - 1, start)
        before = 1 / float(fit.weight)
    return changes


def _fit(sums: Array, least_db: float) -> _Fit:
    count, weight, total, squares, time, time_squares, product = sums
    mean, middle, prior = total / weight, time / weight, (_CHANGE_PRIOR * least_db) ** -2
    level = -0.5 * (squares - mean * total + np.log1p(weight / prior))
    slope_weight, lean = np.maximum(time_squares - middle * time, 0) + prior, product - middle * total
    gain = 0.5 * (lean**2 / slope_weight - np.log(slope_weight / prior)) + np.log(_DRIFT_ODDS)
    sloping = (gain > 0) & (count >= _FEWEST_FOR_DRIFT)
    return _Fit(level + sloping * gain, mean, weight, middle, sloping * lean / slope_weight, slope_weight)
