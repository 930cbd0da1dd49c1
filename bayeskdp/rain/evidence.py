"""What the measured Zdr and phase say of a sweep's unknowns, as linear equations about a trial value of them.

- Rain path: in plain rain, Z and Zdr predict the rise of the phase (Gourley, Illingworth and Tabary 2009). The ratio of
  the two tells the bias of Z, and its change behind a cell tells α.
- Light rain: Zdr falls towards zero with Z, which tells its bias and the size of the drops. Behind a cell it tells β.
- Dry snow: its Zdr is nearly known.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.physics.beam import BEAM_SD
from bayeskdp.physics.drops import RainTable
from bayeskdp.quality.blocks import Mask, zero_unless
from bayeskdp.quality.contents import BeamContents
from bayeskdp.rain.blockage import RANGE_EDGES_KM, PhaseBudget
from bayeskdp.rain.echo import Echo
from bayeskdp.rain.forward import LOSS_SD, USUAL_DBZ, ZDR_SD, Corrected, Drops, Unknowns

SOURCES = ("rain path", "light rain", "dry snow")

# The limits are chosen: they keep what is surely plain rain or dry snow.
_LOWEST_RHOHV = 0.955
_NEAREST_KM, _FARTHEST_KM = 2.0, 150.0  # receivers recover inside the first; beyond the second the beam is 2.6 km wide
_PLAIN_RAIN, _DRY_SNOW = 0.85, 0.98  # shares of the beam; a little melting snow in its edge outshines dry snow
_LOWEST_LEVEL_SHARE = 0.6  # cos² of 39°
_MOST_ZDR = 2.6  # dB; beyond it drops resonate
_WEAKEST_DBZ, _STRONGEST_SNOW_DBZ = 10.0, 33.0
_AGGREGATES_KM = 1.2  # above the melting layer, for the beam's upper side; dendrites grow higher up, near -14 °C

# Errors, chosen on simulated volumes.
_STRETCH_SD = 0.15  # share of the rise that a stretch predicts
_DELTA_SD = 0.4  # share of the δ at its ends
_DRIFT = 0.03  # degrees/km of phase that is not rain's, as from uneven filling of the beam
_TAILS = 6.0  # degrees of freedom of Student's t, since one gate of clutter or hail can predict many degrees
_PATCH_KM2 = 10.0  # of rain that counts as one sample of drop size
_MOST_PATCHES = (60.0, 150.0, 20.0)  # of each source; beyond these, the errors of the table outweigh those of sampling


class Paths(NamedTuple):
    """The two-way loss up to each block, in dB."""

    z: Field
    zdr: Field
    melting: Field  # the part of `z` from melting snow
    hail: Field


class Trial(NamedTuple):
    """The blocks, as a trial value of the unknowns has them."""

    shared: Unknowns
    paths: Paths
    contents: BeamContents
    zdr: Field  # corrected
    drops: Drops


class Stretches(NamedTuple):
    """The plain rain of each ray between two of `RANGE_EDGES_KM`."""

    cell: NDArray[np.intp]  # into (rays, edges)
    ends: NDArray[np.intp]  # the blocks at which a step from the block before ends
    starts: NDArray[np.intp]  # the first of those in each stretch
    gain: Field  # degrees that each step should rise
    measured: Field  # degrees
    predicted: Field
    noise: Field  # degrees², of `measured`
    doubt: Field  # share of `predicted`, from the attenuation before the stretch

    def mean(self, values: Field) -> Field:
        """Of values by block, weighted as they add to the prediction."""
        return np.add.reduceat(values.take(self.ends, axis=-1) * self.gain, self.starts, axis=-1) / self.predicted

    def variance(self, ratio: float = 1.0) -> Field:
        return self.noise + (_STRETCH_SD**2 + self.doubt**2) * (ratio * self.predicted) ** 2

    def budget(self, rays: int, blockage: Field) -> PhaseBudget:
        """``blockage`` is what the prediction allows for already, as (rays, edges)."""
        unblocked = self.predicted * np.exp(-NEPERS_PER_DB * blockage.take(self.cell))
        sums = np.zeros((len(PhaseBudget._fields), rays * RANGE_EDGES_KM.size), np.float32)
        sums[:, self.cell] = self.measured, unblocked, self.noise, unblocked**2, self.doubt * unblocked
        return PhaseBudget(*sums.reshape(len(sums), rays, -1))


def pure(echo: Echo) -> Mask:
    return echo.whole & ~(echo.rhohv < _LOWEST_RHOHV) & (echo.range_km > _NEAREST_KM) & (echo.range_km < _FARTHEST_KM)


def plain_rain(echo: Echo, trial: Trial) -> Mask:
    return pure(echo) & (trial.contents.rain > _PLAIN_RAIN) & (echo.level_share > _LOWEST_LEVEL_SHARE)


def find_stretches(echo: Echo, table: RainTable, trial: Trial) -> Stretches:
    usable = plain_rain(echo, trial) & ~(trial.zdr > _MOST_ZDR)
    ends = 1 + np.flatnonzero(usable[1:] & usable[:-1] & (np.diff(echo.index) == 1) & (np.diff(echo.ray) == 0))
    cell = echo.ray[ends] * RANGE_EDGES_KM.size + np.searchsorted(RANGE_EDGES_KM, echo.range_km[ends]) - 1
    first = np.diff(cell, prepend=-1) > 0
    delta = echo.level_share * table.delta.at(trial.drops.index, echo.temperature_c, trial.shared.drop_shape)
    phidp, kdp = echo.phase - delta, echo.level_share * trial.drops.kdp
    gain = echo.block_km * (kdp[ends] + kdp[ends - 1]) + 1e-9
    # The errors of a block cancel between the two steps that it joins, so only the ends of an unbroken run count.
    error, opens = echo.phase_variance + (_DELTA_SD * delta) ** 2, first | (np.diff(ends, prepend=-1) > 1)
    noise = opens * error[ends - 1] + np.roll(opens, -1) * error[ends]
    doubt = NEPERS_PER_DB * (LOSS_SD * trial.paths.z + 0.5 * (trial.paths.hail + trial.paths.melting))
    starts, terms = np.flatnonzero(first), [phidp[ends] - phidp[ends - 1], gain, noise, gain * doubt[ends], gain > 0]
    measured, predicted, noise, doubt, count = np.add.reduceat(np.array(terms), starts, axis=1)
    noise += (_DRIFT * echo.block_km * count) ** 2
    return Stretches(cell[starts], ends, starts, gain, measured, predicted, noise, doubt / predicted)


def _slopes(size: int, **by_unknown: Field | float) -> Field:
    """Derivatives as (unknowns, blocks), and a last row that is left for the misfit."""
    rows = np.zeros((len(Unknowns._fields) + 1, size), np.float32)
    for name, slope in by_unknown.items():
        rows[Unknowns._fields.index(name)] = slope
    return rows


class Slopes(NamedTuple):
    """The derivatives of each block's corrected moments, and of what they imply, by the unknowns."""

    zdr: Field
    zdr_misfit: Field
    size: Field
    log_kdp: Field


def slopes_of(echo: Echo, table: RainTable, trial: Trial, corrected: Corrected) -> Slopes:
    """The chain rule through `forward.drops_of`."""
    (shared, paths, _, _, drops), count = trial, echo.index.size
    dbz = _slopes(
        count,
        z_bias=-1,
        drop_shape=paths.z * table.log_alpha.per_shape.take(drops.index).dot(drops.kdp) / (drops.kdp.sum() + 1e-9),
        attenuation=paths.z / (1 + shared.attenuation),
        melting_loss=paths.melting / (1 + shared.melting_loss),
        hail_loss=paths.hail / (1 + shared.hail_loss),
    )
    zdr = _slopes(
        count,
        zdr_bias=-1,
        attenuation=paths.zdr / (1 + shared.attenuation),
        differential_attenuation=paths.zdr / (1 + shared.differential_attenuation),
        melting_loss=paths.zdr * paths.melting / (paths.z + 1e-6) / (1 + shared.melting_loss),
    )
    dbz[2:] *= not corrected.z
    zdr[2:] *= not corrected.zdr
    usual_size = (1 + shared.size_trend) * dbz + _slopes(
        count, drop_size=1, size_trend=np.fmax(drops.dbz, 0) - USUAL_DBZ
    )
    usual_zdr = _slopes(count, drop_shape=table.zdr.per_shape.take(drops.usual), drizzle=1)
    misfit = zdr - echo.level_share * (usual_zdr + table.zdr.per_size.take(drops.usual) * usual_size)
    size = usual_size + drops.size_gain * misfit
    log_kdp = NEPERS_PER_DB * dbz + table.log_kdp.per_size.take(drops.index) * size
    return Slopes(zdr, misfit, size, log_kdp + _slopes(count, drop_shape=table.log_kdp.per_shape.take(drops.index)))


def evidence_of(
    echo: Echo, trial: Trial, slopes: Slopes, stretches: Stretches, clear: Mask, ray_radians: float, found_layer: bool
) -> NDArray[np.float64]:
    """For each source, the weighted products of its slopes and misfits: (sources, unknowns + 1, unknowns + 1).

    Only ``clear`` blocks count, since the blockage of the others was found from these same misfits.
    """
    drops, shared, contents = trial.drops, trial.shared, trial.contents
    samples = np.minimum(echo.range_km * (ray_radians * echo.block_km / _PATCH_KM2), 1) * clear
    samples *= drops.dbz > _WEAKEST_DBZ

    path = stretches.predicted * stretches.mean(slopes.log_kdp)
    path[-1], variance = stretches.measured - stretches.predicted, stretches.variance()
    area = np.minimum(np.add.reduceat(samples.take(stretches.ends), stretches.starts), 1)
    # Noise differs from ray to ray, while the rays through one patch share its drops.
    telling = 1 - stretches.noise / variance
    by_path = _products(path, 1 / variance, area / (telling + (1 - telling) * area + 1e-9), telling, _MOST_PATCHES[0])

    rain = slopes.zdr_misfit.copy()
    rain[-1] = -drops.zdr_misfit
    by_rain = _products(rain, drops.zdr_weight, samples * plain_rain(echo, trial), 1, _MOST_PATCHES[1])

    dry = pure(echo) & (contents.ice > _DRY_SNOW) & (drops.dbz < _STRONGEST_SNOW_DBZ) & np.isfinite(trial.zdr)
    low = (echo.above_km + BEAM_SD * echo.range_km < _AGGREGATES_KM) & found_layer
    snow = slopes.zdr - echo.level_share * _slopes(low.size, snow=low, crystals=~low)
    snow[-1] = zero_unless(dry, echo.level_share * np.where(low, shared.snow, shared.crystals) - trial.zdr)
    by_snow = _products(snow, 1 / (ZDR_SD**2 + (LOSS_SD * trial.paths.zdr) ** 2), samples * dry, 1, _MOST_PATCHES[2])
    return np.array([by_path, by_rain, by_snow])


def _products(rows: Field, precision: Field, samples: Field, telling: Field | float, most: float) -> NDArray:
    """Each column is one equation, which counts as so many independent ``samples``."""
    weight = precision * samples / (1 + (samples * telling).sum() / most)
    weight *= (_TAILS + 1) / (_TAILS + precision * rows[-1] ** 2)
    return ((rows * weight) @ rows.T).astype(float)
