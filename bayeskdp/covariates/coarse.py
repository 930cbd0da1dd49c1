"""What the surroundings of a gate say about its Kdp, worked out on blocks of about a kilometre.

A ray's own phase must not shape its own prior at fine scales: that uses the data twice, and the bands fail. So
fine detail comes from the neighbouring rays only, and the ray itself enters only averages over many kilometres.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskdp.core.bands import NEPERS_PER_DB, Z_POWER, Band
from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.covariates.moments import Moments
from bayeskdp.covariates.windows import along_rays, gaussian
from bayeskdp.quality.blocks import Mask, block_sums
from bayeskdp.quality.control import CleanPhase

HAIL_FROM = 1.5  # ln(Z / 40 dBZ), so 46.5 dBZ: above it, hail may raise Z without raising Kdp
TYPICAL_DECORRELATION = 0.02  # (1 - ρ²)/ρ² at an RHOHV of 0.99

# The scales and spreads below were chosen by likelihood and error on simulated and real sweeps.
_ALPHA_RANGE_SDS = 5.5  # standard deviations of the prior of α that span zero to its highest value
_TELLING_PHIDP = 10.0  # degrees of spread in Φdp at which the sweep's own α counts as much as the usual one
_OTHER_RAYS = (0.3, 1.0, 0.0, 1.0, 0.3)  # weights across rays
_SECTOR_RAYS = (0.2, 0.5, 1.0, 0.5, 0.2)
_SECTOR_PRIOR = 10.0  # precision, in each round, of a whole ray's gain about the last
_CALIBRATION_RAYS = (0.3, 1.0, 0.3)
_CALIBRATION_KM = (
    10.0  # standard deviation of the window for the gain that follows blockage, a wet radome and errors in α
)
_CALIBRATION_PRIOR = 6.0  # precision of that gain about the sweep's: a spread of 40%
_GAIN_SPREAD = 0.4  # of Kdp about the guide within one block
_UNEXPLAINED = 0.1  # degrees/km that δ and ice add to a block's slope
_ICE_RAYS, _ICE_KM = 2.5, 3.0  # standard deviations of the patch over which misfit is pooled
_ICE_SIGNIFICANCE = 2.0  # standard errors by which the pooled misfit must exceed the noise
_MOST_NEIGHBOUR_GAIN = 1.5  # logarithm; a larger departure from Z is clutter as often as weather
_WIDE_KM = 2.0  # standard deviation of the widely smoothed Kdp
_LEAST_KDP = 0.005  # degrees/km; keeps a logarithm finite


class Slopes(NamedTuple):
    """A rough Kdp for each block from the blocks on either side, its noise variance, and where there is one."""

    kdp: Field
    variance: Field
    known: Field
    block_km: float
    neighbours: Neighbours


def rough_slopes(sweep: Sweep, clean: CleanPhase) -> Slopes:
    blocks = clean.blocks
    good: Field = (clean.track.accepted & blocks.weather).astype(np.float32)
    noise: Field = (
        _blur(sweep.neighbours, good * blocks.spread**2 / np.maximum(blocks.samples - 1, 1), 1, 1)
        / (_blur(sweep.neighbours, good, 1, 1) + 1e-9)
        + 0.02
    )
    good, level, noise = (np.pad(values, ((0, 0), (1, 1))) for values in (good, clean.track.level, noise))
    known, span = good[:, 2:] * good[:, :-2], 4 * blocks.km
    variance = (noise[:, 2:] + noise[:, :-2]) / span**2 + 1e-4
    return Slopes(known * (level[:, 2:] - level[:, :-2]) / span, variance, known, blocks.km, sweep.neighbours)


def _blur(neighbours: Neighbours, values: Field, rays: float, blocks: float) -> Field:
    """Gaussian smoothing with these standard deviations."""
    return along_rays(neighbours.weighted_sum(values, gaussian(rays)), gaussian(blocks))


def _across(slopes: Slopes, values: Field, weights: tuple[float, ...]) -> Field:
    return slopes.neighbours.weighted_sum(values, weights)


def _ice_evidence(slopes: Slopes, misfit: Field, expected: Field) -> Field:
    """The spread of Kdp (degrees/km) that neither noise nor rain accounts for, where that is significant."""
    variance = 1.5 * slopes.variance + (0.7 * expected) ** 2 + 0.003
    rays, blocks = _ICE_RAYS * slopes.neighbours.links.any(), _ICE_KM / slopes.block_km
    # A lone wild slope is clutter or δ, so it is capped unless its surroundings agree.
    cap = 16 * variance + (np.abs(_blur(slopes.neighbours, misfit, 1, 1)) > 0.3)
    weight = slopes.known / variance
    count = _blur(slopes.neighbours, slopes.known, rays, blocks) + 1e-6
    independent = count * (max(2 * np.sqrt(np.pi) * rays, 1.0) * 2 * np.sqrt(np.pi) * blocks / 1.5).astype(np.float32)
    chi_square = _blur(slopes.neighbours, weight * np.minimum(misfit**2, cap), rays, blocks) / count
    excess = np.maximum(chi_square - 1 - _ICE_SIGNIFICANCE * np.sqrt(2 / independent), 0)
    return np.sqrt(excess * count / (_blur(slopes.neighbours, weight, rays, blocks) + 1e-6))


def from_phase(slopes: Slopes) -> dict[str, Field]:
    """The block fields of the ``phase`` model."""

    def pooled(weights: tuple[float, ...], blocks: float) -> tuple[Field, Field, Mask]:
        """The logarithm of a mean slope, the share of its square that is noise, and where there is one."""
        count = _blur(slopes.neighbours, _across(slopes, slopes.known, weights), 0, blocks)
        kdp = _blur(slopes.neighbours, _across(slopes, slopes.kdp, weights), 0, blocks) / (count + 1e-6)
        variance = _blur(slopes.neighbours, _across(slopes, slopes.known * slopes.variance, weights), 0, blocks) / (
            count + 1e-6
        )
        # A soft floor at the noise level: a slope below it means only that Kdp is small.
        floor = (variance + 1e-4) / ((2 + 4 * blocks) ** 2 * np.clip(count, 0.1, 1))
        positive = (kdp + np.sqrt(kdp**2 + floor)) / 2 + _LEAST_KDP
        noise = 4 * floor + (4 * _LEAST_KDP) ** 2
        return np.log(positive), noise / (noise + positive**2), count > 0.01

    wide, faint, _ = pooled((0.3, 1.0, 0.7, 1.0, 0.3), _WIDE_KM / slopes.block_km)
    near, _, has_neighbours = pooled(_OTHER_RAYS, 0.4)
    falling = np.minimum(slopes.kdp, 0) * np.float32(np.sqrt(2))  # only half of a symmetric misfit is negative
    return {
        "log_near_kdp": np.where(has_neighbours, near, wide),
        "faint": faint,
        "log_wide_kdp": wide,
        "ice_evidence": _ice_evidence(slopes, falling, np.maximum(_blur(slopes.neighbours, slopes.kdp, 0, 1), 0)),
    }


def _sweep_gain(slopes: Slopes, guide: Field, phidp: Field, band: Band) -> tuple[float, Field]:
    """The factor on the whole guide that matches it to the phase, and a further one that is exponential in Φdp.

    The second mends α, which matters where the band is unknown or the radar has corrected Z already.
    """
    known = np.flatnonzero(slopes.known > 0)
    kdp, variance, guide, path = (x.take(known) for x in (slopes.kdp, slopes.variance, guide, phidp))
    least, most = (Z_POWER * NEPERS_PER_DB * (alpha - band.alpha) for alpha in (0, band.alpha_range[1]))
    gain, growth, centre = 1.0, 0.0, 0.0
    for _ in range(6):
        shape = guide * np.exp(growth * (path - centre))
        weighted = shape / (variance + (0.7 * gain * shape) ** 2 + 0.04)
        gain = float(np.clip(((weighted * kdp).sum() + 1) / ((weighted * shape).sum() + 1), 0.01, 100))
        # A Gauss-Newton step about the mean Φdp, where the two factors do not disturb each other.
        information, misfit = gain**2 * weighted * shape, gain * weighted * (kdp - gain * shape)
        mean = float((information * path).sum() / (information.sum() + 1e-9))
        gain, centre, away = gain * math.exp(growth * (mean - centre)), mean, path - mean
        prior = (_ALPHA_RANGE_SDS / (most - least)) ** 2 + information.sum() * _TELLING_PHIDP**2
        step = ((misfit * away).sum() - prior * growth) / ((information * away**2).sum() + prior)
        growth = float(np.clip(growth + step, least, most))
    return gain, np.exp(growth * (phidp - centre))


def from_reflectivity(
    slopes: Slopes, moments: Moments, clean: CleanPhase, band: Band
) -> tuple[dict[str, Field], float]:
    """The block fields of the ``guided`` model, and the whole sweep's shift of ln Z.

    The phase calibrates Z, first for the sweep and then along each ray, so that a bias in Z changes nothing.
    """
    size = clean.blocks.size
    power = np.exp(np.float32(Z_POWER) * moments.log_z) * moments.valid
    count, total = block_sums(moments.valid, size), block_sums(power, size)
    mean_power = total / np.maximum(count, 1)
    guide = band.kdp_at_40dbz * along_rays(mean_power, (0.25, 0.5, 0.25)) * slopes.known

    def precision(expected: Field) -> Field:
        return slopes.known / (2 * slopes.variance + (_GAIN_SPREAD * expected) ** 2 + _UNEXPLAINED**2)

    gain, by_path = _sweep_gain(slopes, guide, clean.track.level, band)
    guide *= gain * by_path
    shift = float(np.log(gain) / Z_POWER)

    width = _CALIBRATION_KM / slopes.block_km
    window = tuple(2 * width * weight for weight in gaussian(width))

    def pooled(values: Field) -> Field:
        return _across(slopes, along_rays(values, window), _CALIBRATION_RAYS)

    # Blockage holds along a whole ray and can reach 20 dB, so each round starts from the last one's answer.
    by_ray = np.ones((len(guide), 1), np.float32)
    for _ in range(4):
        weighted = precision(guide) * guide
        seen, implied = (
            _across(slopes, (weighted * x).sum(axis=1)[:, None], _SECTOR_RAYS) for x in (slopes.kdp, guide)
        )
        factor = np.maximum((seen + _SECTOR_PRIOR) / (implied + _SECTOR_PRIOR), 0.5)
        guide, by_ray = guide * factor, by_ray * factor

    local = np.ones_like(guide)
    for _ in range(2):
        weighted = precision(guide * local) * guide
        support = pooled(weighted * guide) + _CALIBRATION_PRIOR
        local = np.maximum((pooled(weighted * slopes.kdp) + _CALIBRATION_PRIOR) / support, 0.1)
    weight = weighted * guide
    guide *= local

    def calibrated_at(values: Field) -> Field:
        # The calibration has absorbed this mean, so a learned slope must act on departures from it.
        overall = (weight * values).sum() / (weight.sum() + 1e-9)
        return (pooled(weight * values) + _CALIBRATION_PRIOR * overall) / support

    local_shift = np.log(local * by_ray * by_path) / np.float32(Z_POWER)
    log_z = np.log(mean_power + 1e-9) / np.float32(Z_POWER) + shift + local_shift
    zdr = block_sums(power * moments.zdr, size) / (block_sums(power * moments.zdr_valid, size) + 1e-9)

    def others(values: Field) -> Field:
        return _blur(slopes.neighbours, _across(slopes, values, _OTHER_RAYS), 0, 1)

    neighbours = others(slopes.known) + 1e-6
    noise = 1.5 * np.sqrt(others(slopes.known * slopes.variance) * neighbours) + 0.02 * neighbours
    neighbour_gain = np.log((np.maximum(others(slopes.kdp), 0) + noise) / (others(guide) + noise))
    return {
        "z_shift": shift + local_shift,
        "z_mean": calibrated_at(log_z),
        "hail_mean": calibrated_at(0.5 * (log_z - HAIL_FROM + np.sqrt((log_z - HAIL_FROM) ** 2 + 0.5))),
        "zdr_mean": calibrated_at(zdr),
        "neighbour_gain": np.clip(neighbour_gain, -_MOST_NEIGHBOUR_GAIN, _MOST_NEIGHBOUR_GAIN),
        "ice_evidence": _ice_evidence(slopes, slopes.kdp - guide, guide),
    }, shift
