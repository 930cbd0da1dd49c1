"""Figures 1 to 6 of Li et al. (2017), each with the printed settings and with learned ones."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import ndimage

from bayeskdp.io.sweep_view import Array
from bayeskdp.plot.maps import draw_map, mark_ray, radar_colours, robust_top, zoom_to_echo
from bayeskdp.simulation.relations import rain_relations
from experiments.paper_runs import DEFAULT, METHODS, Study

# Okabe and Ito's colours, which colour-blind readers can tell apart
COLOURS = {"moving-average": "#E69F00", "iterative": "#009E73", "kalman": "#56B4E9", "particle": "#D55E00"}
DEFAULT_COLOUR = "#0072B2"
WINDOWS = ("moving average", "iterative")
SETTINGS = {
    "Printed settings, forward": ("Kalman, printed", "particle, printed"),
    "Learned parameters, forward": ("Kalman, learned", "particle, learned"),
    "Learned parameters, smoothed": ("Kalman, learned, smoothed", "particle, learned, smoothed", DEFAULT),
}
CORRECTED = (*WINDOWS, *SETTINGS["Printed settings, forward"], *SETTINGS["Learned parameters, smoothed"])
# Views, chosen by eye
DBZ_LIMITS = (0.0, 60.0)
AH_LIMITS = (1e-3, 20.0)  # dB/km
DETAIL_GATES = 30  # to each side of the largest Kdp
CLOSE_UP = 0.2  # half-width of a map, as a share of the range that echo reaches


def figures(study: Study, ray: int) -> Iterator[tuple[int, Figure]]:
    """By the paper's numbers. A single ray has no Figure 2, and a scan without reflectivity none after 3."""
    yield 1, phase_profiles(study, ray)
    if study.grid.has_area:
        yield 2, phase_maps(study, ray)
    yield 3, kdp_profiles(study, ray)
    if study.measured.reflectivity is not None:
        yield 4, corrected_reflectivity(study, far=False)
        yield 5, corrected_reflectivity(study, far=True)
        if study.measured.band:
            yield 6, scatter(study, study.measured.band)


def _figure(study: Study, heading: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height))
    figure.set_layout_engine("constrained", w_pad=0.1)
    figure.suptitle(f"{heading}\n{study.title}", parse_math=False)
    return figure


def _ray_name(study: Study, ray: int) -> str:
    azimuth = study.grid.azimuth[ray]
    return f"the ray at azimuth {azimuth:.1f}°" if np.isfinite(azimuth) else f"ray {ray}"


def _profiles(
    axes: Axes, study: Study, ray: int, gates: slice, field: str, labels: Iterable[str], dots: Array | None = None
) -> None:
    range_km, echo = study.grid.range_km[gates], study.echo[ray, gates]
    if dots is not None:
        axes.plot(range_km, dots[ray, gates], ".", color="0.55", markersize=3, label="measured")
    for label in labels:
        method = METHODS[label]
        style: dict[str, Any] = {"color": DEFAULT_COLOUR if label == DEFAULT else COLOURS[method.engine]}
        if field == "DBZH_CORR" and method.model == "printed":  # here they share the axes with the learned ones
            style["linestyle"] = ":"
        width = 2.6 if method.engine == "kalman" and label != DEFAULT else 1.2  # the particles often lie on top of it
        axes.plot(
            range_km, np.where(echo, study.runs[label][field][ray, gates], np.nan), label=label, lw=width, **style
        )
    if study.truth:
        axes.plot(range_km, study.truth[field][ray, gates], "--", color="black", linewidth=1, label="simulated truth")
    axes.set_xlabel("Range (km)")
    axes.grid(alpha=0.3)


def _echo_span(study: Study, ray: int) -> slice:
    gates = np.flatnonzero(study.common[ray])
    return slice(gates[0], gates[-1] + 1) if gates.size else slice(None)


def _legend(axes: Axes) -> None:
    axes.legend(loc="center left", bbox_to_anchor=(1.01, 0.5), frameon=False)


def phase_profiles(study: Study, ray: int) -> Figure:
    figure = _figure(study, f"Figure 1. Φdp along {_ray_name(study, ray)}", 14, 9)
    peak = int(np.nan_to_num(study.runs[DEFAULT]["KDP_EST"][ray]).argmax())
    detail = slice(max(peak - DETAIL_GATES, 0), peak + DETAIL_GATES)
    for (title, labels), row in zip(SETTINGS.items(), figure.subplots(3, 2, width_ratios=(3, 2)), strict=True):
        for axes, gates in zip(row, (_echo_span(study, ray), detail), strict=True):
            _profiles(axes, study, ray, gates, "PHIDP_EST", (*WINDOWS, *labels), study.raw)
            axes.set(ylabel="Φdp (°)", title="Detail at the largest Kdp" if gates is detail else title)
        _legend(row[1])
    return figure


def phase_maps(study: Study, ray: int) -> Figure:
    figure = _figure(study, "Figure 2. Measured phase, and Φdp from the particle method", 11.5, 10)
    top = 1.05 * robust_top(study.runs[DEFAULT]["PHIDP_EST"], 10.0, 99.9)
    bottom = -max(5.0, 0.05 * top)
    maps = {"Measured, offset removed": (study.folded - bottom) % study.period + bottom}
    maps |= {title: study.runs[labels[1]]["PHIDP_EST"] for title, labels in SETTINGS.items()}
    colours = radar_colours("HomeyerRainbow", grey_outside=True)
    for axes, (title, values) in zip(figure.subplots(2, 2).flat, maps.items(), strict=True):
        label = "Φdp (°)" if title in SETTINGS else "Ψ (°)"
        draw_map(axes, study.grid, values, title=title, label=label, colours=colours, limits=(bottom, top))
        zoom_to_echo(axes, study.grid, study.common)
        mark_ray(axes, study.grid, ray)
    return figure


def kdp_profiles(study: Study, ray: int) -> Figure:
    figure = _figure(study, f"Figure 3. Kdp along {_ray_name(study, ray)}", 14, 9)
    for (title, labels), axes in zip(SETTINGS.items(), figure.subplots(3, 1), strict=True):
        axes.axhline(0, color="0.4", linewidth=0.7)
        _profiles(axes, study, ray, _echo_span(study, ray), "KDP_EST", (*WINDOWS, *labels))
        axes.set(title=title, ylabel="Kdp (°/km)")
        _legend(axes)
    return figure


def _heaviest_rain(study: Study, far: bool) -> tuple[int, int, int]:
    """Ray and gate of the most Kdp in the nearest or the farthest third of the echo, and the gate where it ends."""
    kdp = ndimage.uniform_filter1d(np.nan_to_num(study.runs[DEFAULT]["KDP_EST"]), DETAIL_GATES, axis=1)
    end = int(np.quantile(np.nonzero(study.common)[1], 0.99)) + 1  # a few stray gates do not set it
    third = max(end // 3, 1)
    first, last = (end - third, end) if far else (0, third)
    ray, gate = np.unravel_index(kdp[:, first:last].argmax(), (len(kdp), last - first))
    return int(ray), first + int(gate), end


def corrected_reflectivity(study: Study, *, far: bool) -> Figure:
    grid, measured = study.grid, np.asarray(study.measured.reflectivity, float)
    ray, gate, end = _heaviest_rain(study, far)
    heading = f"Figure {4 + far}. Reflectivity {'far from' if far else 'near'} the radar, corrected by ZPHI"
    figure = _figure(study, heading, 16, 11 if grid.has_area else 5)
    parts = figure.subfigures(2, 1, height_ratios=(1, 1.9)) if grid.has_area else [figure]

    reach = max(int(CLOSE_UP * end), 1)
    gates, profile = slice(max(gate - reach, 0), gate + reach), parts[0].subplots()
    _profiles(profile, study, ray, gates, "DBZH_CORR", CORRECTED, measured)
    if study.reference is not None:
        profile.plot(grid.range_km[gates], study.reference[ray, gates], "k+", markersize=3, label="reference radar")
    profile.set(title=f"Along {_ray_name(study, ray)}", ylabel="Zh (dBZ)")
    _legend(profile)
    if not grid.has_area:
        return figure

    maps = {"measured": measured}
    if study.reference is not None:
        maps["reference radar"] = study.reference
    if study.truth:
        maps["simulated truth"] = study.truth["DBZH_CORR"]
    maps |= {label: study.runs[label]["DBZH_CORR"] for label in CORRECTED}
    panels = parts[1].subplots(2, (len(maps) + 1) // 2, sharex=True, sharey=True).ravel()
    x, y = (float(item[0]) for item in grid.project(grid.range_km[[gate]], grid.scan_angles[[ray]]))
    half, colours = reach * study.measured.gate_km, radar_colours("ChaseSpectral")
    for axes, (title, values) in zip(panels, maps.items(), strict=False):
        shown = np.where(study.echo, values, np.nan)
        mesh = draw_map(axes, grid, shown, title=title, label="", colours=colours, limits=DBZ_LIMITS)
        assert mesh.colorbar is not None
        mesh.colorbar.remove()  # one serves them all
        axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half), anchor="C")
        axes.label_outer()
        mark_ray(axes, grid, ray)
    for unused in panels[len(maps) :]:
        unused.set_axis_off()
    parts[1].colorbar(mesh, ax=list(panels), label="Zh (dBZ)", extend="both", shrink=0.8, aspect=30)
    return figure


def scatter(study: Study, band: str) -> Figure:
    figure = _figure(study, "Figure 6. Kdp and Ah against reflectivity, before and after correction", 16, 8.5)
    relations, common = rain_relations(band), study.common
    dbz_edges = np.linspace(*DBZ_LIMITS, 61)
    top = 1.3 * robust_top(study.runs[DEFAULT]["KDP_EST"], 1.0, 99.9)
    quantities = (
        ("KDP_EST", "Kdp (°/km)", np.linspace(-0.3 * top, top, 61), relations.kdp_from_zh, "linear"),
        ("AH", "Ah (dB/km)", np.geomspace(*AH_LIMITS, 61), relations.ah_from_zh, "log"),
    )
    panels, norm = figure.subplots(2, 4), LogNorm(1, max(10, common.sum() / 100))
    for label, row in zip(("particle, printed", "particle, learned, smoothed"), panels, strict=True):
        run = study.runs[label]
        stages = {"before": np.asarray(study.measured.reflectivity), "after": run["DBZH_CORR"]}
        for (field, name, edges, curve, scale), pair in zip(quantities, row.reshape(2, 2), strict=True):
            for axes, (stage, dbz) in zip(pair, stages.items(), strict=True):
                known = common & np.isfinite(dbz + run[field])
                counts = np.histogram2d(run[field][known], dbz[known], bins=(edges, dbz_edges))[0]
                mesh = axes.pcolormesh(dbz_edges, edges, counts, norm=norm, cmap=radar_colours("HomeyerRainbow"))
                axes.plot(dbz_edges, curve(10 ** (dbz_edges / 10)), "k", label=f"our T-matrix curve, {band} band")
                axes.set(
                    title=f"{label}\n{stage} correction",
                    xlabel="Zh (dBZ)",
                    ylabel=name,
                    yscale=scale,
                    ylim=edges[[0, -1]],
                )
    panels[1, 0].legend(loc="upper left")
    figure.colorbar(mesh, ax=panels, label="Gates in each bin", extend="max", shrink=0.8, aspect=30)
    return figure
