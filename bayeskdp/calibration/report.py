"""``report.html``: one self-contained page on a calibration."""

import json

import jinja2
import numpy as np
import xarray as xr

from bayeskdp._version import __version__
from bayeskdp.calibration import figures
from bayeskdp.calibration.result import MOMENTS
from bayeskdp.calibration.verdict import decibels, judge
from bayeskdp.core.embedding import data_uri
from inference.diagnostics import LARGEST_R_HAT, LEAST_ESS, mixing

_LISTED = 12  # files; calibration.nc lists them all


def render_report(calibration: xr.DataTree) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayeskdp.calibration", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["number"] = lambda value: f"{value:.2f}".replace("-", "−")
    found, posterior = calibration.to_dataset(), calibration.children["posterior"].to_dataset(inherit=False)
    times = found["time"].dropna("scan").values
    pictures = {
        "biases": figures.biases(found),
        "series": figures.series(found) if found.sizes["scan"] > 1 else None,
        "blockage": figures.blockage(found),
        "system_phase": figures.system_phase(found),
    }
    return environment.get_template("report.html.jinja").render(
        verdict=judge(calibration),
        radar=found.attrs["radar"],
        band=found.attrs["band"],
        biases={moment: _in_words(found, name) for name, moment in MOMENTS.items()},
        files=[name for name in found["files"].values[:_LISTED] if name],
        scans=found.sizes["scan"],
        span=list(dict.fromkeys(np.datetime_as_string(x, "m").replace("T", " ") for x in (*times[:1], *times[-1:]))),
        notes=json.loads(found.attrs["bayeskdp_notes"]),
        listed=_LISTED,
        pictures={name: figure and data_uri(figure) for name, figure in pictures.items()},
        rows=_rows(posterior),
        sizes=posterior.sizes,
        divergences=int(calibration["sample_stats"]["diverging"].sum()),
        limits={"r_hat": LARGEST_R_HAT, "ess": LEAST_ESS},
        version=__version__,
    )


def _in_words(found: xr.Dataset, name: str) -> str:
    if np.isnan(found[name]):
        return "unknown"
    middle, lower, upper = (decibels(name, found[name + end].item(), signed=True) for end in ("", "_lower", "_upper"))
    return f"{middle} dB (90%: {lower} to {upper})"


def _rows(posterior: xr.Dataset) -> list[dict[str, object]]:
    table = mixing(posterior)
    return [
        {
            **{str(column): values.sel(parameter=name).item() for column, values in table.data_vars.items()},
            "name": name,
            "about": draws.attrs,
            "quantiles": np.quantile(draws, [0.5, 0.05, 0.95]).tolist(),
        }
        for name, draws in posterior.data_vars.items()
    ]
