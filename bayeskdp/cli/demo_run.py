"""The whole chain on a simulated storm: radar file, fit, estimate, picture, and the error against the truth."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import bayeskdp
from bayeskdp.io.atomic import atomic_path, check_output
from bayeskdp.io.writers.groups import add_to_netcdf
from bayeskdp.validation.metrics import score_against_truth

LEVEL = 0.9
FILES = {
    "storm.nc": "the simulated radar file",
    "truth.nc": "the true fields behind it",
    "radar.json": "the fitted parameters",
    "posterior.nc": "their posterior, for ArviZ",
    "report.html": "whether to trust the fit",
    "result.nc": "Kdp with its intervals",
    "result.png": "the picture",
}


class Demo(NamedTuple):
    scores: dict[str, float]  # as `score_against_truth` gives them
    files: dict[Path, str]  # and what each holds


def run_demo(directory: str | os.PathLike[str], *, seed: int = 0, progress: Callable[[str, float], None]) -> Demo:
    folder = Path(directory)
    for name in FILES:
        check_output(folder / name)

    progress("Simulating", 0)
    scene = bayeskdp.simulate_storm(seed=seed)
    bayeskdp.write_radar(scene.measured, folder / "storm.nc")
    with atomic_path(folder / "truth.nc") as temporary:
        add_to_netcdf(scene.truth, temporary)

    scan = bayeskdp.open_radar(folder / "storm.nc")
    progress("Fitting", 0)
    fitted = bayeskdp.fit(scan, route="quick", seed=seed, progress=progress)
    progress("Writing the report", 0)
    fitted.save(folder)

    progress("Estimating", 0)
    result = bayeskdp.estimate(scan, fitted.params, level=LEVEL, seed=seed, progress=progress)
    bayeskdp.write_radar(result, folder / "result.nc")
    progress("Drawing", 0)
    with atomic_path(folder / "result.png") as temporary:
        bayeskdp.plot_result(result).savefig(temporary, format="png")

    scores = score_against_truth(result["sweep_0"].to_dataset(), scene.truth)
    return Demo(scores, {folder / name: content for name, content in FILES.items()})
