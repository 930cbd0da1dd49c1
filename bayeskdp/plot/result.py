"""The picture of a result: four maps and one ray with its bands."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayeskdp.core.errors import InputError
from bayeskdp.io.sweep_view import Array, detected, gate_values, sweep_with
from bayeskdp.plot.maps import MapGrid, draw_map, mark_ray, radar_colours, robust_top, zoom_to_echo
from bayeskdp.quality.control import Flag

__all__ = ["plot_result"]

ESTIMATE_COLOUR = "#0072B2"
# The least upper limits, chosen so that noise in a nearly dry sweep does not fill the scale
LEAST_PHASE = 10.0  # degrees
LEAST_KDP = 0.5  # degrees/km
LEAST_KDP_SD = 0.05  # degrees/km


def plot_result(result: xr.DataTree | xr.Dataset, *, sweep: int | None = None, ray: int | None = None) -> Figure:
    """Draw maps of the measured phase, Φdp, Kdp and its uncertainty, and one ray with its bands.

    A PPI or sector is drawn in plan and an RHI as range and height. A single ray has no maps, and a method
    without uncertainty has no bands.

    Parameters
    ----------
    result : xarray.DataTree or xarray.Dataset
        What `bayeskdp.estimate` returned, or its file opened again.
    sweep : int, optional
        The N of ``sweep_N`` in a DataTree. By default the first sweep with an estimate.
    ray : int, optional
        Position of the ray in the sweep. By default the ray with the largest rise of phase within echo.

    Returns
    -------
    matplotlib.figure.Figure
        Not known to pyplot: call its ``savefig``.

    Raises
    ------
    InputError
        If there is no estimate, or no such sweep or ray.
    """
    name, dataset = sweep_with("KDP_EST", result, sweep)
    phidp = gate_values(dataset, "PHIDP_EST")
    grid = MapGrid.of(dataset, len(phidp))
    ray = _choose_ray(phidp, ray)

    figure = Figure(figsize=(18, 9) if grid.has_area else (11, 6), layout="constrained")
    figure.suptitle(_heading(result, name, dataset), parse_math=False)
    if grid.has_area:
        layout = figure.add_gridspec(2, 1, height_ratios=(1, 1.25))
        map_row = layout[0].subgridspec(1, 4 if "KDP_SD" in dataset else 3)
        _draw_maps(list(map_row.subplots(squeeze=False).flat), dataset, grid, ray)
        phase_axes, kdp_axes = layout[1].subgridspec(2, 1).subplots(sharex=True, squeeze=False).flat
    else:
        phase_axes, kdp_axes = figure.subplots(2, 1, sharex=True)
    _draw_ray(phase_axes, kdp_axes, dataset, grid, ray)
    return figure


def _choose_ray(phidp: Array, ray: int | None) -> int:
    rays = len(phidp)
    if ray is None:
        # Steps across gaps are left out, or a patch of second-trip echo would win.
        rise = np.nansum(np.diff(phidp, axis=1), axis=1)
        return int(np.argmax(np.where(np.isfinite(phidp).any(axis=1), rise, -np.inf)))
    if not -rays <= ray < rays:
        raise InputError(f"there is no ray {ray}: the sweep has rays 0 to {rays - 1}")
    return ray % rays


def _heading(result: xr.DataTree | xr.Dataset, sweep_name: str, dataset: xr.Dataset) -> str:
    parts = [str(result.attrs.get("instrument_name", "")).removeprefix("None"), sweep_name.replace("_", " ")]
    if "time" in dataset.variables and dataset["time"].dtype.kind == "M":
        times = np.ravel(dataset["time"])
        parts += [f"{np.datetime_as_string(start, 's').replace('T', ' ')} UTC" for start in np.sort(times)[:1]]
    return ", ".join(part for part in parts if part and not part.startswith("NaT"))


def _measured_phase(dataset: xr.Dataset) -> tuple[Array, float]:
    """The measured phase in degrees, rising and without the offset but still folded, and its period."""
    facts = detected(dataset)
    period = float(facts.get("period") or 360)
    if facts.get("phase_field") not in dataset:
        return np.full_like(gate_values(dataset, "PHIDP_EST"), np.nan), period
    phase = gate_values(dataset, facts["phase_field"])
    if "KDP_FLAG" in dataset:  # a file's no-data codes decode as values
        phase = np.where(np.nan_to_num(gate_values(dataset, "KDP_FLAG")).astype(int) & Flag.NO_PHASE, np.nan, phase)
    if facts.get("phase_units") == "radians":
        phase = np.degrees(phase)
    offset = np.nan_to_num(float(facts.get("offset") or 0))  # a dry sweep has none
    return float(facts.get("phase_sign") or 1) * (phase - offset), period


def _draw_maps(panels: list[Axes], dataset: xr.Dataset, grid: MapGrid, ray: int) -> None:
    phidp, kdp = gate_values(dataset, "PHIDP_EST"), gate_values(dataset, "KDP_EST")
    phase, period = _measured_phase(dataset)
    top, kdp_top = 1.05 * robust_top(phidp, LEAST_PHASE, 99.9), robust_top(kdp, LEAST_KDP)
    bottom = -max(5.0, 0.05 * top)
    draw_map(
        panels[0],
        grid,
        (phase - bottom) % period + bottom,
        title="Measured phase, offset removed",
        label="Ψ (°)",
        colours=radar_colours("HomeyerRainbow", grey_outside=True),
        limits=(bottom, min(top, bottom + period)),
    )
    maps = [
        (phidp, "Propagation phase", "Φdp (°)", (bottom, top)),
        (kdp, "Specific differential phase", "Kdp (°/km)", (-0.1 * kdp_top, kdp_top)),
    ]
    if "KDP_SD" in dataset:
        spread = gate_values(dataset, "KDP_SD")
        maps.append((spread, "Uncertainty of Kdp", "Standard deviation (°/km)", (0, robust_top(spread, LEAST_KDP_SD))))
    colours = radar_colours("HomeyerRainbow")
    for axes, (values, title, label, limits) in zip(panels[1:], maps, strict=True):
        draw_map(axes, grid, values, title=title, label=label, colours=colours, limits=limits)
    for axes in panels:
        zoom_to_echo(axes, grid, np.isfinite(kdp))
        mark_ray(axes, grid, ray)


def _draw_ray(phase_axes: Axes, kdp_axes: Axes, dataset: xr.Dataset, grid: MapGrid, ray: int) -> None:
    phidp = gate_values(dataset, "PHIDP_EST")[ray]
    phase, period = _measured_phase(dataset)
    unfolded = phidp + (phase[ray] - phidp + period / 2) % period - period / 2
    if "KDP_FLAG" in dataset:
        unfolded[gate_values(dataset, "KDP_FLAG")[ray] != 0] = np.nan
    phase_axes.plot(grid.range_km, unfolded, ".", color="0.45", markersize=3, label="Measured, unfolded")
    kdp_axes.axhline(0, color="0.6", linewidth=0.7)

    for axes, quantity, label in ((phase_axes, "PHIDP", "Φdp (°)"), (kdp_axes, "KDP", "Kdp (°/km)")):
        axes.plot(grid.range_km, gate_values(dataset, f"{quantity}_EST")[ray], color=ESTIMATE_COLOUR, label="Estimate")
        if f"{quantity}_LOWER" in dataset and f"{quantity}_UPPER" in dataset:
            lower, upper = (gate_values(dataset, f"{quantity}_{edge}")[ray] for edge in ("LOWER", "UPPER"))
            band = _band_label(dataset)
            axes.fill_between(grid.range_km, lower, upper, color=ESTIMATE_COLOUR, alpha=0.3, linewidth=0, label=band)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)

    angles = (("azimuth", grid.azimuth[ray]), ("elevation", grid.elevation[ray]))
    phase_axes.set_title(f"Ray {ray}" + "".join(f", {name} {at:.1f}°" for name, at in angles if np.isfinite(at)))
    phase_axes.legend(loc="upper left")
    kdp_axes.set_xlabel("Range (km)")
    if not np.isfinite(phidp).any():
        kdp_axes.set_xlim(grid.range_km[0], grid.range_km[-1])
        phase_axes.text(0.5, 0.5, "No estimate on this ray", ha="center", va="center", transform=phase_axes.transAxes)


def _band_label(dataset: xr.Dataset) -> str:
    level = dataset["KDP_LOWER"].attrs.get("level") if "KDP_LOWER" in dataset else None
    return "Band" if level is None else f"{100 * float(level):.4g}% band"
