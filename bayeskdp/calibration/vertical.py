"""The bias of Zdr from vertical rays, which see every particle as round."""

from collections.abc import Sequence

import numpy as np

from bayeskdp.calibration.sectors import azimuths, sector_of
from bayeskdp.calibration.unknowns import UNKNOWNS, Equations, joined
from bayeskdp.core.sweep import Sweep
from bayeskdp.io.layout import VERTICAL_ELEVATION
from bayeskdp.quality.blocks import Mask
from bayeskdp.quality.heights import elevations

# The numbers are chosen.
_ZENITH_ERROR_DB, _FIXED_ANTENNA_ERROR_DB = 0.03, 0.1  # only a turning antenna averages its own faults away
_OVERHEAD_KM = (1.0, 9.0)  # beyond the antenna's near field, and below the thinnest cloud
_OVERHEAD_DBZ, _OVERHEAD_RHOHV, _OVERHEAD_SNR_DB = 0.0, 0.97, 15.0
_FEWEST_GATES = 300
_FULL_TURN_SECTORS = 30


def vertical_rays(sweep: Sweep) -> Mask:
    """Those whose Zdr is under a hundredth of that at the horizon."""
    return np.abs(elevations(sweep) - 90) <= 90 - VERTICAL_ELEVATION


def vertical_equations(sweeps: Sequence[Sweep]) -> Equations:
    values, sectors = [np.empty(0)], [np.empty(0, np.intp)]
    for sweep in sweeps:
        assert sweep.reflectivity is not None and sweep.zdr is not None
        good = vertical_rays(sweep)[:, None] & (sweep.range_km > _OVERHEAD_KM[0]) & (sweep.range_km < _OVERHEAD_KM[1])
        good &= (sweep.reflectivity > _OVERHEAD_DBZ) & np.isfinite(sweep.zdr)
        for moment, least in ((sweep.rhohv, _OVERHEAD_RHOHV), (sweep.snr, _OVERHEAD_SNR_DB)):
            good &= True if moment is None else moment > least
        values.append(sweep.zdr[good])
        sectors.append(sector_of(azimuths(sweep))[np.nonzero(good)[0]])
    zdr, sector = np.concatenate(values), np.concatenate(sectors)
    if zdr.size < _FEWEST_GATES:
        return joined([])
    # Means, since Zdr may be stored in steps as large as the error sought; each sector counts once.
    middle, seen = np.median(zdr), np.bincount(sector) > 0
    by_sector = np.bincount(sector, np.clip(zdr, middle - 2, middle + 2))[seen] / np.bincount(sector)[seen]
    error = np.hypot(2 * zdr.std() / np.sqrt(zdr.size), by_sector.std() / np.sqrt(by_sector.size))
    zenith = _ZENITH_ERROR_DB if by_sector.size >= _FULL_TURN_SECTORS else _FIXED_ANTENNA_ERROR_DB
    slopes, error = {"zdr_bias": 1.0, "zenith": zenith}, np.hypot(error, 0.01)
    return Equations(np.array([[slopes.get(x, 0) for x in UNKNOWNS]]) / error, np.array([by_sector.mean()]) / error)
