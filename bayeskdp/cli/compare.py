"""``bayeskdp compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayeskdp.cli.file_flags import SiteFlag, parse_site
from bayeskdp.cli.flags import OutputFolder
from bayeskdp.cli.terminal import progress_bars, say
from bayeskdp.core.errors import InputError

WRITTEN = ("comparison.nc", "comparison.json", "comparison.png")


def compare(
    result: Annotated[Path, Argument(metavar="RESULT.nc", help="From `bayeskdp estimate`.")],
    reference: Annotated[list[Path], Argument(metavar="REFERENCE", help="One scan of a second radar.")],
    output: OutputFolder,
    sweep: Annotated[int | None, Option(metavar="N", help="Of the result. By default its first corrected one.")] = None,
    reference_field: Annotated[
        str | None, Option(metavar="NAME", help="The reference's reflectivity. By default detected.")
    ] = None,
    min_dbz: Annotated[float, Option(metavar="DBZ", help="Leave out gates where the reference is weaker.")] = 15.0,
    max_height_difference: Annotated[
        float, Option(metavar="METRES", help="Leave out gates where the beams are further apart.")
    ] = 500.0,
    max_time_difference: Annotated[
        float, Option(metavar="SECONDS", help="Warn if the scans are further apart.")
    ] = 300.0,
    reference_site: SiteFlag = None,
) -> None:
    """Check corrected reflectivity against a second radar."""
    from bayeskdp.io.atomic import check_output
    from bayeskdp.io.reading import open_radar
    from bayeskdp.validation import comparison

    for name in WRITTEN:
        check_output(output / name, [result, *reference])
    with progress_bars() as progress:
        progress("Comparing", 0)
        ours, theirs = open_radar(result, sweep=sweep), open_radar(reference, site=parse_site(reference_site))
        try:
            matched = comparison.compare(
                ours,
                theirs,
                sweep=sweep,
                reference_field=reference_field,
                min_dbz=min_dbz,
                max_height_difference_m=max_height_difference,
                max_time_difference_s=max_time_difference,
            )
        except InputError as error:
            raise InputError(f"{result} against {reference[0]}: {error}") from error
        comparison.write_comparison(matched, output)

    figures = matched.attrs
    say(f"{figures['count']:,} gates matched to a radar {figures['site_distance_km']:.0f} km away")
    for stage in ("before", "after"):
        bias, rmse = figures[f"bias_{stage}"], figures[f"rmse_{stage}"]
        say(f"  {stage + ' correction':19}bias {bias:+.1f} dB, RMSE {rmse:.1f} dB")
    for name in WRITTEN:
        say(f"Wrote {output / name}")
