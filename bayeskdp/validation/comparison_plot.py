"""The picture of a comparison with a reference radar: three maps, and the scatter before and after correction."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm
from matplotlib.figure import Figure

from bayeskdp.io.sweep_view import Array, gate_values
from bayeskdp.plot.maps import MapGrid, draw_map, radar_colours, robust_top, zoom_to_echo

REFLECTIVITY_LIMITS = (-5.0, 65.0)  # dBZ; chosen to span attenuated rain to hail
TITLES = {"DBZH": "Measured", "DBZH_CORR": "Corrected", "DBZH_REF": "Reference"}


def plot_comparison(matched: xr.Dataset) -> Figure:
    """Draw what `bayeskdp.validation.comparison.compare` returned."""
    fields = {name: gate_values(matched, name) for name in TITLES}
    reference = fields["DBZH_REF"]
    grid = MapGrid.of(matched, len(reference))
    figure = Figure(figsize=(15, 9), layout="constrained")
    figure.suptitle(
        f"{matched.attrs['count']:,} gates matched to a radar {matched.attrs['site_distance_km']:.0f} km away"
    )
    top, bottom = figure.subplots(2, 3)

    colours = radar_colours("ChaseSpectral")
    for axes, (name, title) in zip(top, TITLES.items(), strict=True):
        _draw_field(axes, grid, fields[name], title, "Reflectivity (dBZ)", colours, REFLECTIVITY_LIMITS)
    for axes, name, stage in zip(bottom, ("DBZH", "DBZH_CORR"), ("before", "after"), strict=False):
        _draw_scatter(axes, reference, fields[name])
        bias, rmse = matched.attrs[f"bias_{stage}"], matched.attrs[f"rmse_{stage}"]
        axes.set_title(f"{stage.capitalize()} correction: bias {bias:+.1f} dB, RMSE {rmse:.1f} dB")
        axes.set_ylabel(f"{TITLES[name]} (dBZ)")
    error = fields["DBZH_CORR"] - reference
    reach = robust_top(np.abs(error), 5.0)
    colours = radar_colours("balance")
    _draw_field(bottom[2], grid, error, "Corrected minus reference", "Difference (dB)", colours, (-reach, reach))
    return figure


def _draw_field(
    axes: Axes, grid: MapGrid, values: Array, title: str, label: str, colours: Colormap, limits: tuple[float, float]
) -> None:
    if grid.has_area:
        draw_map(axes, grid, values, title=title, label=label, colours=colours, limits=limits)
        zoom_to_echo(axes, grid, np.isfinite(values))
    else:
        axes.plot(grid.range_km, values.T)
        axes.set(title=title, xlabel="Range (km)", ylabel=label, ylim=limits)


def _draw_scatter(axes: Axes, reference: Array, values: Array) -> None:
    edges = np.arange(REFLECTIVITY_LIMITS[0], REFLECTIVITY_LIMITS[1] + 1)
    known = np.isfinite(reference)
    counts = np.histogram2d(values[known], reference[known], bins=edges)[0]
    mesh = axes.pcolormesh(edges, edges, counts, norm=LogNorm(1, max(10, counts.max())), cmap="viridis")
    axes.figure.colorbar(mesh, ax=axes, label="Gates in each 1 dB square", shrink=0.85)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(xlabel="Reference (dBZ)", aspect="equal")
