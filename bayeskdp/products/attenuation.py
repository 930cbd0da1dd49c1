"""Two-way attenuation along the rays, from Kdp and the water that `find_water` found. Arrays are (rays, gates)."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.hydrometeors.melting import MeltingLayer
from bayeskdp.products.forward import MELTING_COST
from bayeskdp.products.water import Water
from bayeskdp.quality.blocks import zero_unless

# Shares of the loss, chosen on simulated volumes.
_TABLE_SD = 0.05  # what no fit to a sweep removes, such as the change of drop shapes over it
_ZDR_TABLE_SD = 0.1
_MELTING_SD = 0.45  # in melting snow
_KM_SD = 0.15  # in one km of a ray; it averages down along the ray
_WIDEST_SD = 1.2  # of the loss's logarithm: from C band it then reaches both S and X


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


def rising(steps: Field) -> Field:
    """The highest value so far of the running sum: noise then cancels, where clipping each step would add it up."""
    total = np.cumsum(steps, axis=-1)
    total[..., 0] = np.maximum(total[..., 0], 0)
    return np.maximum.accumulate(total, axis=-1, out=total)


def differences(total: Field) -> Field:
    steps = total.copy()
    steps[..., 1:] -= total[..., :-1]
    return steps


def path_loss(water: Water, kdp: Field, factor: Field | float = 1.0) -> Field:
    """PIA from the estimate of Kdp or a draw of it. ``factor`` multiplies the loss of each block of the path."""
    path = water.path
    per_kdp = factor * water.loss * path.gate_km / (path.length_km * water.kdp)
    by_phase = per_kdp * water.phase_weight
    steps = kdp * path.at_gates(by_phase / path.level_share) + path.at_gates(per_kdp * water.kdp - by_phase * path.kdp)
    steps = zero_unless(np.isfinite(kdp), steps)
    if path.gaps.loss.any():
        steps += path.to_gates(path.gaps.loss / path.block_gates)
    return rising(steps)


def zdr_loss(water: Water, pia: Field, usual_ratio: float) -> Field:
    """The differential attenuation that goes with this PIA."""
    ratio = water.path.at_gates((water.zdr_loss + 1e-12) / (water.loss + 1e-11), usual_ratio)
    return np.cumsum(differences(pia) * ratio, axis=-1)


def loss_errors(water: Water, layer: MeltingLayer, of_zdr: bool = False) -> LossErrors:
    contents = water.path.contents
    sweep = np.hypot(water.fit.zdr_loss_sd, _ZDR_TABLE_SD) if of_zdr else np.hypot(water.fit.loss_sd, _TABLE_SD)
    # The share of ice is a logistic curve in the layer's height, and this is its slope.
    moved = 1.7 * contents.ice * (1 - contents.ice) * layer.error_km / layer.blur_km(water.path.range_km)
    melting = MELTING_COST * contents.melting
    return LossErrors(
        sweep=min(float(sweep), _WIDEST_SD),
        layer=moved * water.liquid_loss / (water.loss + 1e-12),
        melting=_MELTING_SD * melting / (1.0001 - contents.ice - contents.melting + melting),
        ray=water.zdr_ray_sd if of_zdr else water.ray_sd,
        block=_KM_SD / (water.path.block_gates * water.path.gate_km) ** 0.5,
    )


def margins(water: Water, loss: Field, errors: LossErrors, reach: float) -> tuple[Field, Field]:
    """How far the interval of the summed ``loss`` reaches down and up. ``reach`` is in standard deviations."""
    path = water.path
    per_kdp = loss / water.kdp * np.sqrt(water.phase_weight)
    terms = [loss, loss * errors.layer, loss * errors.melting, loss * errors.ray, per_kdp * path.kdp_sd]
    total, layer, melting, ray, summed, blocks = path.so_far(np.array([*terms, (loss * errors.block) ** 2]), 1.0)
    # The phase pins down a long sum of Kdp far better than the errors of its terms suggest.
    pinned = path.highest_so_far(path.phidp_sd * per_kdp / (2 * path.length_km * path.level_share))
    phase = (summed * pinned) ** 2 / (summed**2 + pinned**2 + 1e-18)
    variance = reach**2 * (layer**2 + melting**2 + ray**2 + np.abs(blocks) + phase)
    down, up = (
        path.carried(np.sqrt(variance + (total * float(np.expm1(side * reach * errors.sweep))) ** 2))
        for side in (-1, 1)
    )
    # What the gaps may hide is known only as phase, and so as a loss of Z.
    share = float(loss.sum() / (water.loss.sum() + 1e-9))
    down += 0.5 * share * path.gaps.so_far
    up += share * (0.5 * path.gaps.so_far + reach * path.gaps.sd)
    return path.to_gates(down), path.to_gates(up)
