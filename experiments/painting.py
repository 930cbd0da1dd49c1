"""What real radars and converters do to a scan, painted on simulated weather so that the answer stays known.

Each defect takes a `Canvas` and its sizes, and gives the damaged scan with the gates that it touches.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import uniform_filter1d

from bayeskdp.simulation.settings import SceneSettings
from bayeskdp.simulation.storm import simulate_scene

_BLANK = dict.fromkeys(("PHIDP", "DBZH", "ZDR", "RHOHV"), np.nan)
_ADP_OVER_AH = 0.16  # of rain at X band


class Damaged(NamedTuple):
    scan: xr.Dataset | xr.DataTree  # in a volume, the sweep with a known answer comes last
    touched: NDArray[np.bool_] | bool = True


class Canvas(NamedTuple):
    """A simulated sweep with its truth. Phases that are painted on it count from the system offset."""

    settings: SceneSettings
    sweep: xr.Dataset
    truth: xr.Dataset

    @property
    def azimuth(self) -> NDArray:
        return self.sweep.azimuth.values[:, None]

    @property
    def km(self) -> NDArray:
        return self.sweep.range.values[None] / 1e3

    @property
    def scored(self) -> NDArray[np.bool_]:
        return self.truth.scored.values > 0

    @property
    def phase(self) -> NDArray:
        """As measured, but unfolded and without the offset."""
        true, period = self.truth.PHIDP.values, self.settings.period
        return true + (self.sweep.PHIDP.values - self.settings.offset - true + period / 2) % period - period / 2

    def noise(self, sd: float) -> NDArray:
        return np.random.default_rng([self.settings.seed, int(1000 * sd)]).normal(0, sd, self.scored.shape)

    def sector(self, first: float, width: float, near: float = 0.0, far: float = np.inf) -> NDArray[np.bool_]:
        return ((self.azimuth - first) % 360 < width) & (self.km > near) & (self.km < far)

    def painted(self, where: ArrayLike = True, phase: ArrayLike | None = None, **moments: Any) -> xr.Dataset:
        if phase is not None:
            moments["PHIDP"] = (np.asarray(phase) + self.settings.offset) % self.settings.period
        return self.sweep.assign(
            {k: self.sweep[k].copy(data=np.where(where, x, self.sweep[k].values)) for k, x in moments.items()}
        )

    def overlaid(self, where: ArrayLike, dbz: NDArray, phase: NDArray, rhohv: ArrayLike = 0.97) -> xr.Dataset:
        """With a second echo of round targets, whose powers and covariance add to the weather's."""
        horizontal, other = 10 ** (self.sweep.DBZH.values / 10), 10 ** (dbz / 10)
        vertical = horizontal / 10 ** (self.sweep.ZDR.values / 10)
        cross = np.sqrt(horizontal * vertical) * self.sweep.RHOHV.values * np.exp(1j * np.radians(self.phase))
        cross = cross + rhohv * other * np.exp(1j * np.radians(phase))
        horizontal, vertical = horizontal + other, vertical + other
        moments = {"DBZH": 10 * np.log10(horizontal), "ZDR": 10 * np.log10(horizontal / vertical)}
        return self.painted(where, np.angle(cross, True), RHOHV=abs(cross) / np.sqrt(horizontal * vertical), **moments)

    def dry_within(self, km: float) -> "Canvas":
        """The same weather without the rain in the first km, nor the phase and attenuation that it made."""
        near = self.km < km
        phidp, pia = (self.truth[name].values[:, near.sum(), None] for name in ("PHIDP", "PIA"))
        moments = {"DBZH": self.sweep.DBZH.values + pia, "ZDR": self.sweep.ZDR.values + _ADP_OVER_AH * pia}
        sweep = self._replace(sweep=self.painted(phase=self.phase - phidp, **moments)).painted(near, **_BLANK)
        answers = {"PHIDP": self.truth.PHIDP - phidp, "PIA": self.truth.PIA - pia, "scored": self.truth.scored}
        return Canvas(self.settings, sweep, self.truth.assign({name: x * ~near for name, x in answers.items()}))


@functools.cache
def canvas_of(settings: SceneSettings) -> Canvas:
    measured, truth = simulate_scene(settings)
    return Canvas(settings, measured["sweep_0"].to_dataset(), truth)


# What converters do.


def kdp_under_the_phases_name(c: Canvas) -> Damaged:
    kdp = c.truth.KDP.variable.copy(data=c.truth.KDP.values + c.noise(0.3))
    return Damaged(c.sweep.rename(PHIDP="measured").assign(differential_phase=kdp))


def height_named_z(c: Canvas) -> Damaged:
    height = (c.sweep.PHIDP.dims, 100 + 17.5 * c.km + 0 * c.azimuth, {"units": "m"})
    return Damaged(c.sweep.rename(DBZH="DBTH").assign_coords(z=height))


def no_data_as_a_value(c: Canvas, top: bool) -> Damaged:
    """Empty gates hold the top of each moment's scale, or zero."""
    codes = {"PHIDP": c.settings.period, "DBZH": 95.5, "ZDR": 7.94, "RHOHV": 1.0}
    return Damaged(c.painted(~c.scored, **{name: code * top for name, code in codes.items()}))


def z_missing(c: Canvas, first: float, width: float) -> Damaged:
    return Damaged(c.painted(c.sector(first, width), DBZH=np.nan), c.sector(first, width))


# What the instrument and its processor do.


def _below(c: Canvas, high: xr.Dataset, elevation: float) -> Damaged:
    high = high.assign_coords(elevation=high.elevation * 0 + elevation)
    return Damaged(xr.DataTree.from_dict({"sweep_0": high, "sweep_1": c.sweep}))


def _ice(c: Canvas, phase: NDArray, far_km: float) -> xr.Dataset:
    ice = c.painted(phase=phase + c.noise(2), DBZH=23 + c.noise(1.5), ZDR=c.noise(0.3), RHOHV=0.99)
    return c._replace(sweep=ice).painted(c.km > far_km, **_BLANK)


def top_down_volume(c: Canvas, kdp: float, first: float, elevation: float) -> Damaged:
    """The first sweep is high, in ice whose Kdp is negative in one sector."""
    return _below(c, _ice(c, 2 * kdp * np.clip(c.km - 10, 0, 15) * c.sector(first, 40), 30), elevation)


def vertical_sweep(c: Canvas) -> Damaged:
    return _below(c, _ice(c, 0 * c.km, 8), 90)


def radome_panels(c: Canvas, degrees: float, panels: int, turn: float) -> Damaged:
    return Damaged(c.painted(phase=c.phase + degrees * np.sin(np.radians(panels * c.azimuth + turn))))


def pulse_change(c: Canvas, degrees: float, km: float) -> Damaged:
    """The short and the long pulse have different system phases."""
    return Damaged(c.painted(phase=c.phase + degrees * (c.km > km)), c.sector(0, 360, km - 2))


def smoothed_phase(c: Canvas, km: float) -> Damaged:
    """The processor has unfolded, masked and averaged the phase."""
    gates = int(1e3 * km / c.settings.gate_m) | 1
    total, share = (uniform_filter1d(np.where(c.scored, x, 0.0), gates) for x in (c.phase + c.settings.offset, 1.0))
    return Damaged(c.painted(PHIDP=np.where(c.scored, total / np.maximum(share, 1e-9), np.nan)))


def zdr_drifted(c: Canvas, db: float) -> Damaged:
    return Damaged(c.painted(ZDR=c.sweep.ZDR.values + db))


def rhohv_scaled(c: Canvas, factor: float) -> Damaged:
    return Damaged(c.painted(RHOHV=c.sweep.RHOHV.values * factor))


def corrected_already(c: Canvas) -> Damaged:
    pia = c.truth.PIA.values * c.scored
    return Damaged(c.painted(DBZH=c.sweep.DBZH.values + pia, ZDR=c.sweep.ZDR.values + _ADP_OVER_AH * pia))


def other_band(c: Canvas, ghz: float) -> Damaged:
    return Damaged(c.sweep.assign_coords(frequency=[ghz * 1e9]))


# Echo that is not the weather's.


def insects(c: Canvas, km: float, degrees: float, zdr: float) -> Damaged:
    """Weak and flat, with a backscatter phase of their own. The canvas should be dry where they are."""
    moments = {"DBZH": 8 + c.noise(3), "ZDR": zdr + c.noise(1), "RHOHV": np.minimum(0.92 + c.noise(0.04), 1)}
    return Damaged(c.painted(c.km < km, degrees + c.noise(10), **moments))


def second_trip(c: Canvas, degrees: float, km: float, first: float, dbz: float = 32.0) -> Damaged:
    """Coherent echo over about 10 km of a sector."""
    power = dbz - 4.34 * ((c.km - km) / 5) ** 4 + c.noise(1)
    scan = c.overlaid(c.sector(first, 30) & (power > 0), np.maximum(power, 0), degrees + c.noise(3))
    return Damaged(scan, c.sector(first, 30, km - 9))


def interference(c: Canvas, degrees: float, rays: ArrayLike, dbz_at_10km: float = 15.0) -> Damaged:
    """A steady source whose H and V are correlated."""
    spokes = np.isin(np.arange(c.settings.rays), rays)[:, None] & (c.km > 0)
    power = dbz_at_10km + 20 * np.log10(c.km / 10) + c.noise(1.5)
    return Damaged(c.overlaid(spokes, power, degrees + c.noise(3)), spokes)


def injected_signal(c: Canvas, degrees: float, km: float, length_km: float) -> Damaged:
    """The radar's own test signal, on all rays."""
    scan = c.overlaid(c.sector(0, 360, km, km + length_km), 55 + c.noise(0.3), degrees + c.noise(0.2), 1.0)
    return Damaged(scan, c.sector(0, 360, km - 4))


def wind_farm(c: Canvas, first: float, km: float, dbz: float, share: float, rhohv: float, scatter: float) -> Damaged:
    """Turbines in a share of the gates of a patch. They pass the clutter filter, and their phase scatters."""
    rng = np.random.default_rng([c.settings.seed, int(first)])
    turbines = c.sector(first, 15, km, km + 4) & (rng.random(c.scored.shape) < share)
    scan = c.overlaid(turbines, dbz + c.noise(5), c.phase + rng.uniform(-60, 60) + c.noise(scatter), rhohv)
    return Damaged(scan, c.sector(first, 15, km - 3))


def filtered_clutter(c: Canvas, first: float, km: float, degrees_per_km: float) -> Damaged:
    """Hills whose echo the clutter filter has taken out of Z, but not out of the phase and RHOHV."""
    hills = c.sector(first, 25, km, km + 5)
    phase = c.phase + degrees_per_km * (c.km - km) + c.noise(6)
    scan = c.painted(hills, phase, DBZH=np.nan, ZDR=c.noise(3), RHOHV=0.99 - abs(c.noise(0.03)))
    return Damaged(scan, c.sector(first, 25, km - 3))
