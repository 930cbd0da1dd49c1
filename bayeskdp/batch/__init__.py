"""Estimate every scan of an archive on a Dask cluster."""

import dataclasses
import os
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from numbers import Real
from pathlib import Path
from typing import Any

from bayeskdp.batch.archive import MARK, SUFFIXES, find_files, plan_jobs
from bayeskdp.batch.jobs import Job, Outcome, Writing, run_job
from bayeskdp.batch.recipe import Recipe, stored_inputs
from bayeskdp.batch.staging import staging_folder
from bayeskdp.core.errors import InputError
from bayeskdp.core.settings import check_choice, check_whole
from bayeskdp.io.atomic import PathLike, check_output
from bayeskdp.io.export import Export
from bayeskdp.io.site import checked_site
from bayeskdp.models.params import RadarParams

__all__ = ["Outcome", "run_batch"]

TIME_LIMIT_S = 3600.0  # chosen: many times what a NEXRAD volume takes with a fit of its own
_LONGEST_LIMIT_S = 1e8  # three years; a timer takes no more on every system
_MOST_WORKERS = 1024  # chosen: more processes than that on one machine is a slip of the hand


def run_batch(
    inputs: PathLike | Iterable[PathLike],
    directory: PathLike,
    params: RadarParams | PathLike | None = None,
    *,
    printed: bool = False,
    format: str = "cfradial2",
    scheduler: str | None = None,
    workers: int | None = None,
    prepare: Callable[[], None] | None = None,
    progress: Callable[[str, float], None] | None = None,
    time_limit: float | None = TIME_LIMIT_S,
    site: Sequence[float] | None = None,
    fields: str | Iterable[str] | None = None,
    packed: bool = False,
    as_kdp: bool = False,
    **options: Any,
) -> Generator[Outcome, None, None]:
    """Estimate each scan and write its result, unless that is there already. The work runs as you iterate.

    Parameters
    ----------
    inputs : path or iterable of paths
        Radar files, and folders to search at any depth.
    directory : path
        For the results, in the layout of the folders searched.
    params : RadarParams or path, optional
        Without them, each scan gets a quick fit of its own.
    printed : bool
        Use `printed_params` for each scan's band, or else X band.
    format : {"cfradial2", "cfradial1", "fm301", "odim", "zarr"}
    scheduler : str, optional
        Address of a Dask scheduler whose workers see the same paths. By default a local cluster is started.
    workers : int, optional
        Processes of the local cluster. By default one a core, as memory allows.
    prepare : callable, optional
        Called on the worker before each scan.
    progress : callable, optional
        Called with the name of a stage and the share of it that is done.
    time_limit : float or None
        Seconds for each scan. One that takes longer fails, and its worker's process is ended.
    site : (latitude, longitude, altitude), optional
        As for `bayeskdp.open_radar`.
    fields, packed, as_kdp
        As for `bayeskdp.write_radar`.
    **options
        Keywords of `bayeskdp.estimate`.

    Yields
    ------
    Outcome
        One for each scan, as it ends. A scan that fails is an outcome, not an exception.

    Raises
    ------
    InputError
        If an option or the directory cannot be used, there is no file, or the cluster is out of reach.
    """
    report = progress or (lambda stage, share: None)
    recipe = dataclasses.replace(Recipe.checked(params, printed, options), site=checked_site(site))
    check_choice("format", format, tuple(SUFFIXES))
    export = Export.checked(fields, packed, as_kdp)
    if time_limit is not None and not (isinstance(time_limit, Real) and 0 < time_limit <= _LONGEST_LIMIT_S):
        raise InputError(f"the time limit must be above 0 and at most {_LONGEST_LIMIT_S:g} seconds, not {time_limit!r}")
    if workers is not None:
        check_whole("workers", workers, 1, _MOST_WORKERS)
        if scheduler is not None:
            raise InputError("--workers sizes a local cluster; with --scheduler the cluster has its own workers")
    folder = Path(directory).expanduser().absolute()
    given = [Path(path).expanduser() for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    check_output(folder / f"*{MARK}{SUFFIXES[format]}", given)

    report("Finding scans", 0)
    files, unreadable = find_files(given, stored_inputs(params, options.get("calibration")))
    if not files:
        raise InputError(next(iter(unreadable.values()), f"{', '.join(map(str, given))}: no files to process"))
    for path, error in unreadable.items():
        yield Outcome((path,), None, "failed", error)
    todo: list[Job] = []
    for job in plan_jobs(files, folder, format, recipe.content() | export._asdict(), report):
        if job.is_done:
            yield Outcome(job.files, job.output, "skipped")
        else:
            todo.append(job)

    with staging_folder(folder) as staging:
        if not todo:
            return
        from bayeskdp.batch.cluster import ClusterLost, connect, run_all  # only now is Dask's start-up time well spent

        report("Connecting", 0)
        writing = Writing(staging, export, time_limit and float(time_limit))
        try:
            with (
                connect(scheduler, workers, len(todo)) as client,
                closing(run_all(client, run_job, todo, recipe, writing, prepare)) as outcomes,
            ):
                report("Estimating", 0)
                for done, outcome in enumerate(outcomes, 1):
                    report("Estimating", done / len(todo))
                    yield outcome
        except ClusterLost as error:
            raise InputError(f"{error}; finished scans are kept, so run the same command to resume") from error
