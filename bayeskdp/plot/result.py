"""The picture of a result: maps of what went in and what came out, and one ray with its intervals."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecFromSubplotSpec
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.io.identity import radar_name
from bayeskdp.io.nodata import PLAUSIBLE
from bayeskdp.io.scan import as_scan
from bayeskdp.io.sweep_view import Array, detected, gate_values, sweep_with
from bayeskdp.plot.maps import MapGrid, draw_map, mark_ray, radar_colours, robust_top, zoom_to_echo
from bayeskdp.quality.flags import Flag

__all__ = ["plot_result"]

ESTIMATE_COLOUR = "#0072B2"
# The least upper limits, chosen so that noise in a nearly dry sweep does not fill the scale
LEAST_PHASE = 10.0  # degrees
LEAST_KDP = 0.5  # degrees/km
LEAST_KDP_SD = 0.05  # degrees/km
LEAST_PIA = 1.0  # dB
LEAST_RATE = 5.0  # mm/h
DBZ_LIMITS = (-5.0, 65.0)
RAIN_DBZ, WEAK_WEIGHT = 28.0, 0.1  # in the choice of a ray, a rise of phase in weaker echo gets this weight
# What became of a gate, in rising order of precedence. The colours are Okabe and Ito's, for colour-blind readers.
FATES = (
    ("used", None, "#D9D9D9"),
    ("not measured", Flag.NOT_MEASURED, "#F0E442"),
    ("noise or clutter", Flag.NOT_WEATHER, "#56B4E9"),
    ("instrument", Flag.INSTRUMENT_RAMP, "#0072B2"),
    ("insects or birds", Flag.BIOLOGICAL, "#009E73"),
    ("foreign phase", Flag.FOREIGN_PHASE | Flag.UNEXPLAINED_STEP, "#000000"),
    ("interference", Flag.INTERFERENCE, "#CC79A7"),
    ("used, misfit", Flag.MISFIT, "#D55E00"),
)


def plot_result(result: Any, *, sweep: int | None = None, ray: int | None = None) -> Figure:
    """Draw maps of the measured phase, Φdp, Kdp, its uncertainty, Z, PIA and what became of each gate, and one ray.

    A result with a rain rate gets maps of that too. A PPI or sector is drawn in plan and an RHI as range and height.
    A single ray has no maps, and a method without uncertainty has no intervals.

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or path
        What `bayeskdp.estimate` returned, or the file that it was written to.
    sweep : int, optional
        The N of ``sweep_N`` in a DataTree. By default the first sweep with an estimate.
    ray : int, optional
        Position of the ray in the sweep. By default the ray with the largest rise of phase in rain.

    Returns
    -------
    matplotlib.figure.Figure
        Not known to pyplot: call its ``savefig``.

    Raises
    ------
    InputError
        If there is no estimate, or no such sweep or ray.
    """
    result = as_scan(result)
    name, dataset = sweep_with("KDP_EST", result, sweep)
    phidp = gate_values(dataset, "PHIDP_EST")
    grid = MapGrid.of(dataset, len(phidp))
    ray = _choose_ray(dataset, phidp, ray)

    columns = 5 if "RATE_EST" in dataset else 4
    figure = Figure(figsize=(4.75 * columns, 12) if grid.has_area else (11, 8), layout="constrained")
    figure.suptitle(_heading(result, name, dataset), parse_math=False)
    rows = 3 if _reflectivity(dataset) is not None else 2
    if grid.has_area:
        layout = figure.add_gridspec(2, 1, height_ratios=(1.5, 1))
        _draw_maps(figure, layout[0].subgridspec(2, columns), dataset, grid, ray)
        phase_axes, kdp_axes, *z_axes = layout[1].subgridspec(rows, 1).subplots(sharex=True, squeeze=False).flat
    else:
        phase_axes, kdp_axes, *z_axes = figure.subplots(rows, 1, sharex=True)
    _draw_ray(phase_axes, kdp_axes, dataset, grid, ray)
    for axes in z_axes:
        _draw_reflectivity(axes, dataset, grid, ray)
    [kdp_axes, *z_axes][-1].set_xlabel("Range (km)")
    return figure


def _choose_ray(dataset: xr.Dataset, phidp: Array, ray: int | None) -> int:
    rays = len(phidp)
    if ray is None:
        # Take the largest rise of Φdp over used gates. Weak echo counts little, so that a ray of rain is shown.
        dbz, steps = _reflectivity(dataset), np.diff(phidp, axis=1) * (_flags(dataset)[:, 1:] == 0)
        rise = np.nansum(steps if dbz is None else steps * np.where(dbz[:, 1:] > RAIN_DBZ, 1, WEAK_WEIGHT), axis=1)
        return int(np.argmax(np.where(np.isfinite(phidp).any(axis=1), rise, -np.inf)))
    if not -rays <= ray < rays:
        raise InputError(f"there is no ray {ray}: the sweep has rays 0 to {rays - 1}")
    return ray % rays


def _heading(result: xr.DataTree | xr.Dataset, sweep_name: str, dataset: xr.Dataset) -> str:
    parts = [radar_name(result), sweep_name.replace("_", " ")]
    if "time" in dataset.variables and dataset["time"].dtype.kind == "M":
        times = np.ravel(dataset["time"])
        parts += [f"{np.datetime_as_string(start, 's').replace('T', ' ')} UTC" for start in np.sort(times)[:1]]
    return ", ".join(part for part in parts if part and not part.startswith("NaT"))


def _flags(dataset: xr.Dataset) -> NDArray[np.int64]:
    like = gate_values(dataset, "KDP_FLAG" if "KDP_FLAG" in dataset else "KDP_EST")
    return np.nan_to_num(like).astype(np.int64) * ("KDP_FLAG" in dataset)


def _reflectivity(dataset: xr.Dataset) -> Array | None:
    """As measured, in dBZ, without the file's no-echo codes."""
    if "DBZH_CORR" in dataset and "PIA" in dataset:
        return gate_values(dataset, "DBZH_CORR") - gate_values(dataset, "PIA")
    facts = detected(dataset)
    if facts.get("reflectivity_field") not in dataset or "reflectivity_units" in facts:
        return None
    dbz = gate_values(dataset, facts["reflectivity_field"])
    return np.where(dbz > PLAUSIBLE["reflectivity"][0], dbz, np.nan)


def _measured_phase(dataset: xr.Dataset) -> tuple[Array, float]:
    """The measured phase in degrees, rising and without the offset but still folded, and its period."""
    facts = detected(dataset)
    period = float(facts.get("period") or 360)
    if facts.get("phase_field") not in dataset:
        return np.full_like(gate_values(dataset, "PHIDP_EST"), np.nan), period
    phase = gate_values(dataset, facts["phase_field"])
    phase = np.where(_flags(dataset) & Flag.NO_PHASE, np.nan, phase)  # a file's no-data codes decode as values
    if facts.get("phase_units") == "radians":
        phase = np.degrees(phase)
    offset = np.nan_to_num(float(facts.get("offset") or 0))  # a dry sweep has none
    return float(facts.get("phase_sign") or 1) * (phase - offset), period


def _draw_maps(figure: Figure, places: GridSpecFromSubplotSpec, dataset: xr.Dataset, grid: MapGrid, ray: int) -> None:
    phidp, kdp = gate_values(dataset, "PHIDP_EST"), gate_values(dataset, "KDP_EST")
    phase, period = _measured_phase(dataset)
    top, kdp_top = 1.05 * robust_top(phidp, LEAST_PHASE, 99.9), robust_top(kdp, LEAST_KDP)
    bottom = -max(5.0, 0.05 * top)
    panels = [figure.add_subplot(places[0])]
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
    if (dbz := _reflectivity(dataset)) is not None:
        maps.append((dbz, "Measured reflectivity", "Z (dBZ)", DBZ_LIMITS))
    if "PIA" in dataset and "DBZH_CORR" in dataset:
        pia, corrected = (np.where(np.isfinite(kdp), gate_values(dataset, x), np.nan) for x in ("PIA", "DBZH_CORR"))
        maps.append((pia, "Attenuation", "PIA (dB)", (0, robust_top(pia, LEAST_PIA, 99.9))))
        maps.append((corrected, "Corrected reflectivity", "Z (dBZ)", DBZ_LIMITS))
    if "RATE_EST" in dataset:
        rate = np.where(np.isfinite(kdp), gate_values(dataset, "RATE_EST"), np.nan)
        maps.append((rate, "Rain rate", "Rate (mm/h)", (0, robust_top(rate, LEAST_RATE))))
        if "RATE_UPPER" in dataset:
            width = gate_values(dataset, "RATE_UPPER") - gate_values(dataset, "RATE_LOWER") + 0 * rate
            maps.append((width, "Uncertainty of the rate", "Width of the interval (mm/h)", maps[-1][-1]))
    colours = radar_colours("HomeyerRainbow")
    for values, title, label, limits in maps:
        panels.append(figure.add_subplot(places[len(panels)]))
        draw_map(panels[-1], grid, values, title=title, label=label, colours=colours, limits=limits)
    panels.append(figure.add_subplot(places[len(panels)]))
    _draw_fates(panels[-1], dataset, grid)
    for number, axes in enumerate(panels):
        if number % places.ncols:
            axes.set_ylabel("")
        zoom_to_echo(axes, grid, np.isfinite(kdp))
        mark_ray(axes, grid, ray)


def _draw_fates(axes: Axes, dataset: xr.Dataset, grid: MapGrid) -> None:
    flags = _flags(dataset)
    fate = np.where(flags == 0, 0.0, np.nan)
    for number, (_, bits, _) in enumerate(FATES[1:], 1):
        fate[flags & int(bits or 0) != 0] = number
    colours, limits = ListedColormap([colour for *_, colour in FATES]), (-0.5, len(FATES) - 0.5)
    mesh = draw_map(
        axes, grid, fate, title="What became of each gate", label="", colours=colours, limits=limits, extend="neither"
    )
    assert mesh.colorbar is not None
    mesh.colorbar.set_ticks(range(len(FATES)), labels=[name for name, *_ in FATES])


def _draw_reflectivity(axes: Axes, dataset: xr.Dataset, grid: MapGrid, ray: int) -> None:
    dbz = _reflectivity(dataset)
    assert dbz is not None
    axes.plot(grid.range_km, dbz[ray], ".", color="0.45", markersize=3, label="Measured")
    if "DBZH_CORR" in dataset:
        corrected = np.where(np.isfinite(gate_values(dataset, "KDP_EST")), gate_values(dataset, "DBZH_CORR"), np.nan)
        axes.plot(grid.range_km, corrected[ray], color=ESTIMATE_COLOUR, linewidth=1, label="With PIA added")
    axes.set_ylabel("Z (dBZ)")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right")


def _draw_ray(phase_axes: Axes, kdp_axes: Axes, dataset: xr.Dataset, grid: MapGrid, ray: int) -> None:
    phidp = gate_values(dataset, "PHIDP_EST")[ray]
    phase, period = _measured_phase(dataset)
    unfolded = phidp + (phase[ray] - phidp + period / 2) % period - period / 2
    unfolded[_flags(dataset)[ray] & ~int(Flag.MISFIT | Flag.UNEXPLAINED_STEP) != 0] = np.nan
    phase_axes.plot(grid.range_km, unfolded, ".", color="0.45", markersize=3, label="Measured, unfolded")
    kdp_axes.axhline(0, color="0.6", linewidth=0.7)

    for axes, quantity, label in ((phase_axes, "PHIDP", "Φdp (°)"), (kdp_axes, "KDP", "Kdp (°/km)")):
        axes.plot(grid.range_km, gate_values(dataset, f"{quantity}_EST")[ray], color=ESTIMATE_COLOUR, label="Estimate")
        if f"{quantity}_LOWER" in dataset and f"{quantity}_UPPER" in dataset:
            lower, upper = (gate_values(dataset, f"{quantity}_{edge}")[ray] for edge in ("LOWER", "UPPER"))
            name = _interval_label(dataset)
            axes.fill_between(grid.range_km, lower, upper, color=ESTIMATE_COLOUR, alpha=0.3, linewidth=0, label=name)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)

    angles = (("azimuth", grid.azimuth[ray]), ("elevation", grid.elevation[ray]))
    phase_axes.set_title(f"Ray {ray}" + "".join(f", {name} {at:.1f}°" for name, at in angles if np.isfinite(at)))
    phase_axes.legend(loc="upper left")
    if (shown := grid.range_km[np.isfinite(phidp)]).size:
        kdp_axes.set_xlim(0, 1.03 * shown[-1])  # stray echo far out would squeeze the estimate
    else:
        kdp_axes.set_xlim(grid.range_km[0], grid.range_km[-1])
        phase_axes.text(0.5, 0.5, "No estimate on this ray", ha="center", va="center", transform=phase_axes.transAxes)


def _interval_label(dataset: xr.Dataset) -> str:
    level = dataset["KDP_LOWER"].attrs.get("level") if "KDP_LOWER" in dataset else None
    return "Interval" if level is None else f"{100 * float(level):.4g}% interval"
