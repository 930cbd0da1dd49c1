"""``bayeskdp batch``."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bayeskdp.cli.file_flags import OutputFlags, SiteFlag, parse_site
from bayeskdp.cli.flags import EstimateFlags, OutputFolder, ScanFlags
from bayeskdp.cli.terminal import complain, progress_bars, say
from bayeskdp.io.cache import use_compilation_cache

SOME_FAILED = 1  # exit status


def batch(
    inputs: Annotated[
        list[Path], Argument(metavar="FILE_OR_DIR", help="Radar files, and folders to search at any depth.")
    ],
    output: OutputFolder,
    *,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A running Dask scheduler. By default a local cluster is started.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Of the local cluster. By default one a core, as memory allows.")
    ] = None,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="For each scan. 0 means none.")] = 3600,
    site: SiteFlag = None,
    how: EstimateFlags,
    written: OutputFlags,
    scan: ScanFlags,
) -> None:
    """Estimate every scan of an archive, on Dask.

    Run it again to resume. The exit status is 1 if some scans failed.
    """
    from bayeskdp.batch import run_batch

    counts: Counter[str] = Counter()
    warned: set[str] = set()
    failures = []
    with progress_bars() as progress:
        outcomes = run_batch(
            inputs,
            output,
            how.params,
            printed=how.printed,
            format=how.format or "cfradial2",
            scheduler=scheduler,
            workers=workers,
            prepare=use_compilation_cache,
            progress=progress,
            site=parse_site(site),
            time_limit=time_limit or None,
            **written.export()._asdict(),
            **how.keywords(),
            **scan.keywords(),
        )
        try:
            for outcome in outcomes:
                counts[outcome.status] += 1
                if outcome.status == "failed":
                    failures.append(outcome.error)
                elif outcome.status != "skipped":
                    say(f"{'Wrote' if outcome.status == 'written' else 'Replaced'} {outcome.output}")
                for note in outcome.warnings:
                    if note not in warned:
                        warned.add(note)
                        complain("warning", f"{note} (first in {outcome.files[0]})")
        finally:
            outcomes.close()
            for failure in sorted(failures):
                complain("failed", failure)
    replaced = f" ({counts['replaced']} in place of results from other settings or inputs)" * bool(counts["replaced"])
    made = counts["written"] + counts["replaced"]
    say(f"Scans: {made} written{replaced}, {counts['skipped']} already done, {counts['failed']} failed")
    if failures:
        raise Exit(SOME_FAILED)
