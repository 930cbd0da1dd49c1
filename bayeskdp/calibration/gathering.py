"""Read scans one at a time, here or on a Dask cluster, and keep only their summaries."""

import os
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayeskdp.batch.archive import find_files
from bayeskdp.batch.jobs import ONE_AT_A_TIME
from bayeskdp.calibration.reading import Reading
from bayeskdp.calibration.summary import ScanSummary, summarise_scan
from bayeskdp.calibration.unknowns import Array
from bayeskdp.core.errors import InputError
from bayeskdp.core.settings import Progress
from bayeskdp.io.identity import same_site
from bayeskdp.io.reading import read_scan
from bayeskdp.io.scan import as_scan
from bayeskdp.io.scans import group_scans
from bayeskdp.io.stacks import each_scan

_FEWEST_FOR_A_CLUSTER = 8  # scans; a local cluster takes as long to start as several take to read

Outcome = list[ScanSummary] | str  # or why there are none


class Cluster(NamedTuple):
    scheduler: str | None
    workers: int | None  # 1 for this process


class Job(NamedTuple):
    files: tuple[Path, ...]

    def failure(self, reason: str) -> Outcome:
        return reason if self.files[0].name in reason else f"{self.files[0]}: {reason}"


@dataclass
class Gathered:
    """The summaries. Their budgets, the only large part, are added up by elevation as they come."""

    scans: list[ScanSummary] = field(default_factory=list)
    budgets: dict[float, Array] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def add(self, outcome: Outcome) -> None:
        if isinstance(outcome, str):
            self.failures.append(outcome)
            return
        for scan in outcome:
            if self.scans:
                _check_same_radar(self.scans[0], scan)
            for elevation, budget in scan.budgets.items():
                self.budgets[elevation] = self.budgets.get(elevation, 0) + budget
            self.scans.append(scan._replace(budgets={}))


def _check_same_radar(first: ScanSummary, other: ScanSummary) -> None:
    if not same_site(first.site, other.site) or len({first.band, other.band} - {None}) > 1:
        names = (f"{x.source or 'a scan'} ({x.radar or 'no name'}, {x.band or 'unknown'} band)" for x in (first, other))
        raise InputError(f"{' and '.join(names)} are not from one radar; calibrate each radar on its own")


def paths_in(data: object) -> list[Path] | None:
    """None where the data are scans in memory."""
    items = data if isinstance(data, list | tuple) else [data]
    paths = [Path(x).expanduser() for x in items if isinstance(x, str | os.PathLike)]
    return paths if len(paths) == len(items) else None


def gather_files(
    paths: list[Path], skip: list[Path], reading: Reading, cluster: Cluster, progress: Progress
) -> Gathered:
    """A file that cannot be used is noted, and the others go on. ``skip`` are outputs that a folder may hold."""
    for path in paths:
        if not path.exists():  # a slip in the last name should not cost the reading of all the others
            raise InputError(f"{path}: no such file")
    files, unreadable = find_files(paths, skip)
    jobs = [Job(tuple(group)) for group in group_scans(files)]
    gathered = Gathered(failures=list(unreadable.values()))
    progress("Reading", 0)
    with closing(_outcomes(jobs, reading, cluster)) as outcomes:
        for done, outcome in enumerate(outcomes, 1):
            gathered.add(outcome)
            progress("Reading", done / len(jobs))
    if not gathered.scans:
        raise InputError(min(gathered.failures, default=f"{', '.join(map(str, paths))}: no files to calibrate from"))
    return gathered


def gather_scans(data: object, reading: Reading) -> Gathered:
    single = isinstance(data, xr.DataTree | xr.Dataset | xr.DataArray | np.ndarray | Mapping | bytes)
    gathered = Gathered()
    for item in data if isinstance(data, Iterable) and not single else [data]:
        gathered.add(_summaries(as_scan(item), reading))
    if not gathered.scans:
        raise InputError("no scan was given")
    return gathered


def _summaries(data: xr.DataTree | xr.Dataset, reading: Reading) -> list[ScanSummary]:
    return [summarise_scan(scan, reading) for scan in each_scan(data)]


def _outcomes(jobs: list[Job], reading: Reading, cluster: Cluster) -> Generator[Outcome, None, None]:
    few = cluster.workers is None and len(jobs) < _FEWEST_FOR_A_CLUSTER
    if not jobs or (cluster.scheduler is None and (cluster.workers == 1 or few)):
        yield from (_run_job(job, reading) for job in jobs)
        return
    from bayeskdp.batch.cluster import connect, run_all  # Dask's scheduler is slow to import

    with connect(*cluster, len(jobs)) as client:
        yield from run_all(client, _run_job, jobs, reading)


def _run_job(job: Job, reading: Reading) -> Outcome:
    with ONE_AT_A_TIME:
        try:
            return _summaries(read_scan(job.files, reading.sweep), reading)
        except InputError as error:
            return job.failure(str(error))
        except Exception as error:  # no scan may stop the others
            return job.failure(f"{type(error).__name__}: {error}")
