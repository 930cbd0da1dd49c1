"""What the measured Zdr and phase say of a sweep's unknowns, as linear equations about a trial value of them.

- Rain path: in plain rain, Z and Zdr predict the rise of the phase (Gourley, Illingworth and Tabary 2009). The ratio of
  the two tells the bias of Z, and its change behind a cell tells α.
- Light rain: Zdr falls towards zero with Z, which tells its bias and the size of the drops. Behind a cell it tells β.
- Dry snow: its Zdr is nearly known.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.physics.beam import BEAM_SD
from bayeskdp.physics.drops import RainTable, size_index
from bayeskdp.rain.blockage import PhaseBudget
from bayeskdp.rain.echo import Echo
from bayeskdp.rain.forward import LOSS_SD, USUAL_DBZ, ZDR_SD, Corrected, Unknowns
from bayeskdp.rain.model import SweepModel, Trial

SOURCES = ("rain path", "light rain", "dry snow")

# The limits are chosen: they keep what is surely plain rain or dry snow.
_DRY_SNOW = 0.98  # share of the beam; a little melting snow in its edge outshines dry snow
_WEAKEST_DBZ, _STRONGEST_SNOW_DBZ = 10.0, 33.0
_AGGREGATES_KM = 1.2  # above the melting layer, for the beam's upper side; dendrites grow higher up, near -14 °C

# Errors, chosen on simulated volumes.
_STRETCH_SD = 0.15  # share of the rise that a stretch predicts
_DELTA_SD = 0.4  # share of the δ at its ends
_CUT_SHARE = 0.4  # of a block's variance where a run is cut in two, since the two parts err in opposite ways
_DRIFT = 0.03  # degrees/km of phase that is not rain's, as from uneven filling of the beam
_MOST_DOUBT = 0.25  # share of a rise; behind more attenuation or hail, an error of its correction passes for blockage
_TAILS = 6.0  # degrees of freedom of Student's t, since one gate of clutter or hail can predict many degrees
_PATCH_KM2 = 10.0  # of rain that counts as one sample of drop size
_MOST_PATCHES = (100.0, 120.0, 20.0)  # of each source; beyond these, the errors of the table outweigh those of sampling
_MOST_BLOCKS = 2000  # of each source of Zdr that are read
ATTENUATING_DB = 42.0  # the size of the drops that cause most of a sweep's attenuation


class Stretches(NamedTuple):
    """The plain rain of each ray between two of `RANGE_EDGES_KM`."""

    cell: NDArray[np.intp]  # into (rays, edges)
    ends: NDArray[np.intp]  # the blocks at which a step from the block before ends
    starts: NDArray[np.intp]  # the first of those in each stretch
    km: Field
    gain: Field  # degrees that each step should rise
    measured: Field  # degrees
    predicted: Field
    noise: Field  # degrees², of `measured`
    doubt: Field  # share of `predicted`, from the attenuation before the stretch

    def mean(self, values: Field) -> Field:
        """Of values by block, weighted as they add to the prediction."""
        return np.add.reduceat(values.take(self.ends, axis=-1) * self.gain, self.starts, axis=-1) / self.predicted

    def variance(self) -> Field:
        return self.noise + (_STRETCH_SD**2 + self.doubt**2) * self.predicted**2

    def budget(self, blockage: Field) -> PhaseBudget:
        """``blockage`` is what the prediction allows for already, as (rays, edges)."""
        unblocked = self.predicted * np.exp(-NEPERS_PER_DB * blockage.take(self.cell))
        sums = np.zeros((len(PhaseBudget._fields), blockage.size), np.float32)
        sums[:, self.cell] = self.measured, unblocked, self.noise, unblocked**2, self.doubt * unblocked
        sums[:, self.cell[self.doubt > _MOST_DOUBT]] = 0
        return PhaseBudget(*sums.reshape(-1, *blockage.shape))


def find_stretches(model: SweepModel, trial: Trial) -> Stretches:
    echo, table, usable = model.echo, model.table, trial.plain_rain
    ends = 1 + np.flatnonzero(usable[1:] & usable[:-1] & (np.diff(echo.index) == 1) & (np.diff(echo.ray) == 0))
    cell = echo.cell[ends]
    first = np.diff(cell, prepend=-1) > 0
    delta = echo.level_share * table.delta.at(trial.drops.place, echo.temperature_c, trial.shared.drop_shape)
    phidp, kdp = echo.phase - delta, echo.level_share * trial.drops.kdp
    gain = echo.block_km * (kdp[ends] + kdp[ends - 1]) + 1e-9
    # The errors of a block cancel between the two steps that it joins, so only the ends of an unbroken run count.
    error, opens = echo.phase_variance + (_DELTA_SD * delta) ** 2, np.diff(ends, prepend=-1) > 1
    share = np.maximum(opens, np.float32(_CUT_SHARE) * first)
    noise = share * error[ends - 1] + np.roll(share, -1) * error[ends]
    doubt = NEPERS_PER_DB * (LOSS_SD * trial.paths.z + trial.paths.hail)
    starts, terms = np.flatnonzero(first), [phidp[ends] - phidp[ends - 1], gain, noise, gain * doubt[ends], gain > 0]
    measured, predicted, noise, doubt, count = np.add.reduceat(np.array(terms), starts, axis=1)
    km = echo.block_km * count
    measured, noise = measured - trial.shared.phase_drift * km, noise + (_DRIFT * km) ** 2
    return Stretches(cell[starts], ends, starts, km, gain, measured, predicted, noise, doubt / predicted)


def _slopes(size: int, **by_unknown: Field | float) -> Field:
    """Derivatives as (unknowns, blocks), and a last row that is left for the misfit."""
    rows = np.zeros((len(Unknowns._fields) + 1, size), np.float32)
    for name, slope in by_unknown.items():
        rows[Unknowns._fields.index(name)] = slope
    return rows


class Slopes(NamedTuple):
    """The derivatives of the corrected Zdr, and of what the moments imply, by the unknowns."""

    zdr: Field
    zdr_misfit: Field
    size: Field
    log_kdp: Field


def local_values(echo: Echo, table: RainTable, trial: Trial) -> Field:
    """All that `slopes_of` needs to know of each block. It is nearly linear in them, so they may be averaged."""
    drops, level = trial.drops, echo.level_share
    of_zdr = (level * x.take(drops.usual) for x in (table.zdr.per_size, table.zdr.per_shape))
    of_kdp = (x.take(drops.place) for x in (table.log_kdp.per_size, table.log_kdp.per_shape))
    return np.array([*trial.paths, np.fmax(drops.dbz, 0), level, drops.size_gain, *of_zdr, *of_kdp])


def slopes_of(local: Field, table: RainTable, shared: Unknowns, corrected: Corrected) -> Slopes:
    """The chain rule through `forward.drops_of`."""
    pia, pida, melting, hail, dbz, level, size_gain, zdr_per_size, zdr_per_shape, kdp_per_size, kdp_per_shape = local
    slopes = functools.partial(_slopes, dbz.size)
    of_z = slopes(
        z_bias=-1,
        drop_shape=pia * table.log_alpha.per_shape[size_index(ATTENUATING_DB)],
        attenuation=pia / (1 + shared.attenuation),
        hail_loss=hail / (1 + shared.hail_loss),
    )
    of_zdr = slopes(
        zdr_bias=-1,
        attenuation=pida / shared.zdr_factor,
        differential_attenuation=pida / shared.zdr_factor,
        melting_loss=pida * melting / (pia + 1e-6) / (1 + shared.melting_loss),
    )
    of_z[2:] *= not corrected.z
    of_zdr[2:] *= not corrected.zdr
    usual_size = (1 + shared.size_trend) * of_z + slopes(drop_size=1, size_trend=dbz - USUAL_DBZ)
    misfit = of_zdr - zdr_per_size * usual_size - slopes(drop_shape=zdr_per_shape, drizzle=level)
    size = usual_size + size_gain * misfit
    return Slopes(of_zdr, misfit, size, NEPERS_PER_DB * of_z + kdp_per_size * size + slopes(drop_shape=kdp_per_shape))


def evidence_of(model: SweepModel, trial: Trial, stretches: Stretches) -> NDArray[np.float64]:
    """For each source, the weighted products of its slopes and misfits: (sources, unknowns + 1, unknowns + 1).

    Blocked rays do not count, since their blockage was found from these same misfits.
    """
    echo, drops, shared = model.echo, trial.drops, trial.shared
    local = local_values(echo, model.table, trial)
    slopes = functools.partial(slopes_of, table=model.table, shared=shared, corrected=model.corrected)
    samples = np.minimum(echo.range_km * float(np.radians(echo.spacing) * echo.block_km / _PATCH_KM2), 1)
    samples *= (model.blockage.take(echo.cell) == 0) & (drops.dbz > _WEAKEST_DBZ)

    path = stretches.predicted * slopes(stretches.mean(local)).log_kdp + _slopes(
        stretches.km.size, phase_drift=stretches.km
    )
    path[-1], variance = stretches.measured - stretches.predicted, stretches.variance()
    area = np.minimum(np.add.reduceat(samples.take(stretches.ends), stretches.starts), 1)
    # Noise differs from ray to ray, while the rays through one patch share its drops.
    telling = 1 - stretches.noise / variance
    by_path = _products(path, 1 / variance, area / (telling + (1 - telling) * area + 1e-9), telling, _MOST_PATCHES[0])

    at, count = _some_of(samples * trial.plain_rain)
    rain = slopes(local.take(at, axis=1)).zdr_misfit
    rain[-1] = -drops.zdr_misfit[at]
    by_rain = _products(rain, drops.zdr_weight[at], count, 1, _MOST_PATCHES[1])

    dry = echo.pure & (trial.contents.ice > _DRY_SNOW) & (drops.dbz < _STRONGEST_SNOW_DBZ) & np.isfinite(trial.zdr)
    at, count = _some_of(samples * dry)
    low = (echo.above_km[at] + BEAM_SD * echo.range_km[at] < _AGGREGATES_KM) & (model.layer.source != "guess")
    snow = slopes(local.take(at, axis=1)).zdr - echo.level_share[at] * _slopes(at.size, snow=low, crystals=~low)
    snow[-1] = echo.level_share[at] * np.where(low, shared.snow, shared.crystals) - trial.zdr[at]
    by_snow = _products(snow, 1 / (ZDR_SD**2 + (LOSS_SD * trial.paths.zdr[at]) ** 2), count, 1, _MOST_PATCHES[2])
    return np.array([by_path, by_rain, by_snow])


def _some_of(samples: Field) -> tuple[NDArray[np.intp], Field]:
    """Evenly spaced blocks among those that count, each standing for the ones left out."""
    at = np.flatnonzero(samples)
    stride = at.size // _MOST_BLOCKS + 1
    return at[::stride], stride * samples[at[::stride]]


def _products(rows: Field, precision: Field, samples: Field, telling: Field | float, most: float) -> NDArray:
    """Each column is one equation, which counts as so many independent ``samples``."""
    weight = precision * samples / (1 + (samples * telling).sum() / most)
    weight *= (_TAILS + 1) / (_TAILS + precision * rows[-1] ** 2)
    return ((rows * weight) @ rows.T).astype(float)
