"""The liquid water along the beam: what Z and Zdr add to Kdp.

In rain, Kdp predicts Z and Zdr but for the size of the drops. Their misfit is shared out by Gaussian conditioning on
three scales: the sweep (`sweep_fit`), each ray (blockage, and the cost of its own cores), and each block (drop size,
hail, and the Kdp of rain that is too light for the phase).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.physics.drops import RainTable, rain_table
from bayeskdp.quality.heights import logistic
from bayeskdp.quality.melting import MeltingLayer
from bayeskdp.rain import sweep_fit
from bayeskdp.rain.forward import (
    SIZE_SD,
    BlockState,
    Corrected,
    Losses,
    Misfit,
    SweepState,
    losses_of,
    misfit_of,
    pair_of,
    usual_size,
)
from bayeskdp.rain.wet_path import WetPath

# Chosen on simulated volumes, and checked against disdrometers (docs/attenuation.md).
_SWEEP_ROUNDS = 2
_MOST_BLOCKS = 3000  # in the fit of the sweep
_TELLING_LOSS = 2.0  # dB in some ray; with less, changes of the rain with range would pass for a correction
_LEAST_KDP = 1e-5  # degrees/km, some 0 dBZ; keeps a logarithm finite
_PATCH_KM = 3.0  # of a ray that count as one sample of drop size
_NEIGHBOURS = (0.25, 0.5, 0.25)
_BLOCKAGE_SD = 2.0  # dB, at first; each round takes it from the offset that the last one found
_RAY_RAIN_SD, _RAY_HAIL_SD, _RAY_ZDR_SD = 0.05, 0.5, 0.15  # shares by which one ray's losses stray from the sweep's
_HAIL_COST = {"S": 0.1, "C": 0.2, "X": 0.1}  # Ah for its Z, over rain's
_CORE_DBZ, _CORE_WIDTH_DB = 50.0, 2.0  # from here on, Z that Kdp does not explain is put down to hail
_MOST_HAIL_DB = 12.0  # of Z over the rain's; beyond it stones are large, and attenuate little for their Z
_HAIL_Z_SD, _HAIL_ZDR_SD = 2.0, 0.7  # dB, by which hail moves each moment
_Z_KDP_SD = 0.4  # spread of rain's Kdp about the one that its Z implies, as a share of that
_RAIN_ALLOWANCE = 15.0  # times that Kdp, from which the phase is put down to ice or foreign echo, and costs nothing
_FROZEN_KDP = 3.0  # spread of Kdp about Z's, as a share of it, in a beam full of hail or snow


class SweepFit(NamedTuple):
    """Errors are relative standard deviations that the whole sweep shares."""

    state: SweepState
    corrected: Corrected
    loss_sd: float
    zdr_loss_sd: float
    rate_sd: float
    strain: float  # the part of each that comes from moments which no rain explains


class _Refined(NamedTuple):
    blocks: BlockState
    phase_weight: Field
    z_spread: Field
    size_sd: Field
    factor: Field  # on the ray's losses
    zdr_factor: Field
    ray_sd: Field


class Water(NamedTuple):
    """Arrays have one value for each block of the path. Losses are two-way, in dB over the block."""

    path: WetPath
    fit: SweepFit
    kdp: Field  # degrees/km for a level beam, from the phase and Z together
    size: Field  # of the drops, over the sweep's usual
    phase_weight: Field  # the share of a change in the Kdp of the phase that passes into that
    z_spread: Field  # degrees/km, of the Kdp that Z alone implies
    loss: Field
    zdr_loss: Field
    liquid_loss: Field  # if the beam held only rain
    ray_sd: Field  # share of the loss, for the error that other rays do not share
    rate: Field  # mm/h
    rate_sd: Field  # of its logarithm, from the size of the block's drops


class _RayFit(NamedTuple):
    """Each at the blocks of the path."""

    offset: Field  # dB
    scale: Field  # standard deviations of the ray's own loss
    sd: Field  # of that scale


def _fit_rays(
    path: WetPath, neighbours: Neighbours | None, misfit: Field, weight: Field, reach: Field, blockable: bool
) -> _RayFit:
    """misfit = offset - scale * reach, for each ray with its neighbours."""
    weight = weight * path.length_km / _PATCH_KM
    far = weight * reach
    sums = path.by_ray(np.array([weight, far, far * reach, weight * misfit, far * misfit]))
    count, first, second, total, cross = neighbours.weighted_sum(sums.T, _NEIGHBOURS).T if neighbours else sums
    variance = _BLOCKAGE_SD**2 if blockable else 1e-6
    for _ in range(3 if blockable else 1):
        determinant = (count + 1 / variance) * (second + 1) - first**2
        offset = ((second + 1) * total - first * cross) / determinant
        scale, spread = (first * offset - cross) / (second + 1), (count + 1 / variance) / determinant
        variance = sweep_fit.RAY_SD**2 + np.minimum(offset, 0) ** 2
    return _RayFit(*path.at_blocks(np.array([offset, scale.clip(-3, 3), np.sqrt(spread)], np.float32)))


def _refine(
    path: WetPath,
    neighbours: Neighbours | None,
    band: str,
    blocks: BlockState,
    losses: Losses,
    misfit: Misfit,
    corrected: Corrected,
) -> _Refined:
    pair, stormy = pair_of(misfit, blocks), 1 + blocks.core
    zdr_reach = path.so_far(_RAY_ZDR_SD * stormy * losses.zdr) * (not corrected.zdr)
    zdr_fit = _fit_rays(path, neighbours, misfit.zdr, pair.zdr, zdr_reach, blockable=False)
    zdr = misfit.zdr + zdr_fit.scale * zdr_reach
    reach = path.so_far(_RAY_RAIN_SD * stormy * losses.rain + _RAY_HAIL_SD * losses.hail) * (not corrected.z)
    fit = _fit_rays(path, neighbours, misfit.z - pair.gain * zdr, pair.z, reach, blockable=True)
    has_z = misfit.z_precision > 0
    z, z_own = (has_z * (x - fit.offset + fit.scale * reach) for x in (misfit.z, misfit.z_own))

    core = np.maximum(has_z * logistic((misfit.dbz + z_own - _CORE_DBZ) / _CORE_WIDTH_DB), path.contents.hail)
    # Hail raises Z and lowers Zdr, so among it neither says much of the drops.
    z_weight = misfit.z_slope * misfit.z_precision / (1 + _HAIL_Z_SD**2 * core * misfit.z_precision)
    zdr_weight = misfit.zdr_slope * misfit.zdr_precision / (1 + _HAIL_ZDR_SD**2 * core * misfit.zdr_precision)
    size_variance = 1 / (SIZE_SD**-2 + z_weight * misfit.z_slope + zdr_weight * misfit.zdr_slope)
    size = np.clip(size_variance * (z_weight * z + zdr_weight * zdr), -3 * SIZE_SD, 3 * SIZE_SD)
    excess = z_own - misfit.z_slope * size
    hail = _HAIL_COST[band] * core * np.expm1(NEPERS_PER_DB * np.clip(excess, 0, _MOST_HAIL_DB))

    from_z = blocks.kdp * np.exp(excess.clip(-60, 60) / (1 / NEPERS_PER_DB + misfit.z_slope))
    spread = from_z * (_Z_KDP_SD + _FROZEN_KDP * np.maximum(core, 1 - path.contents.rain))
    # A phase that is sure and disagrees wins: Z may be blocked or wrongly corrected.
    variance = spread**2 + np.maximum((path.kdp - from_z) ** 2 - 4 * path.kdp_sd**2, 0)
    phase_weight = np.where(has_z, variance / (variance + path.kdp_sd**2 + 1e-20), 1)
    kdp = from_z + phase_weight * (path.kdp - from_z)
    kdp = np.maximum(kdp, 0.25 * np.where(has_z, np.minimum(from_z, path.kdp_sd), path.kdp_sd)) + _LEAST_KDP
    vouched = 1 / (1 + has_z * (kdp / (_RAIN_ALLOWANCE * from_z + _LEAST_KDP)) ** 2)
    share = (_RAY_RAIN_SD * stormy + _RAY_HAIL_SD * hail) / (1 + hail)
    factors = np.exp(fit.scale * share), np.exp(zdr_fit.scale * _RAY_ZDR_SD * stormy)
    return _Refined(
        BlockState(kdp, size, core, hail, vouched),
        phase_weight,
        spread,
        np.sqrt(size_variance),
        *factors,
        share * fit.sd,
    )


def _first_guess(path: WetPath) -> BlockState:
    none = np.zeros_like(path.kdp)
    return BlockState(np.maximum(path.kdp, 0.5 * path.kdp_sd) + _LEAST_KDP, none, path.contents.hail, none, none + 1)


def _fit_sweep(path: WetPath, table: RainTable, band: str | None, prior_sd: SweepState, lagging: bool) -> SweepFit:
    state, corrected, blocks = sweep_fit.PRIOR_MEAN, Corrected(), _first_guess(path)

    def compare() -> tuple[Losses, Misfit]:
        losses = losses_of(path, table, state, blocks)
        return losses, misfit_of(path, table, state, blocks, losses, corrected)

    for done in range(_SWEEP_ROUNDS):
        if done:
            blocks = _refine(path, None, band or "C", blocks, *compare(), corrected).blocks
        losses, misfit = compare()
        slopes = sweep_fit.loss_slopes(table, state, losses, misfit)
        equations = sweep_fit.equations_of(path, table, blocks, misfit, slopes, corrected, robust=done > 0)
        telling = not lagging and path.by_ray(losses.rain).max() > _TELLING_LOSS
        if band and telling and not done and any(corrected := sweep_fit.find_corrected(equations, state)):
            equations = sweep_fit.equations_of(path, table, blocks, compare()[1], slopes, corrected, robust=False)
        state, covariance = sweep_fit.condition(equations, state, prior_sd)
        state = sweep_fit.bounded(state)

    def error(gradient: NDArray, total: Field) -> float:
        relative = gradient.sum(axis=1) / (total.sum() + 1e-9)
        used = slice(3, 3 + len(relative))
        return float(np.sqrt(relative @ covariance[used, used] @ relative))

    rate = blocks.kdp * np.exp(table.log_rate.cold.take(misfit.position)) * path.contents.rain
    by_rate = rate * table.log_rate.slope.take(misfit.position) * sweep_fit.size_slopes(misfit)
    by_rate[2] -= rate
    errors = error(slopes.z, losses.rain + losses.hail), error(slopes.zdr, losses.zdr), error(by_rate, rate)
    strain = sweep_fit.strain(state, prior_sd)
    loss_sd, zdr_loss_sd, rate_sd = np.hypot(errors, strain).tolist()
    return SweepFit(state, corrected, loss_sd, zdr_loss_sd, rate_sd, strain)


def find_water(path: WetPath, sweep: Sweep, layer: MeltingLayer, lagging: bool = False) -> Water:
    """Where the radar's band is unknown, C band stands in.

    The Kdp of a forward filter is ``lagging``: it lies behind its cell's Z, and cannot tell whether Z is corrected.
    """
    band = sweep.band or "C"
    table = rain_table(band, sweep.frequency_ghz if sweep.band else None)
    prior_sd = sweep_fit.prior_sd(table, sweep.band, layer)
    fit = _fit_sweep(path.thinned(_MOST_BLOCKS), table, sweep.band, prior_sd, lagging)
    blocks = _first_guess(path)
    losses = losses_of(path, table, fit.state, blocks)
    misfit = misfit_of(path, table, fit.state, blocks, losses, fit.corrected)
    refined = _refine(path, sweep.neighbours, band, blocks, losses, misfit, fit.corrected)
    blocks = refined.blocks
    losses = losses_of(path, table, fit.state, blocks)
    index = table.position(usual_size(table, fit.state, blocks.kdp)[0] + blocks.size)
    return Water(
        path=path,
        fit=fit,
        kdp=blocks.kdp,
        size=blocks.size,
        phase_weight=refined.phase_weight,
        z_spread=refined.z_spread,
        loss=(losses.rain + losses.hail) * refined.factor,
        zdr_loss=losses.zdr * refined.zdr_factor,
        liquid_loss=losses.if_liquid,
        ray_sd=refined.ray_sd,
        rate=blocks.vouched * blocks.kdp * np.exp(table.log_rate.at(index, path.temperature_c) - fit.state.oblateness),
        rate_sd=np.abs(table.log_rate.slope.take(index)) * refined.size_sd,
    )
