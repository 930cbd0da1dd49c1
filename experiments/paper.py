"""Table 2, the counts of negative Kdp and Figures 1 to 6 of Li et al. (2017), for any radar file.

    python -m experiments.paper [FILE...] [-o DIR] [--truth FILE] [--reference FILE]

Without a file it runs on a simulated storm, seen at X band and by an S-band radar 59 km away.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import bayeskdp
from bayeskdp.cli.terminal import complain, plain_warnings
from bayeskdp.core.errors import InputError
from bayeskdp.io.atomic import atomic_path, check_output
from bayeskdp.io.cache import use_compilation_cache
from bayeskdp.simulation.storm import simulate_pair
from experiments.paper_figures import figures
from experiments.paper_runs import Study, run_study
from experiments.paper_table import as_markdown, tabulate

FIGURES = {number: f"figure{number}.png" for number in range(1, 7)}
DOTS_PER_INCH = 80  # some 1,200 pixels wide: legible, and small enough for the docs


def write_study(study: Study, ray: int | None, folder: Path) -> str:
    """Write the table, as Markdown and JSON, and the figures. Gives the Markdown."""
    ray = study.steepest_ray if ray is None else ray
    if not 0 <= ray < len(study.raw):
        raise InputError(f"there is no ray {ray}: the sweep has rays 0 to {len(study.raw) - 1}")
    table, common = tabulate(study, ray), study.common
    text = f"{study.title}: {common.sum():,} common gates, {common[ray].sum():,} of them on ray {ray}\n\n"
    text += as_markdown(table) + "\n"
    record = {
        "input": study.title,
        "ray": ray,
        "gates": int(common.sum()),
        "table": table,
        "parameters": {model: dict(params.values) for model, params in study.params.items()},
    }
    for name, content in (("table.md", text), ("table.json", json.dumps(record, indent=2) + "\n")):
        with atomic_path(folder / name) as temporary:
            temporary.write_text(content, encoding="utf-8")
    left_out = dict(FIGURES)
    for number, figure in figures(study, ray):
        _save(figure, folder / left_out.pop(number))
    for name in left_out.values():
        (folder / name).unlink(missing_ok=True)  # it would be of an earlier input
    return text


def _save(figure: Figure, path: Path) -> None:
    """With a palette, which takes a third of the bytes."""
    figure.set_dpi(DOTS_PER_INCH)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    with atomic_path(path) as temporary:
        picture = Image.frombytes("RGBA", size, pixels).convert("RGB")
        picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(temporary, optimize=True)


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help="one scan; by default the simulated storm")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/paper"), metavar="DIR", help="default out/paper")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="netCDF with KDP, PHIDP, PIA, DBZH and scored")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="a scan of a second radar")
    parser.add_argument("--sweep", type=int, help="by default the first with a phase")
    parser.add_argument("--ray", type=int, help="for the table and Figures 1 and 3; by default that of the most phase")
    parser.add_argument("--band", choices=("S", "C", "X"), help="by default from the file")
    parser.add_argument("--seed", type=int, default=0, help="of the particles and the simulated storm")
    options = parser.parse_args(arguments)
    if not options.files and (options.truth or options.reference):
        parser.error("--truth and --reference need a FILE: the simulated storm has its own")
    return options


def _inputs(options: argparse.Namespace) -> tuple[xr.DataTree, xr.Dataset | None, xr.DataTree | None]:
    if not options.files:
        radar, reference = simulate_pair(options.seed)
        return radar.measured, radar.truth, reference.measured
    try:
        truth = options.truth and xr.load_dataset(options.truth)
    except (OSError, ValueError) as error:
        raise InputError(f"{options.truth}: cannot be read as netCDF") from error
    scan = bayeskdp.open_radar(options.files, sweep=options.sweep)
    return scan, truth, options.reference and bayeskdp.open_radar(options.reference)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    try:
        with plain_warnings():
            for name in ("table.md", "table.json", *FIGURES.values()):
                check_output(options.output / name, filter(None, [*options.files, options.truth, options.reference]))
            scan, truth, reference = _inputs(options)
            study = run_study(
                scan,
                truth=truth,
                reference=reference,
                sweep=options.sweep,
                band=options.band,
                seed=options.seed,
                announce=lambda step: print(step, file=sys.stderr),
            )
            print(write_study(study, options.ray, options.output))
    except InputError as error:
        complain("error", error)
        return 2
    print(f"Wrote the table and the figures to {options.output}")
    return 0


if __name__ == "__main__":
    use_compilation_cache()
    sys.exit(main())
