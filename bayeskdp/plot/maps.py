"""Draw a sweep's fields on Matplotlib axes: in plan for a PPI or sector, as range and height for an RHI."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap

from bayeskdp.io.layout import scan_angle
from bayeskdp.io.sweep_view import Array, gate_ranges_km, ray_angles
from bayeskdp.physics.beam import beam_position, ray_spacing

WIDEST_JOINED_GAP = 1.75  # ray spacings; a wider gap is a missing ray and stays blank
WIDEST_RAY = 10.0  # degrees; a few scattered rays are not spread over the circle
OUT_OF_RANGE_COLOUR = "0.8"


@dataclass(frozen=True)
class MapGrid:
    """Where the gates of a sweep lie."""

    range_km: Array  # (gates,)
    azimuth: Array  # (rays,) degrees
    elevation: Array  # (rays,) degrees
    is_rhi: bool

    @classmethod
    def of(cls, sweep: xr.Dataset, rays: int) -> "MapGrid":
        azimuth, elevation = ray_angles(sweep, "azimuth", rays), ray_angles(sweep, "elevation", rays)
        return cls(gate_ranges_km(sweep), azimuth, elevation, scan_angle(sweep) == "elevation")

    @property
    def scan_angles(self) -> Array:
        return self.elevation if self.is_rhi else self.azimuth

    @property
    def has_area(self) -> bool:
        """False for a single ray, and for rays without angles."""
        return ray_spacing(self.scan_angles) > 0

    def project(self, range_km: Array, angle: Array) -> tuple[Array, Array]:
        """Map coordinates in km of slant ranges at scan angles."""
        if self.is_rhi:
            return beam_position(range_km, angle)
        known = self.elevation[np.isfinite(self.elevation)]
        ground_km, _ = beam_position(range_km, np.array(np.median(known) if known.size else 0.0))
        return ground_km * np.sin(np.radians(angle)), ground_km * np.cos(np.radians(angle))


def radar_colours(name: str, *, grey_outside: bool = False) -> Colormap:
    """One of cmweather's maps for colour-blind readers, such as ``"ChaseSpectral"`` or ``"HomeyerRainbow"``."""
    from cmweather import cm_colorblind  # importing it registers colour maps with Matplotlib

    colours: Colormap = getattr(cm_colorblind, name)
    return colours.with_extremes(under=OUT_OF_RANGE_COLOUR, over=OUT_OF_RANGE_COLOUR) if grey_outside else colours


def robust_top(values: Array, least: float, percentile: float = 99.5) -> float:
    """An upper colour limit that a few extreme gates do not set, and that is at least ``least``."""
    finite = values[np.isfinite(values)]
    return max(least, float(np.percentile(finite, percentile))) if finite.size else least


def draw_map(
    axes: Axes,
    grid: MapGrid,
    values: Array,
    *,
    title: str,
    label: str,
    colours: Colormap,
    limits: tuple[float, float],
    extend: str = "both",
) -> QuadMesh:
    """Draw a (rays, gates) field with its colour bar. NaN stays blank."""
    angle_edges, rows = _ray_edges(grid.scan_angles)
    half_gate = (grid.range_km[1] - grid.range_km[0]) / 2
    range_edges = np.maximum(np.append(grid.range_km - half_gate, grid.range_km[-1] + half_gate), 0)
    x, y = grid.project(range_edges, angle_edges[:, None])
    cells = np.where(rows[:, None] >= 0, values[rows], np.nan)
    mesh = axes.pcolormesh(x, y, cells, cmap=colours, vmin=limits[0], vmax=limits[1], rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label, extend=extend, shrink=0.85)
    if grid.is_rhi:
        axes.set(title=title, xlabel="Ground distance (km)", ylabel="Height above radar (km)")
    else:
        axes.set(title=title, xlabel="East of radar (km)", ylabel="North of radar (km)", aspect="equal")
    return mesh


def zoom_to_echo(axes: Axes, grid: MapGrid, echo: np.ndarray) -> None:
    """Limit the view to the radar and the gates where the (rays, gates) mask is true, if there are any."""
    x, y = grid.project(grid.range_km, grid.scan_angles[:, None])
    shown = echo & np.isfinite(x)
    if not shown.any():
        return
    corners = np.array([np.append(coordinate[shown], 0) for coordinate in (x, y)])
    low, high = corners.min(axis=1), corners.max(axis=1)
    span = np.maximum(high - low, 1.0)
    margin = 0.04 * span if grid.is_rhi else (1.08 * span.max() - span) / 2
    axes.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))


def mark_ray(axes: Axes, grid: MapGrid, ray: int) -> None:
    """A dashed line along one ray, visible on dark and light colours."""
    x, y = grid.project(grid.range_km, grid.scan_angles[ray : ray + 1])
    axes.plot(x, y, color="black", gapcolor="white", linestyle="--", linewidth=0.9, scalex=False, scaley=False)


def _ray_edges(angles: Array) -> tuple[Array, np.ndarray]:
    """Edges of the mesh's rows in degrees, and the ray that each row shows: -1 for a gap between rays."""
    known = np.flatnonzero(np.isfinite(angles))
    order = known[np.argsort(angles[known] % 360, kind="stable")]
    centres = angles[order] % 360
    spacing = min(ray_spacing(angles), WIDEST_RAY)
    gaps = np.diff(centres, append=centres[0] + 360)
    joined = gaps <= WIDEST_JOINED_GAP * spacing
    reach = np.where(joined, gaps, spacing) / 2
    # Each ray is followed by a blank row, which is dropped where it has no width.
    edges = np.column_stack([centres - np.roll(reach, 1), centres + reach]).ravel()
    rows = np.column_stack([order, np.full(order.size, -1)]).ravel()[:-1]
    kept = np.column_stack([np.ones_like(joined), ~joined]).ravel()[:-1]
    return np.append(edges[:-1][kept], edges[-1]), rows[kept]
