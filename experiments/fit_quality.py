"""Convergence and cost of the default fit on three real radars, or its Kdp error beside the quick fit's.

    python -m experiments.fit_quality [NAME...] [--save DIR]
    python -m experiments.fit_quality --truth [SCENE...]

Each real fit runs in a fresh process, so its time includes importing and compiling, but not reading the file.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import bayeskdp
from experiments.data import DATA, TRUTH_SCENES, files_of

RADARS = ("BoXPol", "JMA", "NEXRAD")


def timed_fit(radar: str, route: str, seed: int, save: Path | None) -> dict[str, Any]:
    scan = bayeskdp.open_radar(files_of(radar))
    wall, processor = time.perf_counter(), time.process_time()
    fitted = bayeskdp.fit(scan, route=route, seed=seed)
    times = {"seconds": time.perf_counter() - wall, "cpu": time.process_time() - processor}
    if save:
        fitted.save(save / f"{radar}-{route}")
    return {**fitted.params.fit, **times, **fitted.posterior["posterior"].sizes}


def in_fresh_process(*arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed_fit, *arguments).result()


def real_radars(names: list[str], seed: int, save: Path | None, quick: bool) -> None:
    print("| radar | draws | R-hat | bulk ESS | divergences | seconds | CPU seconds | ESS/s | quick, seconds |")
    print("|---|---|---|---|---|---|---|---|---|")
    for radar in names:
        full = in_fresh_process(radar, "nuts", seed, save)
        quick_seconds = f"{in_fresh_process(radar, 'quick', seed, save)['seconds']:.0f}" if quick else ""
        print(
            f"| {radar} | {full['chain']} × {full['draw']} | {full['r_hat']} | {full['ess']} | {full['divergences']} "
            f"| {full['seconds']:.0f} | {full['cpu']:.0f} | {full['ess'] / full['seconds']:.1f} | {quick_seconds} |",
            flush=True,
        )


def kdp_error(scan: xr.DataTree, params: bayeskdp.RadarParams, truth: xr.Dataset) -> float:
    """RMSE in degrees/km over the scored gates. A gate without an estimate counts as an estimate of zero."""
    kdp = bayeskdp.estimate(scan, params)["sweep_0"]["KDP_EST"].sortby("azimuth").fillna(0).to_numpy()
    return float(np.sqrt(np.mean((kdp - truth["KDP"].to_numpy())[truth["scored"].to_numpy() > 0] ** 2)))


def simulated_scenes(names: list[str], seed: int) -> None:
    print("| simulated scene | Kdp RMSE, quick | Kdp RMSE, full | quick / full | full fit converged |")
    print("|---|---|---|---|---|")
    for scene in names:
        scan = bayeskdp.open_radar(DATA / "truth" / f"{scene}.nc")
        truth = xr.load_dataset(DATA / "truth" / f"{scene}.truth.nc")
        fits = [bayeskdp.fit(scan, route=route, seed=seed).params for route in ("quick", "nuts")]
        quick, full = (kdp_error(scan, params, truth) for params in fits)
        print(f"| {scene} | {quick:.3f} | {full:.3f} | {quick / full:.3f} | {fits[1].fit['converged']} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(RADARS)}, or {', '.join(TRUTH_SCENES)}")
    parser.add_argument("--truth", action="store_true", help="compare the quick and the full fit on simulated scenes")
    parser.add_argument("--no-quick", action="store_true", help="do not time the quick fit")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a folder for the real radars' fits")
    arguments = parser.parse_args()
    known = list(TRUTH_SCENES if arguments.truth else RADARS)
    if not set(arguments.names) <= set(known):
        parser.error(f"choose from {', '.join(known)}")
    if arguments.truth:
        simulated_scenes(arguments.names or known, arguments.seed)
    else:
        real_radars(arguments.names or known, arguments.seed, arguments.save, not arguments.no_quick)


if __name__ == "__main__":
    main()
