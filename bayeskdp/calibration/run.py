"""`calibrate`: scans in, the radar's biases, blockage and system phase out."""

import json
import warnings
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from bayeskdp.calibration.gathering import Cluster, gather_files, gather_scans, paths_in
from bayeskdp.calibration.model import sample_calibration
from bayeskdp.calibration.reading import Reading
from bayeskdp.calibration.result import assemble, in_time_order
from bayeskdp.calibration.verdict import judge
from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import Progress, check_choice, check_freezing_level, check_whole
from bayeskdp.io.atomic import PathLike, atomic_path, check_output
from bayeskdp.physics.bands import BANDS

OUTPUTS = ("calibration.nc", "report.html")
_MOST_WORKERS = 1024


def calibrate(
    data: object,
    directory: PathLike | None = None,
    *,
    sweep: int | None = None,
    band: str | None = None,
    freezing_level_km: float | None = None,
    scheduler: str | None = None,
    workers: int | None = 1,
    seed: int = 0,
    overrides: Overrides | None = None,
    progress: Progress | None = None,
) -> xr.DataTree:
    """Find the biases of Z and Zdr, the blockage and the system phase of one radar, each with a 90% interval.

    Parameters
    ----------
    data : path, scan, or an iterable of either
        Files, and folders to search at any depth; or scans as `estimate` takes them. They are read one at a time.
    directory : path, optional
        Where to write ``calibration.nc`` and ``report.html``.
    sweep : int, optional
        Use only this sweep of each scan.
    band : {"S", "C", "X"}, optional
        By default from the files. Without one, the bias of Z is unknown.
    freezing_level_km : float, optional
        Above sea level. By default it is found in each scan.
    scheduler : str, optional
        Address of a Dask scheduler whose workers see the same paths. It reads a path or a list of paths.
    workers : int or None
        Processes that read a path or a list of paths. 1 is this process, and None is one a core.
    seed : int
    overrides : Overrides, optional
        Field names, units, period, sign or offset, where they should not be detected.
    progress : callable, optional
        Called with the name of a stage and the share of it that is done.

    Returns
    -------
    xarray.DataTree
        ``z_bias`` and ``zdr_bias`` in dB, measured minus true, each with ``_lower`` and ``_upper``, and NaN where
        the scans do not tell; the other variables of docs/calibration.md; the attribute ``verdict``; and ArviZ's
        groups ``posterior`` and ``sample_stats``.

    Raises
    ------
    InputError
        If no scan can be used, the scans are of several radars, or an argument cannot be used.
    """
    report = progress or (lambda stage, share: None)
    if band is not None:
        check_choice("band", band := str(band).upper(), tuple(BANDS))
    check_freezing_level(freezing_level_km)
    check_whole("seed", seed, 0, 2**32 - 1)
    if workers is not None:
        check_whole("workers", workers, 1, _MOST_WORKERS)
        if scheduler is not None and workers > 1:
            raise InputError("--workers sizes a local cluster; with --scheduler the cluster has its own workers")
    paths = paths_in(data)
    outputs = [] if directory is None else [Path(directory).expanduser() / name for name in OUTPUTS]
    for output in outputs:
        check_output(output, paths or ())

    reading = Reading(sweep, band, freezing_level_km, overrides or Overrides())
    if paths:
        gathered = gather_files(paths, outputs, reading, Cluster(scheduler, workers), report)
    elif scheduler is not None:
        raise InputError("a scheduler needs a list of paths, not scans in memory")
    else:
        gathered = gather_scans(data, reading)
    notes = [f"left out {failure}" for failure in sorted(gathered.failures)]
    if corrected := sum(scan.corrected for scan in gathered.scans):
        notes.append(
            f"in {corrected} of {len(gathered.scans)} scans the radar seems to have corrected Z or Zdr for attenuation "
            "already, so the biases include the errors of that correction; give the raw moments with --field"
        )
    for note in notes:
        warnings.warn(note, RadarWarning, stacklevel=2)

    report("Sampling", 0)
    scans = in_time_order(gathered.scans)
    calibration = assemble(scans, gathered.budgets, sample_calibration(scans, seed))
    verdict = judge(calibration)
    calibration.attrs |= {
        "verdict": "\n".join([verdict.headline, *verdict.findings]),
        "bayeskdp_notes": json.dumps(notes),
    }
    if outputs:
        report("Writing the report", 0)
        _write(calibration, outputs)
    return calibration


def _write(calibration: xr.DataTree, outputs: list[Path]) -> None:
    """Neither file is replaced until both are written."""
    from bayeskdp.calibration.report import render_report  # Matplotlib is slow to import

    with ExitStack() as stack:
        stored, page = (stack.enter_context(atomic_path(output)) for output in outputs)
        calibration.to_netcdf(stored, engine="h5netcdf")
        page.write_text(render_report(calibration), encoding="utf-8")
