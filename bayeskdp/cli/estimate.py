"""``bayeskdp estimate``."""

import dataclasses
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayeskdp.cli.detected import describe
from bayeskdp.cli.file_flags import OutputFlags, SiteFlag, parse_site
from bayeskdp.cli.flags import EstimateFlags, ScanFlags
from bayeskdp.cli.terminal import progress_bars, say
from bayeskdp.cli.traces import stored_traces
from bayeskdp.core.errors import InputError
from bayeskdp.io.cache import use_compilation_cache

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def estimate(
    files: Annotated[list[Path], Argument(metavar="FILE", help="One scan: a file, or one file a moment.")],
    output: Annotated[Path, Option("-o", "--output", metavar="OUT.nc", help="The result: .nc, .h5 or .zarr.")],
    *,
    plot: Annotated[Path | None, Option(metavar="OUT.png", help="Also draw the result.")] = None,
    site: SiteFlag = None,
    how: EstimateFlags,
    written: OutputFlags,
    scan: ScanFlags,
) -> None:
    """Estimate Kdp with its uncertainty in one scan."""
    with stored_traces(scan.model):
        _estimate(files, output, plot, site, how, written, scan)


def _estimate(
    files: list[Path],
    output: Path,
    plot: Path | None,
    site: Any,
    how: EstimateFlags,
    written: OutputFlags,
    scan: ScanFlags,
) -> None:
    from bayeskdp.batch.recipe import stored_inputs
    from bayeskdp.io.atomic import check_output
    from bayeskdp.io.layout import sweep_names
    from bayeskdp.io.stacks import stack_dim
    from bayeskdp.io.sweep_view import detected
    from bayeskdp.io.writing import output_format, write_radar

    inputs = [*files, *stored_inputs(how.params, how.calibration)]
    check_output(output, inputs)
    format: Any = output_format(output, how.format)
    if plot:
        check_output(plot, inputs)
        _check_picture(plot, output)
    recipe, export = dataclasses.replace(how.recipe(scan), site=parse_site(site)), written.export()
    use_compilation_cache()

    with progress_bars() as progress:
        result = recipe.run(files, progress)
        progress("Writing", 0)
        write_radar(result, output, format=format, inputs=inputs, **export._asdict())
        if not stack_dim(result):  # what is detected in a stack differs from scan to scan
            found = {name.removeprefix("sweep_"): detected(result[name].dataset) for name in sweep_names(result)}
            for line in describe({number: facts for number, facts in found.items() if facts}):
                say(line)
        say(f"Wrote {output}")
        if plot:
            progress("Drawing", 0)
            _draw(result, plot, output)
            say(f"Wrote {plot}")


def _check_picture(plot: Path, output: Path) -> None:
    picture, result = (Path(os.path.realpath(path.expanduser())) for path in (plot, output))
    if picture.is_relative_to(result) or result.is_relative_to(picture):
        raise InputError(f"{plot}: the picture and the result need separate paths")
    if plot.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"{plot}: a picture's suffix must be one of {', '.join(PICTURE_SUFFIXES)}")


def _draw(result: Any, plot: Path, output: Path) -> None:
    from bayeskdp.io.atomic import atomic_path

    try:
        from bayeskdp.plot.result import plot_result

        with atomic_path(plot) as temporary:
            plot_result(result).savefig(temporary, format=plot.suffix[1:].lower())
    except Exception as error:  # whatever the cause, the user must learn that the result is safe
        raise InputError(f"{plot}: could not be drawn ({error}); the result is in {output}") from error
