"""Take a stored calibration out of a sweep's Z and Zdr."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.core.sweep import Sweep
from bayeskdp.io.identity import radar_name, same_site, start_time
from bayeskdp.io.site import radar_site

VERSION_KEY, FORMAT_VERSION = "bayeskdp_calibration_version", 1

_BIASES = {"z_bias": "Z", "zdr_bias": "Zdr"}
_NEEDED = (
    *(name + end for name in _BIASES for end in ("", "_lower", "_upper", "_level", "_jump", "_drift")),
    *("blockage", "blockage_lower", "elevation", "azimuth", "time"),
)
_SAME_ELEVATION = 0.25  # degrees; a quarter of a beam moves a partial loss by a dB or two

CalibrationLike = xr.DataTree | xr.Dataset | str | os.PathLike[str]


class Correction(NamedTuple):
    """What a calibration says of one scan, in dB. A bias that is unknown is NaN, and is not corrected."""

    z_bias: float
    zdr_bias: float
    elevations: NDArray[np.float64] = np.empty(0)
    blockage: NDArray[np.float64] = np.empty(0)  # (elevations, whole degrees of azimuth); 0 where clear or unknown
    from_km: NDArray[np.float64] = np.empty(0)  # the range at which each loss begins

    @property
    def notes(self) -> list[str]:
        unknown = (moment for moment, bias in zip(_BIASES.values(), self[:2], strict=True) if np.isnan(bias))
        return [f"the calibration does not know the bias of {moment}, so none is removed" for moment in unknown]

    def apply(self, sweep: Sweep) -> Sweep:
        """The sweep as the radar should have measured it."""
        z_bias, zdr_bias = np.nan_to_num(self[:2])
        loss = self._loss(sweep)
        gain = (loss - z_bias).astype(np.float32)
        record = f"Z {-z_bias:+.2f} dB, Zdr {-zdr_bias:+.3f} dB, {np.count_nonzero(loss[:, -1])} blocked rays"
        return replace(
            sweep,
            reflectivity=None if sweep.reflectivity is None else sweep.reflectivity + gain,
            zdr=None if sweep.zdr is None else sweep.zdr - np.float32(zdr_bias),
            detected=sweep.detected | {"calibration": record},
        )

    def _loss(self, sweep: Sweep) -> NDArray[np.float64]:
        if sweep.azimuth is None or sweep.elevation is None or not self.elevations.size:
            return np.zeros((len(sweep.phase), 1))
        apart = np.nan_to_num(np.abs(sweep.elevation[:, None] - self.elevations), nan=np.inf)
        at = apart.argmin(axis=1), np.floor(np.nan_to_num(sweep.azimuth)).astype(int) % 360
        loss = self.blockage[at] * ((apart.min(axis=1) <= _SAME_ELEVATION) & np.isfinite(sweep.azimuth))
        return loss[:, None] * (sweep.range_km >= self.from_km[at][:, None])


def load_calibration(calibration: CalibrationLike) -> xr.Dataset:
    """From `calibrate`'s result, its ``calibration.nc``, or the folder that holds that."""
    name = "the calibration"
    if isinstance(calibration, str | os.PathLike):
        path = Path(calibration).expanduser()
        name = str(path := path / "calibration.nc" if path.is_dir() else path)
        if not path.is_file():
            raise InputError(f"{name}: no such file")
        try:
            with xr.open_dataset(path, engine="h5netcdf") as stored:
                calibration = stored.load() if VERSION_KEY in stored.attrs else xr.Dataset()
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"{name}: is not a calibration.nc from `bayeskdp calibrate`, or is damaged") from error
    found = calibration.to_dataset() if isinstance(calibration, xr.DataTree) else calibration
    if not isinstance(found, xr.Dataset) or VERSION_KEY not in found.attrs:
        raise InputError(f"{name}: is not a result of `bayeskdp calibrate`")
    if found.attrs[VERSION_KEY] != FORMAT_VERSION:
        raise InputError(f"{name}: has format version {found.attrs[VERSION_KEY]}; upgrade bayeskdp to read it")
    if missing := [key for key in _NEEDED if key not in found.variables]:
        raise InputError(f"{name}: lacks {', '.join(missing)}")
    return found


def correction_for(calibration: xr.Dataset, scan: xr.DataTree | xr.Dataset) -> Correction:
    """A bias that jumped or drifted is taken as it stood at the calibrated scan nearest in time."""
    site = calibration.attrs.get("latitude", np.nan), calibration.attrs.get("longitude", np.nan)
    if np.isfinite(site).all() and not same_site(site, radar_site(scan)):
        names = (name or "another radar" for name in (calibration.attrs.get("radar"), radar_name(scan)))
        raise InputError("the calibration is of {}, but the scan is from {}, at another site".format(*names))
    biases = [_bias_at(calibration, name, start_time(scan)) for name in _BIASES]
    blockage = calibration["blockage"].where(calibration["blockage_lower"] > 0, 0).transpose("elevation", "azimuth")
    # Older files have one loss for the whole ray.
    from_km = calibration.get("blockage_from", 0 * blockage).fillna(0).transpose("elevation", "azimuth")
    return Correction(biases[0], biases[1], calibration["elevation"].values, blockage.values, from_km.values)


def _bias_at(calibration: xr.Dataset, name: str, time: np.datetime64) -> float:
    if not (calibration[f"{name}_jump"].any() or calibration[f"{name}_drift"].any()):
        return float(calibration[name])
    levels = calibration[f"{name}_level"].dropna("scan")
    apart = np.nan_to_num(np.abs(levels["time"].values - time) / np.timedelta64(1, "s"), nan=np.inf)
    return float(levels.values[::-1][apart[::-1].argmin()])  # without times, the latest
