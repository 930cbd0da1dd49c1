"""Attenuation, rain rate and area means against simulated volumes and against measured drops.

python -m experiments.rain volumes [SEED...]
python -m experiments.rain drops FOLDER       with the ARM and RD-69 disdrometer files
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import bayeskdp
from bayeskdp.physics.scattering import TABLE_PATH, Moments
from bayeskdp.simulation.settings import random_volume_settings
from bayeskdp.simulation.volume import simulate_volume

BOXES_KM = (2, 5, 10)
RAYS, MINUTES, GATES_A_MINUTE, GATE_KM = 96, 40, 4, 0.25  # a minute of drops stands for a km of a ray
WARM_LEVEL_KM = 4.7  # the freezing level at which rain near the ground is taken to have 20 °C
RD69_SAMPLE = 50e-4 * 60  # m² s


def held(true: NDArray, result: xr.Dataset, name: str, where: NDArray) -> float:
    return float(((result[f"{name}_LOWER"].values <= true) & (true <= result[f"{name}_UPPER"].values))[where].mean())


def relative_error(true: NDArray, estimate: NDArray, where: NDArray) -> float:
    """The RMSE over the root mean square of the truth. A missing estimate counts as zero."""
    return float(np.sqrt(np.mean((np.nan_to_num(estimate) - true)[where] ** 2) / np.mean(true[where] ** 2)))


def boxes_held(draws: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """How often the 90% interval of a square's mean holds, over the squares with 1 mm/h or more."""
    gates = np.isin(truth.CLASS.values, (1, 2)) & np.isfinite(draws.RATE.values[0])
    position = (truth.range.values / 1e3 * np.exp(1j * np.radians(truth.azimuth.values))[:, None])[gates]
    row = {}
    for km in BOXES_KM:
        box = np.unique(np.floor(position.real / km) + 1j * np.floor(position.imag / km), return_inverse=True)[1]
        wet = np.bincount(box, truth.RATE.values[gates]) >= np.maximum(np.bincount(box), 4)
        for name in ("KDP", "RATE"):
            true = np.bincount(box, truth[name].values[gates])
            lower, upper = np.quantile([np.bincount(box, x[gates]) for x in draws[name].values], [0.05, 0.95], axis=0)
            row[f"{name} {km} km"] = float(((lower <= true) & (true <= upper))[wet].mean())
    return row


def score_volume(measured: xr.DataTree, truth: xr.Dataset, params: bayeskdp.RadarParams) -> dict[str, float]:
    tree = bayeskdp.estimate(measured, params, rain_rate=True)
    sweeps = [tree[f"sweep_{n}"].to_dataset() for n in range(truth.sizes["sweep"])]
    result, kind = xr.concat([x.drop_vars(["time", "elevation"]) for x in sweeps], "sweep", "all"), truth.CLASS.values
    linear = bayeskdp.estimate(measured, params, attenuation="linear")
    linear_pia = np.array([linear[f"sweep_{n}"]["PIA"] for n in range(len(sweeps))])
    low, rate, pia = sweeps[0], truth.RATE.values[0], truth.PIA.values
    rain = np.isin(kind[0], (1, 2)) & np.isin(low.HYDROMETEOR.values, (1, 2)) & np.isfinite(low.RATE_EST.values)
    return {
        "class right": float((result.HYDROMETEOR.values == kind)[kind > 0].mean()),
        "PIA error": relative_error(pia, result.PIA.values, kind > 0),
        "linear's": relative_error(pia, linear_pia, kind > 0),
        "PIA held": held(pia, result, "PIA", kind > 0),
        "Zdr held": held(
            result.ZDR.values + truth.PIDA.values, result, "ZDR_CORR", (kind > 0) & (truth.PIDA.values > 0.01)
        ),
        "rate error": relative_error(rate, low.RATE_EST.values, rain),
        "rate held": held(rate, low, "RATE", rain),
    } | boxes_held(bayeskdp.draw_posterior(measured, params, count=96), truth.isel(sweep=0))


def volumes(seeds: list[str]) -> Iterator[tuple[str, dict[str, float]]]:
    for seed in map(int, seeds or range(12, 18)):
        measured, truth = simulate_volume(random_volume_settings(seed))
        yield f"{truth.band} {seed}", score_volume(measured, truth, bayeskdp.fit(measured, route="quick").params)


def arm_drops(folder: Path, band: str) -> NDArray:
    """Z, Zdr, Kdp, Ah, Adp and the rain rate of each rainy minute, as ARM derived them at 20 °C."""
    records = xr.concat(map(xr.load_dataset, sorted(folder.glob("*ldquants*.nc"))), "time", "all")
    names = "reflectivity_factor differential_reflectivity specific_differential_phase specific_attenuation"
    names += " specific_differential_attenuation"
    table = np.array([*(records[f"{name}_{band.lower()}band20c"] for name in names.split()), records.rain_rate])
    return table[:, (table[-1] > 0.1) & np.isfinite(table).all(axis=0)]


def rd69_drops(folder: Path, band: str) -> NDArray:
    """The same from counts of drops, with the simulator's scattering by single drops."""
    counts, diameters = np.loadtxt(folder / "RD69_sample_data"), np.loadtxt(folder / "RD69_celllimits").mean(axis=0)
    with np.load(TABLE_PATH) as stored:
        known, single = stored["diameters_mm"], stored["rain"][0, list(stored["bands"]).index(band), 1, 2]
    # Dividing by the fourth power leaves something smooth to interpolate.
    single = np.array([np.interp(diameters, known, x / known**4) * diameters**4 for x in single.T])
    concentration = counts / (RD69_SAMPLE * (9.65 - 10.3 * np.exp(-0.6 * diameters)))
    rain = Moments(*single @ concentration.T, 3.6e-3 * np.pi / 6 * counts @ diameters**3 / RD69_SAMPLE)
    table = [10 * np.log10(rain.zh), 10 * np.log10(rain.zh / rain.zv), rain.kdp, rain.ah, rain.ah - rain.av]
    return np.array([*table, rain.rain_rate])[:, rain.rain_rate > 0.1]


def score_drops(table: NDArray, band: str) -> dict[str, float]:
    """Lay the minutes along rays, attenuate them, add noise and biases, and estimate as for any scan."""
    rng = np.random.default_rng(0)
    minutes = np.linspace(0, table.shape[1], RAYS, endpoint=False).astype(int)[:, None] + np.arange(MINUTES)
    dbz, zdr, kdp, ah, adp, rate = np.repeat(table[:, minutes % table.shape[1]], GATES_A_MINUTE, axis=-1)
    phidp, pia, pida = (2 * GATE_KM * (np.cumsum(x, axis=1) - x / 2) for x in (kdp, ah, adp))
    seen = dbz - pia > 0
    moments = {
        "reflectivity": dbz - pia + rng.normal(-2, 1, dbz.shape),
        "zdr": zdr - pida + rng.normal(0.3, 0.25, dbz.shape),
        "rhohv": rng.normal(0.99, 0.003, dbz.shape),
    }
    sweep = bayeskdp.sweep_from_arrays(
        np.where(seen, (30 + phidp + rng.normal(0, 2, dbz.shape)) % 360, np.nan),
        1e3 * GATE_KM * (np.arange(dbz.shape[1]) + 0.5),
        **{name: np.where(seen, x, np.nan) for name, x in moments.items()},
    )
    result = bayeskdp.estimate(sweep, band=band, freezing_level_km=WARM_LEVEL_KM, rain_rate=True)
    wet = seen & (rate > 1)
    return {
        "Ah over true": float(np.nansum(result.AH.values[seen]) / ah[seen].sum()),
        "PIA held": held(pia, result, "PIA", seen),
        "R over true": float(np.nansum(result.RATE_EST.values[wet]) / rate[wet].sum()),
        "rate error": relative_error(rate, result.RATE_EST.values, wet),
        "rate held": held(rate, result, "RATE", wet),
    }


def drops(folder: Path) -> Iterator[tuple[str, dict[str, float]]]:
    for name, read in (("ARM", arm_drops), ("RD-69", rd69_drops)):
        for band in "SCX":
            yield f"{name} {band}", score_drops(read(folder, band), band)


def main() -> None:
    warnings.simplefilter("ignore")
    study, *rest = sys.argv[1:] or ["volumes"]
    for number, (name, row) in enumerate(drops(Path(rest[0])) if study == "drops" else volumes(rest)):
        if not number:
            print("| |", " | ".join(row), "|")
        print("|", name, "|", " | ".join(f"{value:.2f}" for value in row.values()), "|", flush=True)


if __name__ == "__main__":
    main()
