"""The report's pictures, each as a PNG in a data URI. They are drawn without pyplot, so no global state changes."""

import math
from typing import Any

import arviz_plots
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayeskdp.core.embedding import data_uri
from inference.diagnostics import mixing

_MODEL_COLOUR, _OTHER_COLOUR, _DATA_COLOUR = "#0072B2", "#B0B0B0", "#222222"
_CHAIN_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")  # Okabe and Ito's, safe for colour-blind readers
_WIDTH_INCHES = 11.0
_COLUMNS = 5
_BINS = 40
_TRACED = 3  # parameters
_REPLICATED = 3  # stretches


def _row(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH_INCHES, 3.0), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def priors_and_posteriors(posterior: xr.DataTree) -> str:
    draws = posterior["posterior"].data_vars
    rows = math.ceil(len(draws) / _COLUMNS)
    figure = Figure(figsize=(_WIDTH_INCHES, 1.35 * rows))
    # Set by hand, since a layout engine takes seconds over thirty panels.
    margins = {"left": 0.02, "right": 0.98, "top": 1 - 0.2 / rows, "bottom": 0.22 / rows, "hspace": 0.8}
    grid = figure.add_gridspec(rows, _COLUMNS, **margins)
    for index, (name, values) in enumerate(draws.items()):
        axes = figure.add_subplot(grid[divmod(index, _COLUMNS)])
        both = posterior["prior"][str(name)].to_numpy().ravel(), values.to_numpy().ravel()
        # A prior's long tail would squeeze the posterior into one pixel.
        limits = np.concatenate([np.quantile(both[0], [0.02, 0.9]), np.quantile(both[1], [0.002, 0.998])])
        for sample, colour in zip(both, (_OTHER_COLOUR, _MODEL_COLOUR), strict=True):
            span = max(limits.min(), sample.min()), min(limits.max(), sample.max())
            counts, edges = np.histogram(sample, _BINS // 2, span)
            axes.stairs(counts / counts.max(), edges, fill=True, color=colour, alpha=0.75)
        unit = values.attrs.get("units", "1")
        axes.set_title(str(name) if unit == "1" else f"{name} ({unit})", fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.tick_params(labelsize=8)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
    return data_uri(figure)


def band_checks(checks: xr.Dataset) -> str:
    figure, (pit, coverage, correlation) = _row(3)
    ideal: dict[str, Any] = {"color": _DATA_COLOUR, "linestyle": "--", "linewidth": 1}
    pit.bar(checks["pit"], checks["pit_density"], 0.92 / checks.sizes["pit"], color=_MODEL_COLOUR)
    pit.axhline(1, **ideal)
    pit.set(title="PIT", xlabel="forecast probability of a lower phase", ylabel="density")
    coverage.plot([0, 100], [0, 100], **ideal)
    coverage.plot(100 * checks["level"], 100 * checks["coverage"], "o", color=_MODEL_COLOUR)
    coverage.set(title="Coverage", xlabel="nominal level (%)", ylabel="gates inside the interval (%)")
    correlation.bar(checks["lag"], checks["autocorrelation"], color=_MODEL_COLOUR)
    correlation.axhline(0, **ideal)
    reach = max(0.3, 1.1 * float(abs(checks["autocorrelation"]).fillna(0).max()))
    correlation.set(title="Innovations", xlabel="lag (gates)", ylabel="autocorrelation", ylim=(-reach, reach))
    correlation.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return data_uri(figure)


def replicates(posterior: xr.DataTree) -> str:
    measured, simulated = posterior["observed_data"]["phase"], posterior["posterior_predictive"]["phase"]
    figure, panels = _row(min(_REPLICATED, measured.sizes["stretch"]))
    for stretch, axes in enumerate(panels):
        lines = simulated.isel(stretch=stretch).to_numpy().reshape(-1, measured.sizes["gate"])
        axes.plot(lines.T, color=_MODEL_COLOUR, alpha=0.3, linewidth=0.7)
        axes.plot(measured.isel(stretch=stretch), color=_DATA_COLOUR, linewidth=1.2)
        sweep, ray = measured["ray_id"].to_numpy()[stretch].split(":")
        axes.set(title=f"Sweep {sweep}, ray {ray}", xlabel="gate of the stretch", ylabel="phase (°)")
    return data_uri(figure)


def chains(posterior: xr.DataTree) -> str:
    """ArviZ's trace plot of the parameters with the fewest effective draws."""
    ess = mixing(posterior["posterior"].to_dataset())["ess"].fillna(0)
    worst = ess.sortby(ess)["parameter"].to_numpy()[:_TRACED].tolist()
    figure, panels = _row(len(worst))
    # Given a collection, ArviZ draws on its axes and opens no pyplot figure.
    canvas = xr.DataTree.from_dict(
        {
            "/": xr.Dataset({"figure": np.array(figure, object)}),
            "plot": xr.Dataset({name: np.array(axes, object) for name, axes in zip(worst, panels, strict=True)}),
        }
    )
    draws = posterior["posterior"].to_dataset()[worst]
    collection = arviz_plots.PlotCollection(
        draws, canvas, aes={"color": ["chain"]}, backend="matplotlib", color=list(_CHAIN_COLOURS)
    )
    arviz_plots.plot_trace(
        posterior,
        var_names=worst,
        plot_collection=collection,
        backend="matplotlib",
        visuals={"trace": {"width": 0.5, "alpha": 0.8}},
    )
    return data_uri(figure)
