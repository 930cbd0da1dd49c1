"""One scan's work on a worker, and how it ended."""

import shutil
import threading
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from bayeskdp.batch.recipe import Recipe
from bayeskdp.batch.time_limit import limited
from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.io.atomic import atomic_path, check_output
from bayeskdp.io.export import Export
from bayeskdp.io.writing import write_radar

RECORD = "bayeskdp_batch"  # the result's attribute that tells which inputs and settings made it

# Neither netCDF4 nor the catching of warnings is thread-safe, and a given cluster's workers may have many threads.
ONE_AT_A_TIME = threading.Lock()


class Outcome(NamedTuple):
    """How one scan of a batch ended.

    Attributes
    ----------
    files : tuple of Path
        The scan's files.
    output : Path or None
        Its result; None if it failed.
    status : {"written", "replaced", "skipped", "failed"}
        "replaced" is written over a result from other settings or inputs, and "skipped" was already done.
    error : str
        Why it failed, naming the file.
    warnings : tuple of str
        The text of each `RadarWarning` that it gave.
    """

    files: tuple[Path, ...]
    output: Path | None
    status: Literal["written", "replaced", "skipped", "failed"]
    error: str = ""
    warnings: tuple[str, ...] = ()


class Job(NamedTuple):
    files: tuple[Path, ...]
    output: Path
    format: Any
    record: str
    is_done: bool
    replaces: bool

    def failure(self, reason: str) -> Outcome:
        first = self.files[0]
        if not reason.startswith(str(first.parent)):
            reason = f"{first}: {reason.removeprefix(f'{first.name}: ')}"
        if self.replaces:
            reason += f"; {self.output} is left from other settings or inputs"
        return Outcome(self.files, None, "failed", reason)


class Writing(NamedTuple):
    """What all the jobs of a run share, besides the recipe."""

    staging: Path
    export: Export = Export()
    time_limit: float | None = None  # s, for each scan


def run_job(job: Job, recipe: Recipe, writing: Writing, prepare: Callable[[], None] | None) -> Outcome:
    """Estimate and write one scan. Dask may run a job twice, which does no harm."""
    import dask

    with ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RadarWarning)
        try:
            with limited(writing.time_limit, writing.staging, job.output):
                if prepare:
                    prepare()
                check_output(job.output, job.files)
                result = recipe.run(job.files)
                result.attrs[RECORD] = job.record
                staged = writing.staging / f"{uuid.uuid4().hex}.part"
                # A stack of scans is computed as it is written, and must stay on this worker.
                with dask.config.set(scheduler="synchronous"):
                    write_radar(result, staged, format=job.format, **writing.export._asdict())
            with atomic_path(job.output) as temporary:
                shutil.move(staged, temporary)
        except InputError as error:
            return job.failure(str(error))
        except Exception as error:  # no scan may stop the others
            return job.failure(f"{type(error).__name__}: {error}")
    notes = dict.fromkeys(str(item.message) for item in caught if issubclass(item.category, RadarWarning))
    return Outcome(job.files, job.output, "replaced" if job.replaces else "written", warnings=tuple(notes))
