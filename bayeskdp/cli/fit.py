"""``bayeskdp fit``."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayeskdp.cli.flags import OutputFolder, Route, ScanFlags, pairs
from bayeskdp.cli.terminal import progress_bars, say
from bayeskdp.core.errors import InputError
from bayeskdp.io.cache import use_compilation_cache


def fit(
    files: Annotated[list[Path], Argument(metavar="FILE", help="One scan or many, all from one radar.")],
    output: OutputFolder,
    *,
    route: Annotated[
        Route | None,
        Option(help="nuts (the default) samples the posterior, quick approximates it, and pmmh samples by particles."),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Short for --route quick.")] = False,
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter at a value. Repeatable.")
    ] = None,
    draws: Annotated[int | None, Option(metavar="N", help="For each chain. The default depends on the route.")] = None,
    particles: Annotated[
        int | None, Option(metavar="N", help="For each ray, with --route pmmh. By default as many as it needs.")
    ] = None,
    scan: ScanFlags,
) -> None:
    """Learn a radar's parameters, and report whether to trust them.

    Writes radar.json, which `estimate --params` takes, posterior.nc and report.html.
    """
    if quick and route not in (None, "quick"):
        raise InputError(f"--quick and --route {route} contradict each other")
    route, priors, keywords = "quick" if quick else route or "nuts", _fixed(fix), scan.keywords()

    import bayeskdp
    from bayeskdp.fitting.routes import OUTPUTS
    from bayeskdp.io.atomic import check_output
    from bayeskdp.io.scans import group_scans

    for name in OUTPUTS:
        check_output(output / name, files)
    files = list(dict.fromkeys(path.expanduser() for path in files))
    for path in files:
        if not path.exists():  # a slip in the last name should not cost the reading of all the others
            raise InputError(f"{path}: no such file")
    use_compilation_cache()

    with progress_bars() as progress:
        progress("Reading", 0)
        scans = (bayeskdp.open_radar(group, sweep=scan.sweep) for group in group_scans(files))
        with warnings.catch_warnings(record=True) as caught:
            fitted = bayeskdp.fit(
                scans, route=route, priors=priors, draws=draws, particles=particles, progress=progress, **keywords
            )
        progress("Writing the report", 0)
        fitted.save(output)
    verdict = fitted.verdict
    for item in caught:
        if str(item.message) not in verdict:  # which repeats the fit's own warnings
            warnings.showwarning(item.message, item.category, item.filename, item.lineno)
    for line in verdict.splitlines():
        say(line)
    for name in OUTPUTS:
        say(f"Wrote {output / name}")


def _fixed(items: list[str] | None) -> dict[str, float]:
    values = {}
    for name, text in pairs("--fix", items).items():
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"--fix {name} needs a number, not {text!r}") from None
    return values
