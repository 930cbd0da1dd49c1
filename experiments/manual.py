"""Redraw the pictures of the README and the tutorial, by running the tutorial's own code.

    python -m experiments.manual

The tutorial downloads its radar file, unless the folder in ``OPEN_RADAR_DATA_DIR`` already holds it.
"""

import re
import tempfile
import textwrap
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

from bayeskdp.plot.maps import MapGrid, draw_map, mark_ray, radar_colours
from bayeskdp.plot.result import ESTIMATE_COLOUR

DOCS = Path(__file__).resolve().parents[1] / "docs"
AZIMUTH = 242.5  # degrees; the ray that the tutorial describes
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


class Example(NamedTuple):
    language: str
    code: str  # after as many empty lines as precede it on its page, so that a traceback names the right line


def examples(page: Path) -> list[Example]:
    """The fenced blocks of a Markdown page, in order."""
    text = page.read_text(encoding="utf-8")
    return [
        Example(x[1], "\n" * text.count("\n", 0, x.start(2)) + textwrap.dedent(x[2])) for x in _FENCED.finditer(text)
    ]


def draw_sweep(sweep: xr.Dataset) -> Figure:
    """The README's picture: the storm's phase, Kdp and interval, above one ray."""
    grid, ray = MapGrid.of(sweep, sweep.sizes["azimuth"]), int(np.argmin(abs(sweep.azimuth.values - AZIMUTH)))
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(1.45, 1))
    maps = (
        (sweep.uncorrected_differential_phase, "Measured phase", "degrees", (-10, 110)),
        (sweep.KDP_EST, "Kdp", "°/km", (0, 6)),
        (sweep.KDP_UPPER - sweep.KDP_LOWER, "Width of its 90% interval", "°/km", (0, 6)),
    )
    for axes, (field, title, unit, limits) in zip(top.subplots(1, 3, sharey=True), maps, strict=True):
        draw_map(
            axes, grid, field.values, title=title, label=unit, colours=radar_colours("HomeyerRainbow"), limits=limits
        )
        axes.set(xlim=(-70, 5), ylim=(-45, 30))
        axes.label_outer()
        mark_ray(axes, grid, ray)

    along = sweep.isel(azimuth=ray)
    phase_axes, kdp_axes = bottom.subplots(1, 2, sharex=True)
    phase_axes.plot(grid.range_km, along.uncorrected_differential_phase, ".", color="0.4", label="measured")
    for axes, name, label in ((phase_axes, "PHIDP", "Φdp (°)"), (kdp_axes, "KDP", "Kdp (°/km)")):
        estimate, lower, upper = (along[f"{name}_{part}"] for part in ("EST", "LOWER", "UPPER"))
        axes.plot(grid.range_km, estimate, color=ESTIMATE_COLOUR, label="estimate")
        axes.fill_between(grid.range_km, lower, upper, color=ESTIMATE_COLOUR, alpha=0.3, lw=0, label="90% interval")
        axes.set(xlabel="Range along the dashed ray (km)", ylabel=label, xlim=(20, 64))
    phase_axes.set_ylim(-10, 120)
    phase_axes.legend(loc="upper left")
    return figure


def main() -> None:
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for example in examples(DOCS / "tutorial.md"):
            if example.language == "python":
                exec(example.code, names)
        draw_sweep(names["sweep"]).savefig("sweep.png", dpi=110)
        for drawn, stored in (("kdp", "tutorial-kdp"), ("rain", "tutorial-rain"), ("sweep", "sweep")):
            picture = Image.open(f"{drawn}.png").convert("RGB")
            smaller = picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
            smaller.save(DOCS / "img" / f"{stored}.png", optimize=True)


if __name__ == "__main__":
    main()
