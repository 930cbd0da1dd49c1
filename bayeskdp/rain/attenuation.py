"""Two-way attenuation along the rays, from the water that `find_water` found.

Sums along the rays are made on blocks, and only then shared among the gates.
"""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.quality.blocks import block_sums
from bayeskdp.quality.melting import MeltingLayer
from bayeskdp.rain.forward import GAP_ZDR_SHARE, MELTING_COST
from bayeskdp.rain.water import Water
from bayeskdp.rain.wet_path import WetPath

# Shares of the loss, chosen on simulated volumes.
_TABLE_SD = 0.08  # what no fit to a sweep removes, such as the change of drop shapes over it
_ZDR_SD = 0.12  # of the loss of Zdr, beyond that of Z: it depends far more on the largest drops
_MELTING_SD = 0.45  # in melting snow
_KM_SD = 0.15  # in one km of a ray; it averages down along the ray
_GAP_SD = 0.3  # in a gap
_WIDEST_SD = 1.2  # of the loss's logarithm: from C band it then reaches both S and X
_FAINTEST_KDP = 0.01  # degrees/km; within a block, gates with less, or with no estimate, share the loss evenly


class Loss(NamedTuple):
    """In dB up to each gate. The edges of the interval are ``None`` for a method without a posterior."""

    total: Field
    lower: Field | None = None
    upper: Field | None = None


class LossErrors(NamedTuple):
    """Independent causes of error, each as a standard deviation in shares of each block's loss."""

    sweep: float  # of the logarithm, and shared by all rays
    layer: Field  # shared: the height of the melting layer
    melting: Field  # shared: the cost of melting snow
    ray: Field  # shared along a ray
    block: float


class Margins(NamedTuple):
    """How far the interval reaches from the loss up to the end of each block; in dB and (rays, blocks)."""

    down: Field
    up: Field


def rising(steps: Field) -> Field:
    """The highest value so far of the running sum: noise then cancels, where clipping each step would add it up."""
    total = np.cumsum(steps, axis=-1)
    total[..., 0] = np.maximum(total[..., 0], 0)
    return np.maximum.accumulate(total, axis=-1, out=total)


def differences(total: Field) -> Field:
    steps = total.copy()
    steps[..., 1:] -= total[..., :-1]
    return steps


def gate_losses(path: WetPath, block_loss: Field, kdp: Field) -> Field:
    """Share the loss of each of (rays, blocks) among its gates, as their Kdp is."""
    weight = np.fmax(kdp, _FAINTEST_KDP)
    weight *= path.to_gates(block_loss / block_sums(weight, path.block_gates))
    return weight


def running_sum(path: WetPath, losses: Field) -> Field:
    """``np.cumsum`` along the rays, at a third of its cost."""
    rays, size = len(losses), path.block_gates
    if short := -path.gates % size:
        losses = np.pad(losses, ((0, 0), (0, short)))
    total = losses.reshape(rays, -1, size) @ np.triu(np.ones((size, size), np.float32))
    total[:, 1:] += np.cumsum(total[:, :-1, -1:], axis=1)
    return np.ascontiguousarray(total.reshape(rays, -1)[:, : path.gates])


def loss_errors(water: Water, layer: MeltingLayer) -> LossErrors:
    contents = water.path.contents
    # The share of ice is a logistic curve in the layer's height, and this is its slope.
    moved = 1.7 * contents.ice * (1 - contents.ice) * layer.error_km / layer.blur_km(water.path.range_km)
    melting = MELTING_COST * contents.melting
    return LossErrors(
        sweep=min(float(np.hypot(water.fit.loss_sd, _TABLE_SD)), _WIDEST_SD),
        layer=moved * water.liquid_loss / (water.loss + 1e-12),
        melting=_MELTING_SD * melting / (1.0001 - contents.ice - contents.melting + melting),
        ray=water.ray_sd,
        block=_KM_SD / (water.path.block_gates * water.path.gate_km) ** 0.5,
    )


def margins(water: Water, errors: LossErrors, reach: float) -> Margins:
    """``reach`` is half the interval, in standard deviations."""
    path, loss = water.path, water.loss
    per_kdp = loss / water.kdp * np.sqrt(water.phase_weight)
    terms = [loss, loss * errors.layer, loss * errors.melting, loss * errors.ray, per_kdp * path.kdp_sd]
    total, layer, melting, ray, summed, blocks = path.so_far(np.array([*terms, (loss * errors.block) ** 2]), 1.0)
    # The phase pins down a long sum of Kdp far better than the errors of its terms suggest.
    pinned = path.highest_so_far(path.phidp_sd * per_kdp / (2 * path.length_km * path.level_share))
    phase = (summed * pinned) ** 2 / (summed**2 + pinned**2 + 1e-18)
    variance = reach**2 * (layer**2 + melting**2 + ray**2 + np.abs(blocks) + phase)
    down, up = (path.carried(variance + (total * float(np.expm1(x * reach * errors.sweep))) ** 2) for x in (-1, 1))
    gaps = (reach * _GAP_SD * path.gaps.so_far) ** 2
    return Margins(np.sqrt(down + gaps), np.sqrt(up + gaps + (reach * path.gaps.sd) ** 2))


def zdr_loss(water: Water, of_z: Margins | None, reach: float) -> Loss:
    """The differential attenuation. Its interval has the relative width of Z's, and the doubt about β besides."""
    path = water.path
    total = np.cumsum(path.spread_out(water.zdr_loss) + GAP_ZDR_SHARE * path.gaps.loss, axis=1)
    if of_z is None:
        return Loss(path.ramp_to_gates(total))
    ratio = (total + 1e-4 * GAP_ZDR_SHARE) / (np.cumsum(path.spread_out(water.loss), axis=1) + path.gaps.so_far + 1e-4)
    spread = np.sqrt(max(water.fit.zdr_loss_sd**2 - water.fit.loss_sd**2, 0) + _ZDR_SD**2)
    own = (float(reach * min(spread, _WIDEST_SD)) * total) ** 2
    down, up = (np.sqrt((ratio * margin) ** 2 + own) for margin in of_z)
    middle, down, up = (path.ramp_to_gates(x) for x in (total, np.minimum(down, total), up))
    return Loss(middle, np.subtract(middle, down, out=down), np.add(middle, up, out=up))
