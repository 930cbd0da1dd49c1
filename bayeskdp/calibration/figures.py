"""The report's pictures. They are drawn without pyplot, so no global state changes."""

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayeskdp.calibration.result import MOMENTS

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#777777"  # Okabe and Ito's, safe for colour-blind readers
_WIDTH_INCHES = 11.0
_MOST_ELEVATIONS = 4
_MOST_BARS = 150  # scans; more would merge into a block


def _figure(rows: int, columns: int, inches: float, sharex: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH_INCHES, inches), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, sharex=sharex).ravel())


def _interval(found: xr.Dataset, name: str) -> np.ndarray:
    return np.array([found[name + end].values for end in ("", "_lower", "_upper")])


def _say_unknown(axes: Axes) -> None:
    axes.text(0.5, 0.5, "unknown", transform=axes.transAxes, ha="center", va="center", color=_GREY, size=14)


def biases(found: xr.Dataset) -> Figure:
    """Each bias beside what each source alone says; over several scans, the median of what they say."""
    figure, panels = _figure(1, 2, 2.3)
    sources, by_source = found["source"].values, _interval(found, "bias_by_source")
    for axes, name, numbers in zip(panels, MOMENTS, (range(1), range(1, sources.size)), strict=True):
        rows = {"result": _interval(found, name)}
        for number in numbers:
            told = by_source[:, np.isfinite(by_source[0, :, number]), number]
            rows[sources[number]] = np.median(told, axis=1) if told.size else np.full(3, np.nan)
        for row, (middle, lower, upper) in enumerate(rows.values()):
            colour, width = (_GREY, 2) if row else (_BLUE, 4)
            axes.plot([lower, upper], [row, row], color=colour, lw=width)
            axes.plot(middle, row, "o", color=colour, ms=4 + width)
            if np.isnan(middle):
                words = "none in these scans" if row else "unknown"
                axes.text(0.02, row, words, transform=axes.get_yaxis_transform(), va="center", color=_GREY)
        if np.isnan(list(rows.values())).all():
            axes.set_xticks([])
        else:
            axes.axvline(0, color="black", lw=0.8, ls="--")
        axes.set_yticks(range(len(rows)), list(rows))
        axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"bias of {MOMENTS[name]}, dB")
    return figure


def series(found: xr.Dataset) -> Figure:
    figure, panels = _figure(3, 1, 6.5, sharex=True)
    times = found["time"].values
    timed = not np.isnat(times).any() and times[-1] > times[0]
    when = times if timed else np.arange(times.size)
    labels = {name: f"bias of {moment}, dB" for name, moment in MOMENTS.items()} | {"system_phase": "system phase, °"}
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        middle, lower, upper = _interval(found, f"{name}_series")
        told = np.isfinite(middle)
        axes.vlines(when[told], lower[told], upper[told], color=_BLUE, alpha=0.5 if times.size < _MOST_BARS else 0.08)
        axes.plot(when, middle, "o", color=_BLUE, ms=4 if times.size < _MOST_BARS else 1)
        axes.plot(when[~told], np.full((~told).sum(), 0.04), "x", color=_GREY, transform=axes.get_xaxis_transform())
        axes.set_ylabel(label)
        if not told.any():
            _say_unknown(axes)
            axes.set_yticks([])
        elif name in MOMENTS:
            axes.plot(when[told], found[f"{name}_level"].values[told], color="black", lw=1)
            for moment in when[found[f"{name}_jump"].values != 0]:
                axes.axvline(moment, color=_ORANGE)
    axis = panels[-1].xaxis
    if timed:
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
    else:
        axis.set_major_locator(MaxNLocator(integer=True))
    axis.set_label_text("time, UTC" if timed else "scan")
    return figure


def blockage(found: xr.Dataset) -> Figure | None:
    """The lowest elevations at which anything is known."""
    shown = found.dropna("elevation", how="all", subset=["blockage"]).isel(elevation=slice(_MOST_ELEVATIONS))
    if not (count := shown.sizes["elevation"]):
        return None
    figure, panels = _figure(count, 1, 0.6 + 1.4 * count, sharex=True)
    azimuth, top = shown["azimuth"].values, max(float(shown["blockage_upper"].max()), 5.0) + 0.5
    for number, axes in enumerate(panels):
        loss, lower, upper = _interval(shown.isel(elevation=number), "blockage")
        axes.fill_between(azimuth, -1, top, where=np.isnan(loss), color="#EEEEEE", lw=0, step="mid")
        axes.fill_between(azimuth, lower, upper, color=_BLUE, alpha=0.3, lw=0, step="mid")
        axes.plot(azimuth, loss, color=_BLUE, drawstyle="steps-mid", marker=".", ms=2)
        axes.set(ylim=(-0.5, top), ylabel=f"loss at {shown['elevation'].values[number]:g}°, dB")
    _label_azimuth(panels[-1])
    return figure


def system_phase(found: xr.Dataset) -> Figure | None:
    middle, lower, upper = _interval(found, "system_phase")
    if np.isnan(middle).all():
        return None
    figure, (axes,) = _figure(1, 1, 2.3)
    axes.errorbar(found["sector"], middle, [middle - lower, upper - middle], fmt="o", color=_BLUE, ms=4)
    axes.set_ylabel("system phase, °")
    _label_azimuth(axes)
    return figure


def _label_azimuth(axes: Axes) -> None:
    axes.set(xlim=(0, 360), xticks=range(0, 361, 30), xlabel="azimuth, °")
