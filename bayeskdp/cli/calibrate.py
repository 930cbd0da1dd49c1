"""``bayeskdp calibrate``."""

import dataclasses
from pathlib import Path
from typing import Annotated, ClassVar

from typer import Argument, Option

from bayeskdp.cli.flags import OutputFolder, ScanFlags
from bayeskdp.cli.terminal import progress_bars, say
from bayeskdp.io.cache import use_compilation_cache


@dataclasses.dataclass(frozen=True)
class CalibrateFlags(ScanFlags):
    """A calibration runs no model of the phase."""

    model: ClassVar[None] = None  # type: ignore[misc]


def calibrate(
    inputs: Annotated[
        list[Path], Argument(metavar="FILE_OR_DIR", help="Scans of one radar, and folders to search at any depth.")
    ],
    output: OutputFolder,
    *,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="A running Dask scheduler. By default many scans start a local cluster."),
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Of the local cluster. By default one a core; 1 starts none.")
    ] = None,
    scan: CalibrateFlags,
) -> None:
    """Find the biases of Z and Zdr, the blockage and the system phase.

    Writes report.html, and calibration.nc, which `estimate --calibration` takes.
    """
    keywords = scan.keywords()

    from bayeskdp.calibration import run

    use_compilation_cache()
    with progress_bars() as progress:
        found = run.calibrate(inputs, output, scheduler=scheduler, workers=workers, progress=progress, **keywords)
    for line in found.attrs["verdict"].splitlines():
        say(line)
    for name in run.OUTPUTS:
        say(f"Wrote {output / name}")
