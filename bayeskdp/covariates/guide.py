"""The guided model's fields on blocks: the Kdp that Z implies once the phase has calibrated it, and the δ expected."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.covariates.moments import Moments
from bayeskdp.covariates.slopes import NEXT_RAYS, PATCH_KM, PATCH_RAYS, TINY, Slopes, excess_spread, ice_fields
from bayeskdp.covariates.ties import Term, fit_ties
from bayeskdp.covariates.windows import along_rays, gaussian
from bayeskdp.physics.bands import NEPERS_PER_DB, Z_POWER, Band, band_of
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import block_sums

HAIL_FROM = 1.5  # ln(Z / 40 dBZ), so 46.5 dBZ: above it, hail may raise Z without raising Kdp
HAIL_BEND = 0.5  # the square of the width over which that sets in
ICE_LOG_Z = -3.5  # ln(Z / 40 dBZ) of usual snow, 25 dBZ

# The scales and spreads below were chosen by likelihood and error on simulated and real sweeps.
_SLOPE_WINDOW = (0.25, 0.5, 0.25)  # the blocks that one slope averages
_ALPHA_SPREAD = 0.25  # of the sweep's α about the usual one, as a share of the highest
_SECTOR_RAYS = (0.2, 0.5, 1.0, 0.5, 0.2)
_SECTOR_PRIOR = 10.0  # precision, in each round, of a whole ray's gain about the last
_SECTOR_ROUNDS, _LEAST_SECTOR_STEP = 4, 0.5
_LOCAL_RAYS, _LOCAL_KM = (0.3, 1.0, 0.3), 10.0  # the gain that follows a wet radome and errors in α
_LOCAL_PRIOR = 6.0  # precision of that gain about the ray's: a spread of 40%
_LOCAL_LIMITS = (0.1, 8.0)  # more than 10 dB is no error of calibration
_PATCH_NOISE, _NEAR_NOISE = 0.3, 1.2  # standard errors of one slope, below which a pooled one is not believed
_UNCHECKED = 0.6  # share of the calibration's error that the ray's own phase has not used up in making it
_LEAST_ERROR, _MOST_ERROR = 0.08, 0.6  # of the guide over some km, from drop size; and the most from any one cause
_ERROR_PER_DB, _ERROR_PER_LOG_Z = 0.05, 0.04  # from a quarter of α, and from the power of Z
_COLD_ERROR, _COLD_TRACE = 0.2, 0.03  # from this share of the beam on, snow's Z outweighs its Kdp
_UNREST_SHARE, _UNREST_KM = 0.4, 1.5  # a stricter and closer look at the misfit than that for ice
_LEAST_KDP = 0.02  # degrees/km
_MOST_NEIGHBOUR_GAIN = 1.5  # logarithm; a larger departure from Z is clutter as often as weather
_GAIN_SPREAD = 0.4  # of Kdp about the guide within one block
_UNEXPLAINED = 0.1  # degrees/km that δ and ice add to a block's slope
_DELTA_KM = 1.5  # standard deviation of the window beyond which a bump of phase is Kdp and not δ
_MOST_NEIGHBOUR_DELTA = 8.0  # degrees
_BEAM_KM = 1.5  # rays further apart than this see different cells
_MELTING_DIP, _MELTING_POWER = 0.04, 0.75  # δ grows as this power of the fall of RHOHV over this usual fall
_MELTING_SHARE = 0.25  # of the beam, from which melting snow dominates the moments
_MELTING_KM = (1.0, 12.0)
_LOWEST_CLIMB = 1.0  # degrees; the earth's curvature lifts a lower beam about as fast
_RAIN_RHOHV = 0.985


class Guide(NamedTuple):
    blocks: dict[str, Field]
    sweep_shift: float  # of ln Z, from the whole sweep's phase


def hail_excess(log_z: Any) -> Any:
    """How far ln Z lies above `HAIL_FROM`, bent smoothly. It takes NumPy and JAX arrays."""
    return 0.5 * (log_z - HAIL_FROM + ((log_z - HAIL_FROM) ** 2 + HAIL_BEND) ** 0.5)


def rhohv_dip(prepared: Prepared, slopes: Slopes) -> Field:
    """How far RHOHV lies below that of rain: about 1 in usual melting snow or hail, and where it is not known."""
    blocks = prepared.clean.blocks
    known = np.isfinite(blocks.rhohv) & prepared.clean.track.accepted
    dip = np.where(known, _RAIN_RHOHV - blocks.rhohv, np.float32(0))
    total, count = (slopes.pooled(x, gaussian(1), blocks.km / 2) for x in (dip, known.astype(np.float32)))
    return np.clip((total + TINY * _MELTING_DIP) / (count + TINY) / _MELTING_DIP, 0, 3) ** np.float32(_MELTING_POWER)


def melting_km(prepared: Prepared) -> float:
    """The length over which the δ of melting snow holds along a ray: half of its way through the layer."""
    elevation = np.nanmedian(np.r_[_LOWEST_CLIMB if prepared.sweep.elevation is None else prepared.sweep.elevation, 0])
    return float(np.clip(prepared.layer.depth_km / np.sin(np.radians(max(elevation, _LOWEST_CLIMB))) / 2, *_MELTING_KM))


def melting_signal(prepared: Prepared, slopes: Slopes, dip: Field) -> Field:
    """About 1 in the middle of a usual melting layer. Its δ comes and goes with the fall of RHOHV."""
    share = prepared.contents.melting
    if prepared.sweep.rhohv is None:
        return share
    # The noise of RHOHV would hide the slow rise of δ from the regression.
    known = prepared.clean.track.accepted.astype(np.float32)
    total, count = (
        slopes.pooled(x, gaussian(1), (melting_km(prepared) - _MELTING_KM[0]) / 4) for x in (dip * known, known)
    )
    return np.minimum(share / _MELTING_SHARE, 1) * total / (count + TINY)


def from_reflectivity(prepared: Prepared, slopes: Slopes, moments: Moments) -> Guide:
    """The phase calibrates Z, first for the sweep and then along each ray, so that a bias in Z changes nothing."""
    sweep, contents, band = prepared.sweep, prepared.contents, band_of(prepared.sweep.band)
    size = prepared.clean.blocks.size
    power = np.exp(np.float32(Z_POWER) * moments.log_z) * moments.valid
    count = block_sums(moments.valid, size)
    mean_power = block_sums(power, size) / np.maximum(count, 1)
    zdr = block_sums(power * moments.zdr, size) / (block_sums(power * moments.zdr_valid, size) + TINY**2)
    has_z = along_rays((count > 0).astype(np.float32), _SLOPE_WINDOW) > 1 - TINY
    slopes = slopes._replace(known=slopes.known * has_z, kdp=slopes.kdp * has_z)

    def averaged(gain: Field | float) -> Field:
        """The slope that the blocks' Z implies, with this factor on each block."""
        return along_rays(band.kdp_at_40dbz * mean_power * gain, _SLOPE_WINDOW) * slopes.known

    plain = averaged(1.0)
    measured_log_z = np.log(mean_power + TINY**2) / np.float32(Z_POWER)
    rough_log_z = measured_log_z + np.float32(moments.rough_shift)
    dip = rhohv_dip(prepared, slopes)
    core = np.minimum(hail_excess(rough_log_z), 2) * (prepared.sweep.rhohv is not None)
    melting = melting_signal(prepared, slopes, dip)
    cold, path = (
        contents.melting + contents.ice,
        moments.path - moments.path[slopes.known > 0].sum() / (slopes.known.sum() + 1),
    )
    big_drops = np.maximum(zdr - band.delta_from_zdr[1], 0) * (1 - contents.ice)
    tilt = 0 * plain if sweep.elevation is None else 0 * plain + _log_cos_squared(sweep.elevation)[:, None]
    factors = {
        "sweep": Term(np.ones_like(plain), 0.0, 3.0),
        "path": Term(path, 0.0, Z_POWER * NEPERS_PER_DB * _ALPHA_SPREAD * band.alpha_range[1]),
        "tilt": Term(tilt, 1.0, 0.1),
        "melting": Term(contents.melting, -0.7, 0.5),
        "dip": Term(melting, -0.1, 0.2),
        "ice": Term(contents.ice, 0.2, 0.8),
        "ice_zdr": Term(contents.ice * (zdr.clip(-0.5, 2) - 0.3), 0.3, 0.5),
        "cold_z": Term(cold * (rough_log_z.clip(-7, 2) - ICE_LOG_Z), -0.15, 0.15),
        "z": Term(rough_log_z.clip(-5, 5), 0.0, 0.1),
        "zdr": Term(contents.rain * (zdr - 1), -0.2, 0.2),
        "hail_dip": Term(core * dip, -0.2, 0.2),
        "in_hail": Term(contents.hail, 0.0, 0.3),
        "hail_zdr": Term(contents.hail * (zdr.clip(-1, 4) - 1.5), 0.0, 0.15),
        "dry_hail": Term(contents.hail * np.clip(contents.above_km / 2, 0, 1), -1.0, 0.7),
        "hail": Term(hail_excess(rough_log_z), -0.2, 0.2),
    }
    deltas = {
        "melting_delta": Term(melting, 1.5, 1.5),
        "hail_delta": Term(core * dip, 0.0, 2.0),
        "zdr_delta": Term(big_drops, *_zdr_prior(band)),
    }
    ties = fit_ties(slopes, plain, factors, deltas)

    def sum_of(terms: dict[str, Term], *names: str) -> Field:
        return sum(np.float32(ties[name]) * terms[name].values for name in names)  # type: ignore[return-value]

    delta = sum_of(deltas, *deltas)
    slopes = slopes._replace(kdp=slopes.kdp - slopes.of(delta))
    log_tie, log_gain = (
        sum_of(factors, "tilt", "melting", "dip", "ice", "ice_zdr", "hail_dip", "dry_hail", "in_hail", "hail_zdr"),
        sum_of(factors, "sweep", "path"),
    )
    tie = np.exp(log_tie + sum_of(factors, "cold_z"))
    local, local_error, mean_of = _calibration(slopes, averaged(tie * np.exp(log_gain)))
    z_shift = (log_gain + np.log(local)) / np.float32(Z_POWER)
    log_z = measured_log_z + z_shift
    # The calibration has absorbed these means, so a learned slope must act on departures from them.
    features = {"z": log_z.clip(-12, None), "hail": hail_excess(log_z), "zdr": zdr}
    means = {name: mean_of(values) for name, values in features.items()}
    departures = sum(np.float32(ties[name]) * (features[name] - means[name]) for name in ("z", "hail"))
    departures += np.float32(ties["zdr"]) * contents.rain * (zdr - means["zdr"])
    gain = tie * np.exp(np.float32(Z_POWER) * z_shift + departures.clip(-2, 2))
    guide = averaged(gain)

    patch = _neighbours_gain(slopes, guide, PATCH_RAYS, PATCH_KM, _PATCH_NOISE)
    near = _neighbours_gain(slopes, guide * np.exp(patch), NEXT_RAYS, slopes.block_km, _NEAR_NOISE)
    misfit = slopes.kdp - guide * np.exp(patch)
    extra_loss_db = band.alpha * (moments.path - mean_of(moments.path))
    blocks = {
        "z_shift": z_shift,
        "log_tie": log_tie - np.float32(ties["cold_z"]) * cold * (z_shift + ICE_LOG_Z - moments.rough_shift),
        "z_power": Z_POWER + np.float32(ties["cold_z"]) * cold,
        **{f"{name}_mean": values for name, values in means.items()},
        "patch_gain": patch,
        "neighbour_gain": near,
        "neighbour_z": _neighbours_z(prepared, slopes, mean_power * gain, count > 0),
        "neighbour_delta": _neighbours_delta(slopes, misfit),
        "guide_error": _guide_error(local_error, extra_loss_db, features["z"] - means["z"], cold),
        **ice_fields(slopes, misfit, guide),
        "unrest": excess_spread(slopes, misfit, _UNREST_SHARE * guide, _UNREST_KM),
        "rhohv_dip": dip * (prepared.sweep.rhohv is not None),
        "melting_signal": melting,
        "mixed_delta": sum_of(deltas, "melting_delta", "hail_delta"),
    }
    return Guide(blocks, ties["sweep"] / Z_POWER)


def _guide_error(local_error: Field, extra_loss_db: Field, extra_log_z: Field, cold: Field) -> Field:
    """The guide's slow relative error. It grows as a block departs from the rain that calibrated the guide."""
    behind = np.minimum(_ERROR_PER_DB * np.abs(extra_loss_db), _MOST_ERROR)
    weaker = np.minimum(_ERROR_PER_LOG_Z * np.abs(extra_log_z), _MOST_ERROR)
    frozen = _COLD_ERROR**2 * (np.minimum(cold / _COLD_TRACE, 1) + 2 * cold)
    return np.sqrt(_LEAST_ERROR**2 + (_UNCHECKED * local_error) ** 2 + behind**2 + weaker**2 + frozen)


def _log_cos_squared(elevation: Field) -> Field:
    """Kdp falls as the square of the cosine; this is relative to the sweep's usual ray."""
    logs = 2 * np.log(np.maximum(np.abs(np.cos(np.radians(np.nan_to_num(elevation)))), 0.1))
    return (logs - np.median(logs)).astype(np.float32)


def _zdr_prior(band: Band) -> tuple[float, float]:
    return 0.7 * band.delta_from_zdr[0], 0.2 + 0.3 * band.delta_from_zdr[0]


def _calibration(slopes: Slopes, guide: Field) -> tuple[Field, Field, Callable[[Field], Field]]:
    """The factor on the guide for each ray and stretch, its relative error, and a function that averages alike."""

    def weight(expected: Field) -> Field:
        return guide * slopes.known / (2 * slopes.variance + (_GAIN_SPREAD * expected) ** 2 + _UNEXPLAINED**2)

    # Blockage holds along a whole ray and can reach 20 dB, so each round starts from the last one's answer.
    by_ray = np.ones((len(guide), 1), np.float32)
    for _ in range(_SECTOR_ROUNDS):
        weighted = weight(guide)
        seen, implied = (
            slopes.neighbours.weighted_sum((weighted * x).sum(axis=1)[:, None], _SECTOR_RAYS)
            for x in (slopes.kdp, guide)
        )
        factor = np.maximum((seen + _SECTOR_PRIOR) / (implied + _SECTOR_PRIOR), _LEAST_SECTOR_STEP)
        guide, by_ray = guide * factor, by_ray * factor

    def summed(values: Field) -> Field:
        return slopes.pooled(values, _LOCAL_RAYS, _LOCAL_KM) * np.float32(2 * _LOCAL_KM / slopes.block_km)

    local = np.ones_like(guide)
    for _ in range(2):
        weighted = weight(guide * local)
        support = summed(weighted * guide) + _LOCAL_PRIOR
        local = ((summed(weighted * slopes.kdp) + _LOCAL_PRIOR) / support).clip(*_LOCAL_LIMITS)
    weighted *= guide

    def mean_of(values: Field) -> Field:
        overall = (weighted * values).sum() / (weighted.sum() + TINY)
        return (summed(weighted * values) + _LOCAL_PRIOR * overall) / support

    return local * by_ray, support**-0.5, mean_of


def _neighbours_gain(slopes: Slopes, guide: Field, across: tuple[float, ...], km: float, doubt: float) -> Field:
    """The logarithm of the other rays' slope over their guide, drawn to zero where both are lost in the noise."""
    count, seen, implied, variance = (
        slopes.pooled(x, across, km) for x in (slopes.known, slopes.kdp, guide, slopes.known * slopes.variance)
    )
    noise = doubt * np.sqrt(variance * count) + _LEAST_KDP * count + TINY
    return np.log((np.maximum(seen, 0) + noise) / (implied + noise)).clip(-_MOST_NEIGHBOUR_GAIN, _MOST_NEIGHBOUR_GAIN)


def _neighbours_z(prepared: Prepared, slopes: Slopes, kdp: Field, known: Field) -> Field:
    """By how much the next rays' guide exceeds this ray's, where they look at the same rain with other noise."""
    logs, known = np.log(kdp + TINY**2) * known, known.astype(np.float32)
    total, count = (slopes.neighbours.weighted_sum(x, (0.5, 0.0, 0.5)) for x in (logs, known))
    apart_km = prepared.sweep.range_km[:: prepared.clean.blocks.size] * np.radians(slopes.neighbours.spacing)
    return ((total - count * logs) * known).clip(-1, 1) / (1 + (apart_km / _BEAM_KM) ** 2).astype(np.float32)


def _neighbours_delta(slopes: Slopes, misfit: Field) -> Field:
    """The bumps of phase that the guide leaves unexplained on the next rays, in degrees."""
    rise = np.float32(2 * slopes.block_km) * slopes.neighbours.weighted_sum(misfit, NEXT_RAYS) / sum(NEXT_RAYS)
    # A running sum less its own running mean, as one window: it falls off on both sides of a sign change.
    taps = np.array(gaussian(_DELTA_KM / slopes.block_km))
    reach = taps.size // 2
    padded, bumps = np.pad(rise, ((0, 0), (reach, reach))), np.zeros_like(rise)
    for shift in range(1, reach + 1):
        weight = np.float32(taps[reach + shift :].sum() - taps[reach + shift] / 2)
        bumps += weight * (
            padded[:, reach - shift :][:, : rise.shape[1]] - padded[:, reach + shift :][:, : rise.shape[1]]
        )
    return bumps.clip(-_MOST_NEIGHBOUR_DELTA, _MOST_NEIGHBOUR_DELTA)
