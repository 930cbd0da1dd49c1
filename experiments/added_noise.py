"""The error of Kdp in real rain, where there is no truth, measured by adding noise.

    python -m experiments.added_noise [RADAR...] [--model guided|phase]

Each method is given the sweep with white noise E added to its phase Ψ. For any share s, the slope of Ψ - s E then has
the true slope as its mean, and with s the ratio of the two noises' variances its error is independent of Ψ + E. So the
mean square difference between a method's slope and that reference, less the reference's own variance, is the method's
mean square error. Slopes are over 2 km and include the backscatter phase. Noise that gates share counts as signal,
which favours no method and draws the ratio toward 1, so the ratio is an upper limit.
"""

import argparse
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from radarx.retrieve import estimate_kdp
from scipy.ndimage import binary_erosion, uniform_filter, uniform_filter1d
from scipy.special import ndtri

import bayeskdp
from experiments.data import DATA, first_sweep

SWEEPS = {  # files, band, and the range in km from which gates count
    "JMA": ("Z__C*", "C", 0),
    "BoXPol": ("2014-08-10*", "X", 0),
    "Corozal": ("cor-*", "C", 0),
    "ARMOR": ("armor*", "C", 0),
    "KCRP": ("KCRP*", "S", 0),
    "KFWS": ("KFWS*", "S", 100),
    "KLBB": ("KLBB*", "S", 100),
}
ADDED = 4.0  # degrees: the noise of a radar with few pulses
WINDOW_KM = 2.0
RAIN_DBZ, RAIN_RHOHV = 33.0, 0.95
DRAWS = 48
PEER_METHODS, PEER_WINDOWS_KM, PEER_STRETCH = ("hubbert", "monotone", "vulpiani"), (1, 2, 3, 4, 6), (1.5, 3)


class Window:
    """Least-squares slopes over `WINDOW_KM`, as Kdp. A window with a hole gives NaN."""

    def __init__(self, gate_km: float) -> None:
        self.gate_km, self.half = gate_km, int(WINDOW_KM / gate_km) // 2
        distance = gate_km * np.arange(-self.half, self.half + 1)
        self.weights = distance / (2 * distance @ distance)

    def slope(self, phase: np.ndarray) -> np.ndarray:
        padded = np.pad(phase, [(0, 0)] * (phase.ndim - 1) + [(self.half,) * 2], constant_values=np.nan)
        return sliding_window_view(padded, self.weights.size, axis=-1) @ self.weights

    def slope_of(self, kdp: np.ndarray, delta: np.ndarray | float, where: np.ndarray) -> np.ndarray:
        """The same at some gates, for the phase that a Kdp and a δ make."""
        kdp, at = np.nan_to_num(kdp), np.flatnonzero(where)[:, None] + np.arange(-self.half, self.half + 1)
        return (self.gate_km * (2 * np.cumsum(kdp, axis=-1) - kdp) + np.nan_to_num(delta)).take(at) @ self.weights


def white_variance(phase: np.ndarray, where: np.ndarray, gates: int) -> np.ndarray:
    """Of the phase around each gate, from third differences, which pass next to no weather."""
    third = np.pad(np.diff(phase, 3, axis=1), ((0, 0), (1, 2)), constant_values=np.nan)
    known = where & np.isfinite(third)
    total, count = (uniform_filter(x, (5, 3 * gates)) for x in (np.where(known, third**2 / 20, 0), 1.0 * known))
    return np.maximum(total, 0) / np.maximum(count, 1e-9)


class Trial(NamedTuple):
    """A real sweep with noise added, and the slope of its phase at the gates that are scored."""

    sweep: xr.Dataset
    band: str
    window: Window
    scored: np.ndarray
    reference: np.ndarray
    floor: np.ndarray  # the variance of the reference

    def slope_of(self, kdp: np.ndarray, delta: np.ndarray | float = 0.0) -> np.ndarray:
        return self.window.slope_of(kdp, delta, self.scored)

    def error(self, slope: np.ndarray) -> float:
        return float(np.sqrt(max(np.mean((slope - self.reference) ** 2 - self.floor), 0)))

    def error_of(self, result: xr.Dataset) -> float:
        return self.error(self.slope_of(result.KDP_EST.values, result.DELTA_EST.values))


def noisier(radar: str) -> Trial:
    pattern, band, nearest_km = SWEEPS[radar]
    prepared = first_sweep(bayeskdp.open_radar(sorted((DATA / "real").glob(pattern)), sweep=0), band=band)
    sweep, window = prepared.sweep, Window(prepared.sweep.gate_km)
    phase = (sweep.phase.astype(float) - prepared.clean.offset + 90) % 360 - 90
    added = np.random.default_rng(1).normal(0, ADDED, phase.shape)
    in_rain = np.where((sweep.rhohv > RAIN_RHOHV) & (sweep.reflectivity > 15), phase, np.nan)
    own, size = window.slope(in_rain), window.weights.size
    scored = binary_erosion(np.isfinite(own), np.ones((1, 5))) & (sweep.range_km > nearest_km)
    scored &= uniform_filter1d(np.nan_to_num(sweep.reflectivity), size, axis=1) > RAIN_DBZ
    share = white_variance(in_rain, scored, size) / ADDED**2
    scored &= share < 1
    reference = own - share * window.slope(added)
    floor = (share + share**2) * ADDED**2 * (window.weights @ window.weights)
    noisy = bayeskdp.sweep_from_arrays(
        phase + added, 1e3 * sweep.range_km, reflectivity=sweep.reflectivity, zdr=sweep.zdr, rhohv=sweep.rhohv
    )
    return Trial(noisy.assign_coords(azimuth=sweep.azimuth), band, window, scored, reference[scored], floor[scored])


def measure(radar: str, model: str) -> dict[str, float]:
    trial = noisier(radar)
    noisy, band = trial.sweep, trial.band
    masked = noisy.assign(PHIDP=noisy.PHIDP.where((noisy.RHOHV > 0.85) & (noisy.DBZH > 5)))
    peer = min(
        trial.error(trial.slope_of(estimate_kdp(masked, method=method, band=band, kdp_window=(km, km * x)).KDP.values))
        for method, km, x in itertools.product(PEER_METHODS, PEER_WINDOWS_KM, PEER_STRETCH)
    )
    params = bayeskdp.fit(noisy, model=model, band=band, route="quick").params
    result = bayeskdp.estimate(noisy, params, band=band)
    draws = bayeskdp.draw_posterior(noisy, params, band=band, count=DRAWS)
    ours = trial.slope_of(result.KDP_EST.values, result.DELTA_EST.values)
    claimed = np.var([trial.slope_of(*x) for x in zip(draws.KDP.values, draws.DELTA.values, strict=True)], 0, ddof=1)
    held = np.abs(ours - trial.reference) < ndtri(0.95) * np.sqrt(claimed + trial.floor)
    return {"gates": trial.scored.sum(), "peer": peer, "ours": trial.error(ours), "held": held.mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("radars", nargs="*", metavar="RADAR", help=", ".join(SWEEPS))
    parser.add_argument("--model", default="guided")
    options = parser.parse_args()
    bayeskdp.use_compilation_cache()
    warnings.simplefilter("ignore")
    print("| radar | gates | radarx, °/km | ours, °/km | ratio | interval holds |\n|---|--:|--:|--:|--:|--:|")
    ratios = []
    for radar in options.radars or SWEEPS:
        row = measure(radar, options.model)
        ratios.append(row["ours"] / row["peer"])
        errors = " | ".join(f"{value:.2f}" for value in (row["peer"], row["ours"], ratios[-1]))
        print(f"| {radar} | {row['gates']:,} | {errors} | {row['held']:.0%} |", flush=True)
    print(f"| geometric mean | | | | {np.exp(np.mean(np.log(ratios))):.2f} | |")


if __name__ == "__main__":
    main()
