"""The bias of Zdr, from targets whose Zdr is nearly known: light rain, dry snow, and anything seen from below."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.calibration.consistency import ATTENUATION_ERROR, DIFFERENTIAL_ERROR
from bayeskdp.calibration.drops import RainTable
from bayeskdp.calibration.paths import Paths, azimuths
from bayeskdp.calibration.sectors import MAD_TO_SD, sector_of
from bayeskdp.calibration.unknowns import Array, Equation
from bayeskdp.core.sweep import Sweep
from bayeskdp.quality.blocks import Mask
from bayeskdp.quality.heights import elevations

VERTICAL_DEGREES = 85.0  # from here on Zdr is under a hundredth of that at the horizon

# One standard deviation of the weather. The first three span the disdrometers of docs/calibration.md.
_SIZE_ERROR = 0.25  # of light rain's Zdr
_TREND_ERROR, _TREND_DBZ = 0.015, 22.0  # of the same, for each dB away from that reflectivity
_DRIZZLE_ERROR_DB = 0.06
_SHAPE_EFFECT_DB = 0.04  # on light rain's Zdr, of the drop shapes that move Kdp / Z by one standard deviation
_SNOW_ZDR_DB, _SNOW_ERROR_DB = 0.2, 0.1  # of aggregates; the first as in radarx, the second chosen
_ICE_ZDR_DB, _ICE_ERROR_DB = 0.35, 0.25  # of ice at any height, which may hold crystals; chosen
_MELTING_ERROR = 0.4  # of the differential attenuation on the way to snow; chosen
_ZENITH_ERROR_DB, _FIXED_ANTENNA_ERROR_DB = 0.03, 0.1  # chosen; only a turning antenna averages its own faults away

# The limits below are chosen.
_RAIN_EDGES_DBZ = (10.0, 15.0, 20.0, 25.0, 30.0, 35.0)
_SNOW_DBZ = (12.0, 33.0)
_PIDA_EDGES_DB = (-np.inf, 0.1, 0.3, 0.7)  # one equation for each class, so that the data can correct β
_FEWEST_BLOCKS = 60
_EVEN_SPREAD_DB = 0.25  # of the Zdr of blocks of one plain target; a wider spread is a sign of another
_CLASS_ERROR_DB, _CLASS_ERROR = 0.03, 0.12  # of one class alone: in dB, and as a share of its Zdr
_OVERHEAD_KM = (1.0, 9.0)  # beyond the antenna's near field, and below the thinnest cloud
_OVERHEAD_DBZ, _OVERHEAD_RHOHV, _OVERHEAD_SNR_DB = 0.0, 0.97, 15.0
_FEWEST_GATES = 300
_FULL_TURN_SECTORS = 30


class _Blocks(NamedTuple):
    """The blocks of one kind of target, from all sweeps."""

    sector: NDArray[np.intp]
    side: Array
    dbz: Array
    zdr: Array
    pida: Array
    pida_before: Array  # free of the block's own noise, for choosing a class

    def only(self, chosen: Mask) -> "_Blocks":
        return _Blocks(*(values[chosen] for values in self))  # type: ignore[arg-type]


class _Level(NamedTuple):
    median: float
    error: float
    unevenness: float  # the spread beyond that of one plain target


def _gather(sweeps: Sequence[Paths], masks: Sequence[Mask], clear: Sequence[Mask]) -> _Blocks:
    """``clear`` marks the rays that are not blocked, since an obstacle may take more from one polarisation."""
    parts = []
    for paths, held, rays in zip(sweeps, masks, clear, strict=True):
        mask = held & rays[:, None]
        ray = np.nonzero(mask)[0]
        before = np.pad(np.maximum.accumulate(paths.pida, axis=1), ((0, 0), (1, 0)))[:, :-1]
        by_block = (values[mask] for values in (paths.dbz, paths.zdr, paths.pida, before))
        parts.append((sector_of(paths.azimuth)[ray], paths.side[ray, 0], *by_block))
    return _Blocks(*map(np.concatenate, zip(*parts, strict=True)))


def _level(excess: Array, sector: NDArray[np.intp]) -> _Level:
    """The median. Its error counts each sector as one look, since neighbouring blocks see the same drops."""
    median = float(np.median(excess))
    spread = MAD_TO_SD * float(np.median(np.abs(excess - median)))
    looks = excess.size**2 / (np.bincount(sector) ** 2).sum()
    return _Level(median, 0.7 * spread / np.sqrt(looks), np.sqrt(max(spread**2 - _EVEN_SPREAD_DB**2, 0)))


def _attenuation_slopes(pida: float) -> dict[str, float]:
    return {"attenuation": -ATTENUATION_ERROR * pida, "differential_attenuation": -DIFFERENTIAL_ERROR * pida}


def light_rain_equations(
    sweeps: Sequence[Paths], clear: Sequence[Mask], table: RainTable, most_pida: float
) -> list[Equation]:
    """Zdr falls towards zero with Z. How fast it does so also tells the size of the day's drops."""
    rain, equations = _gather(sweeps, [paths.rain for paths in sweeps], clear), []
    for (low, high), (least, most) in product(pairwise(_RAIN_EDGES_DBZ), pairwise(_PIDA_EDGES_DB)):
        behind = (least < rain.pida_before) & (rain.pida_before <= min(most, most_pida))
        blocks = rain.only(behind & (low < rain.dbz) & (rain.dbz <= high))
        if blocks.dbz.size < _FEWEST_BLOCKS:
            continue
        typical = blocks.side * table.typical_zdr(blocks.dbz)
        level, zdr, side = _level(blocks.zdr - typical, blocks.sector), typical.mean(), blocks.side.mean()
        slopes = {
            "z_bias": -(blocks.side * table.typical_zdr(blocks.dbz + 1) - typical).mean(),
            "zdr_bias": 1.0,
            "drop_shape": side * _SHAPE_EFFECT_DB,
            "drop_size": np.hypot(_SIZE_ERROR * zdr, level.unevenness),
            "size_trend": _TREND_ERROR * zdr * (blocks.dbz.mean() - _TREND_DBZ),
            "drizzle": side * _DRIZZLE_ERROR_DB,
        }
        error = np.linalg.norm([level.error, _CLASS_ERROR_DB, _CLASS_ERROR * zdr])
        equations.append(Equation(level.median, float(error), slopes | _attenuation_slopes(blocks.pida.mean())))
    return equations


def snow_equations(sweeps: Sequence[Paths], clear: Sequence[Mask], most_pida: float) -> list[Equation]:
    """From the aggregates just above the melting layer; failing those, from any ice."""
    aggregates = _gather(sweeps, [paths.aggregates for paths in sweeps], clear)
    if equations := _snow_equations(aggregates, "snow", _SNOW_ZDR_DB, _SNOW_ERROR_DB, most_pida):
        return equations
    ice = _gather(sweeps, [paths.ice for paths in sweeps], clear)
    return _snow_equations(ice, "crystals", _ICE_ZDR_DB, _ICE_ERROR_DB, most_pida)


def _snow_equations(snow: _Blocks, unknown: str, zdr: float, spread: float, most_pida: float) -> list[Equation]:
    equations = []
    snow = snow.only((_SNOW_DBZ[0] < snow.dbz) & (snow.dbz < _SNOW_DBZ[1]))
    for least, most in pairwise(_PIDA_EDGES_DB):
        blocks = snow.only((least < snow.pida_before) & (snow.pida_before <= min(most, most_pida)))
        if blocks.dbz.size < _FEWEST_BLOCKS:
            continue
        level, pida = _level(blocks.zdr - blocks.side * zdr, blocks.sector), blocks.pida.mean()
        slopes = {
            "zdr_bias": 1.0,
            unknown: np.hypot(blocks.side.mean() * spread, level.unevenness),
            "melting_loss": -_MELTING_ERROR * pida,
        }
        error = float(np.hypot(level.error, _CLASS_ERROR_DB))
        equations.append(Equation(level.median, error, slopes | _attenuation_slopes(pida)))
    return equations


def vertical_equations(sweeps: Sequence[Sweep]) -> list[Equation]:
    """From below, all precipitation has a Zdr of zero. The equation is about a bias of zero."""
    values, sectors = [np.empty(0)], [np.empty(0, np.intp)]
    for sweep in sweeps:
        assert sweep.reflectivity is not None and sweep.zdr is not None
        good = (elevations(sweep) >= VERTICAL_DEGREES)[:, None] & (elevations(sweep) <= 180 - VERTICAL_DEGREES)[:, None]
        good = good & (sweep.range_km > _OVERHEAD_KM[0]) & (sweep.range_km < _OVERHEAD_KM[1])
        good &= (sweep.reflectivity > _OVERHEAD_DBZ) & np.isfinite(sweep.zdr)
        for moment, least in ((sweep.rhohv, _OVERHEAD_RHOHV), (sweep.snr, _OVERHEAD_SNR_DB)):
            good &= True if moment is None else moment > least
        values.append(sweep.zdr[good])
        sectors.append(sector_of(azimuths(sweep))[np.nonzero(good)[0]])
    zdr, sector = np.concatenate(values), np.concatenate(sectors)
    if zdr.size < _FEWEST_GATES:
        return []
    # Means, since Zdr may be stored in steps as large as the error sought; each sector counts once.
    middle, seen = np.median(zdr), np.bincount(sector) > 0
    by_sector = np.bincount(sector, np.clip(zdr, middle - 2, middle + 2))[seen] / np.bincount(sector)[seen]
    error = np.hypot(2 * zdr.std() / np.sqrt(zdr.size), by_sector.std() / np.sqrt(by_sector.size))
    zenith = _ZENITH_ERROR_DB if by_sector.size >= _FULL_TURN_SECTORS else _FIXED_ANTENNA_ERROR_DB
    return [Equation(float(by_sector.mean()), float(np.hypot(error, 0.01)), {"zdr_bias": 1.0, "zenith": zenith})]
