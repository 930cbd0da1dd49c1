"""The accuracy of `calibrate`.

    python -m experiments.calibration simulated [--first SEED] [--count N]   random radars, and steps in series
    python -m experiments.calibration volumes                                the known-truth volumes
    python -m experiments.calibration real                                   real radars beside radarx, and Terrey Hills
    python -m experiments.calibration drops                                  the relations on disdrometers

Whoever changes the method after seeing the simulated radars should move on to new seeds.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from bayeskdp import estimate, open_radar
from bayeskdp.calibration import figures
from bayeskdp.calibration.run import calibrate
from bayeskdp.io.cache import use_compilation_cache
from bayeskdp.io.extract import field_names
from bayeskdp.io.scan import open_scan
from bayeskdp.physics.beam import beam_position
from bayeskdp.physics.drops import rain_table, size_index
from bayeskdp.rain.fit import PRIOR_MEAN
from bayeskdp.simulation.settings import random_volume_settings
from bayeskdp.simulation.volume import simulate_volume
from experiments.data import DATA

BIASES = ("z_bias", "zdr_bias")
REAL = {"ARMOR": "armor_*", "BoXPol": "2014-08-10*", "JMA": "Z__C_RJTD_*", "KCRP": "KCRP*"}
SERIES_PICTURE = Path(__file__).parents[1] / "docs" / "img" / "calibration-terrey.png"
SERIES, SCANS = 6, 8


def interval(found: xr.DataTree, name: str) -> list[float]:
    return [float(found[name + end]) for end in ("", "_lower", "_upper")]


def score(found: xr.DataTree, truth: xr.Dataset) -> dict[str, float]:
    row = {}
    for name in BIASES:
        middle, lower, upper = interval(found, name)
        true = truth.attrs[name]
        row |= {name: middle - true, f"{name} held": lower <= true <= upper, f"{name} reach": (upper - lower) / 2}
    if found.sizes["elevation"]:
        lowest = found.to_dataset().isel(elevation=0)
        true = np.interp(lowest.azimuth, truth.azimuth, truth.BLOCKAGE[0], period=360)
        blocked = true > 0.99 * true.max()
        row["clear called blocked"] = float((lowest.blockage_lower[true == 0] > 0).mean())
        if blocked.any():
            row["blockage"] = float(lowest.blockage[blocked].median()) - true.max()
            row["blockage held"] = ((lowest.blockage_lower <= true) & (true <= lowest.blockage_upper))[blocked].mean()
    if "SYSTEM_PHASE" in truth:
        error = (found["system_phase"] - truth.SYSTEM_PHASE[0].interp(azimuth=found["sector"]) + 90) % 180 - 90
        reach = found["system_phase_upper"] - found["system_phase"]
        row |= {
            "system phase": np.sqrt((error**2).mean()),
            "system phase held": (abs(error) <= reach).sum() / error.count(),
        }
    return {key: float(value) for key, value in row.items()}


def show(rows: list[dict[str, float]]) -> None:
    for key in dict.fromkeys(key for row in rows for key in row):
        values = np.array([row[key] for row in rows if np.isfinite(row.get(key, np.nan))])
        spread = f"RMS {np.sqrt(np.mean(values**2)):.3f}, largest {np.abs(values).max():.2f}"
        print(f"{key:22} {values.size} of {len(rows)}: mean {values.mean():+.3f}, {spread}")


def simulated(first: int, count: int) -> None:
    rows = []
    for seed in range(first, first + count):
        scan, truth = simulate_volume(replace(random_volume_settings(seed), rays=120))
        rows.append(score(calibrate(scan), truth))
        print(seed, *(f"{rows[-1][name]:+.2f}" for name in BIASES), flush=True)
    show(rows)
    for seed in range(first + count, first + count + SERIES):
        radar, step_at = random_volume_settings(seed), 1 + seed % (SCANS - 1)
        scans = (
            replace(
                radar, seed=100 * seed + n, minutes=10.0 * n, z_bias_db=radar.z_bias_db + 2 * (n >= step_at), rays=60
            )
            for n in range(SCANS)
        )
        found = calibrate(simulate_volume(settings).measured for settings in scans)
        print(
            f"{radar.band} band, 2 dB at scan {step_at}:", *(found[f"{name}_jump"].values.round(1) for name in BIASES)
        )


def volumes() -> None:
    rows = []
    for path in sorted((DATA / "volumes").glob("*.truth.nc")):
        rows.append(score(calibrate(path.with_name(path.name.replace(".truth", ""))), xr.load_dataset(path)))
        print(path.name, {key: round(value, 2) for key, value in rows[-1].items()}, flush=True)
    show(rows)


def radarx_offsets(scan: xr.DataTree) -> tuple[float, float]:
    """With its defaults on the lowest sweep, given our window filter's Kdp and attenuation, and rain below 3 km."""
    from radarx.retrieve import z_offset, zdr_offset

    opened = open_scan(scan)
    name = opened.wanted[0]
    band, fields = (
        opened.reader.extract(name, opened.sweeps[name]).band,
        field_names(opened.sweeps[name], opened.reader.overrides),
    )
    sweep = estimate(scan, method="iterative", attenuation="linear", sweep=int(name.split("_")[1]))[name].to_dataset()
    low = xr.apply_ufunc(lambda *x: beam_position(*x)[1], sweep.range / 1e3, sweep.elevation) < 3
    given = {
        "dbz": "DBZH_CORR",
        "zdr": "ZDR_CORR",
        "rhohv": fields["rhohv"],
        "mask": low & (sweep.KDP_FLAG == 0),
        "band": band,
    }
    zdr = float(zdr_offset(sweep, **given).ZDR_OFFSET)
    return float(z_offset(sweep, kdp="KDP_EST", zdr_offset=zdr, **given).Z_OFFSET), zdr


def with_bias(scan: xr.DataTree, role: str, decibels: float) -> xr.DataTree:
    """No-data codes are turned to NaN, since they would no longer be known for what they are."""
    opened, scan = open_scan(scan), scan.copy()
    for name, dataset in opened.sweeps.items():
        field = field_names(dataset, opened.reader.overrides)[role]
        values = getattr(opened.reader.extract(name, dataset), role) + decibels
        scan[name][field] = xr.DataArray(values, dims=dataset[field].dims)
    return scan


def real() -> None:
    for radar, pattern in REAL.items():
        scan = open_radar(sorted((DATA / "real").glob(pattern)))
        plain, hot, skewed = map(calibrate, (scan, with_bias(scan, "reflectivity", 3), with_bias(scan, "zdr", 0.5)))
        moved = [float(x[name] - plain[name]) for x in (hot, skewed) for name in BIASES]
        print(radar, *(np.round(interval(plain, name), 2) for name in BIASES), "moved", np.round(moved, 2), end=" ")
        print("radarx", np.round(radarx_offsets(scan), 2), flush=True)
    found = calibrate(DATA / "real" / "terrey", band="S", freezing_level_km=3.9)
    print(found.attrs["verdict"])
    figures.series(found.to_dataset()).savefig(SERIES_PICTURE, dpi=70)


def drops() -> None:
    for path in sorted((DATA / "drops").glob("*.nc")):
        day = xr.load_dataset(path)
        for band in "SCX":
            names = "reflectivity_factor", "differential_reflectivity", "specific_differential_phase"
            dbz, zdr, kdp = (day[f"{name}_{band.lower()}band20c"].values for name in names)
            table, rain, light = rain_table(band), (dbz > 30) & (zdr < 2.4), (dbz > 10) & (dbz < 35)
            sizes = size_index(np.arange(60.0))
            log_ratio = np.interp(zdr[rain], table.zdr.at(sizes, 20.0), table.log_kdp.at(sizes, 20.0))
            predicted = 10 ** (0.1 * dbz[rain]) * np.exp(log_ratio)
            usual = table.zdr.at(size_index(dbz[light] + PRIOR_MEAN.drop_size), 20.0)
            errors = 10 * np.log10(predicted.sum() / kdp[rain].sum()), np.median(zdr[light] - usual)
            print(path.name, band, "error in the bias of Z {:+.2f} dB, of Zdr {:+.2f} dB".format(*errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["simulated", "volumes", "real", "drops"])
    parser.add_argument("--first", type=int, default=500)
    parser.add_argument("--count", type=int, default=48)
    options = parser.parse_args()
    use_compilation_cache()
    if options.study == "simulated":
        simulated(options.first, options.count)
    else:
        {"volumes": volumes, "real": real, "drops": drops}[options.study]()


if __name__ == "__main__":
    main()
