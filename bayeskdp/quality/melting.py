"""Find the melting layer of a volume, with its uncertainty.

Each sweep gives a log likelihood on a grid of tops and depths, from signs that bear a bias of Z or Zdr:

- Melting snow lowers RHOHV (Giangrande, Krause and Ryzhkov 2008). The profile of RHOHV in height is compared with the
  dip that each candidate would leave after the beam has smeared it, so low sweeps and RHIs count too.
- In rain Zdr grows with Z, and in snow it does not, while crystals give much phase at little Z. That tells on which
  side of the layer an echo lies when no dip is seen: in convection, under one low sweep, or with snow at the ground.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Sweep
from bayeskdp.physics.bands import band_of
from bayeskdp.physics.beam import BEAM_SD
from bayeskdp.quality.blocks import sample_of_rays
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.heights import beam_of, block_kdp, logistic, share_above

Array = NDArray[np.float64]

_TOPS_KM = np.arange(-1.0, 6.01, 0.05)  # above sea level; below the ground it stands for a colder and colder day
_DEPTHS_KM = np.array([0.35, 0.55, 0.85])
_USUAL_TOP_KM, _TOP_SPREAD_KM = 3.2, 1.8  # the prior: wide, from winter in middle latitudes to the tropics
_USUAL_DEPTH_KM = 0.55
_LEAST_ERROR_KM = 0.15  # the pointing of the antenna, refraction, and where in the dip the top is taken to be
_LOCAL_SPREAD_KM = 0.1  # of the layer's height from place to place

# The values below were chosen on simulated volumes and on the real scans of docs/melting.md.
_BIN_KM, _BINS = 0.1, 80
_MOST_RAYS = 180  # that are read of a sweep
_NEAREST_KM = 3.0  # closer in, clutter lowers RHOHV
_SNOWFLAKE_DBZ = (15.0, 47.0)  # weaker echo is often noise or insects, and stronger is convective
_FEWEST_BLOCKS = 8  # in a bin
_DECORRELATION_FLOOR = 0.01  # added to 1 - RHOHV before its logarithm, so that its last digit does not matter
_NOISIEST = 0.02  # of RHOHV lost to noise, beyond which a block is left out
_DIP, _DIP_SPREAD = 1.1, 0.3  # rise of that logarithm in a beam full of melting snow: RHOHV from 0.99 to 0.95
_BRIGHTNESS = 10.0  # melting snow outweighs its share of the beam, by its Z and by the logarithm
_WIGGLE, _WIGGLE_KM = 0.12, 0.25  # of the profile, from passing cells
_DRIFT, _DRIFT_KM = 0.3, 2.0  # of the profile, from the widening beam and from crystals
_BIOTA_DBZ, _BIOTA_ZDR = 25.0, 4.0  # dBZ and dB: insects and birds stay below the first, and insects pass the second
_BLOCK_SCATTER = 1.0  # of one block about the profile, doubled since neighbours share it
_NO_DIP = 0.02  # chance that a sweep crosses the layer and shows nothing of it
_RAIN_SLOPE = 0.012  # dB of Zdr for each dB of Z, midway between snow's none and light rain's
_SNOW_DBZ = 38.0  # dry snow seldom passes it
_CRYSTAL_EXCESS = 5.0  # times the Kdp of rain at that Z, which a bias of 8 dB would be needed to fake
_FAINTEST_KDP = 0.05  # degrees/km that a bin's mean can tell from none
_EVIDENCE_KM = 0.5  # of height that count as one look at the phase of the water
_UPDRAUGHT_SHARE = 0.3  # of heights above the layer whose echo looks like rain
_DRIZZLE_SHARE = 0.2  # of heights below it whose echo looks like snow
_SURE_KM = 0.4  # standard error up to which the layer counts as found
_SURE_SHARE = 0.9  # of the posterior that must leave no room for rain under the layer
_DOUBTFUL_SHARE = 0.1  # of the echo that may lie on either side of a guess, from which the user is told


class MeltingEvidence(NamedTuple):
    """What one sweep says. The likelihoods are logarithms on the grid of depths and tops."""

    dip: Array  # (depths, tops)
    water: Array  # (tops,)
    echo: Array  # blocks with echo in each bin of height
    altitude_km: float


class MeltingLayer(NamedTuple):
    top_km: float  # the freezing level, above sea level
    depth_km: float
    error_km: float  # standard error of the top
    source: Literal["given", "bright band", "snow at the ground", "guess"]
    note: str | None = None  # for the user, where a guess matters

    def blur_km(self, range_km: NDArray) -> NDArray:
        """The standard deviation of the height above the layer of what a beam holds at this range."""
        return np.sqrt((BEAM_SD * range_km) ** 2 + (self.error_km**2 + _LOCAL_SPREAD_KM**2))


class _Profile(NamedTuple):
    """Blocks sorted into bins of height."""

    bins: NDArray[np.intp]  # of each block
    blocks: Array  # in each bin

    def mean(self, values: NDArray) -> Array:
        return np.bincount(self.bins, values, _BINS) / np.maximum(self.blocks, 1)

    def anomaly(self, values: NDArray) -> Array:
        return values - self.mean(values)[self.bins]


def _profile(height_km: NDArray) -> _Profile:
    index = np.clip(height_km / _BIN_KM, 0, _BINS - 1).astype(np.intp)
    return _Profile(index, np.bincount(index, minlength=_BINS).astype(float))


def melting_evidence(sweep: Sweep, clean: CleanPhase) -> MeltingEvidence:
    rays = sample_of_rays(sweep, _MOST_RAYS)
    beam, blocks = beam_of(sweep, clean.blocks.size, rays), clean.blocks
    dbz, zdr, rhohv = blocks.dbz[rays], blocks.zdr[rays], blocks.rhohv[rays]
    height, range_km, spread = np.broadcast_arrays(beam.height_km, beam.range_km, beam.spread_km)
    echo = clean.track.accepted[rays]
    seen = echo & (range_km > _NEAREST_KM) & (height < _BINS * _BIN_KM) & ~(dbz < _SNOWFLAKE_DBZ[0])
    seen &= ~((dbz < _BIOTA_DBZ) & (zdr > _BIOTA_ZDR))
    mild = seen & np.isfinite(rhohv) & ~(dbz > _SNOWFLAKE_DBZ[1])
    weakness = np.nan_to_num(range_km[mild] ** 2 * 10 ** (-0.1 * dbz[mild]))  # 1 / SNR, but for a factor
    kdp = block_kdp(clean, rays)
    seen &= np.isfinite(dbz + kdp)
    # The most Kdp that rain could give: as if all the phase so far had cost Z, and at X band if the band is not known.
    most_dbz = dbz[seen] + band_of(sweep.band).alpha * clean.track.level[rays][seen]
    rain_kdp = band_of(sweep.band or "X").kdp_in_rain(most_dbz)
    return MeltingEvidence(
        _dip_likelihood(height[mild], spread[mild], 1 - np.minimum(rhohv[mild], 1), weakness),
        _water_likelihood(height[seen], spread[seen], dbz[seen], zdr[seen], kdp[seen], rain_kdp),
        _profile(height[echo]).blocks,
        sweep.altitude_km,
    )


def _noise_loss(profile: _Profile, loss: NDArray, weakness: NDArray) -> NDArray:
    """The RHOHV that each block loses to noise, from how blocks of one height differ. Some radars have removed it."""
    weight = 1 / (weakness + np.median(weakness) + 1e-9)
    weight = weight / profile.mean(weight)[profile.bins]
    across = weakness - profile.mean(weight * weakness)[profile.bins]
    return weakness * max((weight * across * loss).sum() / ((weight * across**2).sum() + 1e-9), 0)


def _dip_likelihood(height: NDArray, spread: NDArray, loss: NDArray, weakness: NDArray) -> Array:
    """Against a profile without a layer. The profile is a Gaussian process plus a dip of uncertain size."""
    nothing = np.zeros((_DEPTHS_KM.size, _TOPS_KM.size))
    if not height.size:
        return nothing
    noise = _noise_loss(_profile(height), loss, weakness)
    height, spread, loss = (x[noise < _NOISIEST] for x in (height, spread, np.maximum(loss - noise, 0)))
    profile = _profile(height)
    filled = profile.blocks >= _FEWEST_BLOCKS
    if filled.sum() < 3:
        return nothing
    level = np.log(loss + _DECORRELATION_FLOOR)
    level, height, spread = (profile.mean(x)[filled] for x in (level, height, spread))
    apart = height[:, None] - height
    covariance = 1 + np.diag(_BLOCK_SCATTER**2 / profile.blocks[filled] + (_WIGGLE / 2) ** 2)
    covariance += _WIGGLE**2 * np.exp(-np.abs(apart) / _WIGGLE_KM) + _DRIFT**2 * np.exp(-0.5 * (apart / _DRIFT_KM) ** 2)
    spread, tops = np.hypot(spread, _LOCAL_SPREAD_KM / 2), _TOPS_KM[:, None]
    inside = share_above(tops - _DEPTHS_KM[:, None, None], height, spread) - share_above(tops, height, spread)
    dips = np.log1p(_BRIGHTNESS * inside) / np.log1p(_BRIGHTNESS)
    weighted = dips @ np.linalg.inv(covariance)
    match, size = weighted @ (level - np.log(2 * _DECORRELATION_FLOOR)), (weighted * dips).sum(axis=-1)
    precision = size + _DIP_SPREAD**-2
    gain = (match + _DIP / _DIP_SPREAD**2) ** 2 / precision - (_DIP / _DIP_SPREAD) ** 2
    return np.logaddexp(0.5 * (gain - np.log(precision * _DIP_SPREAD**2)) + np.log1p(-_NO_DIP), np.log(_NO_DIP))


def _water_likelihood(
    height: NDArray, spread: NDArray, dbz: NDArray, zdr: NDArray, kdp: NDArray, rain_kdp: NDArray
) -> Array:
    """Z and Zdr stay uncorrected: attenuation lowers both, which is a sign of rain too."""
    profile, paired = _profile(height), np.isfinite(zdr)
    pairs = _profile(height[paired])
    across, along = pairs.anomaly(dbz[paired]), pairs.anomaly(zdr[paired]).clip(-2, 2)
    variance = pairs.mean(across**2)
    # A narrow range of Z shows no slope: below 3 dB it says less and less.
    excess = (pairs.mean(across * along) - _RAIN_SLOPE * variance) / (variance + 3.0**2)
    strong = profile.mean(dbz > _SNOW_DBZ)
    crystals = np.clip(profile.mean(kdp) / (_CRYSTAL_EXCESS * profile.mean(rain_kdp) + _FAINTEST_KDP) - 0.5, 0, 1)
    rainy = logistic(np.clip(2 * excess / _RAIN_SLOPE, -3, 3) + 4 * strong / (strong + 0.05) - 6 * crystals)
    above = share_above(_TOPS_KM[:, None], profile.mean(height), profile.mean(spread) + _LOCAL_SPREAD_KM)
    expected = above * _UPDRAUGHT_SHARE + (1 - above) * (1 - _DRIZZLE_SHARE)
    looks = _BIN_KM / _EVIDENCE_KM * profile.blocks / (profile.blocks + 5 * _FEWEST_BLOCKS)
    return np.log(expected * rainy + (1 - expected) * (1 - rainy)) @ looks


def _mean_and_error(weights: Array) -> tuple[float, float]:
    top = np.average(_TOPS_KM, weights=weights)
    return float(top), float(np.sqrt(np.average((_TOPS_KM - top) ** 2, weights=weights) + _LEAST_ERROR_KM**2))


def find_melting_layer(evidences: Iterable[MeltingEvidence], given_km: float | None = None) -> MeltingLayer:
    """Pool the sweeps of one volume. A freezing level that is given, in km above sea level, wins."""
    if given_km is not None:
        return MeltingLayer(float(given_km), _USUAL_DEPTH_KM, _LEAST_ERROR_KM, "given")
    evidences = list(evidences)
    dip = sum((each.dip for each in evidences), np.zeros((_DEPTHS_KM.size, _TOPS_KM.size)))
    # Sweeps see the same weather, so together they count for less than their sum.
    shared = max(len(evidences), 1) ** -0.25
    log_posterior = shared * (dip + sum(each.water for each in evidences))
    log_posterior -= 0.5 * ((_TOPS_KM - _USUAL_TOP_KM) / _TOP_SPREAD_KM) ** 2
    posterior = np.exp(log_posterior - log_posterior.max())
    posterior /= posterior.sum()
    by_top, depth = posterior.sum(axis=0), float(posterior.sum(axis=1) @ _DEPTHS_KM)
    grounded = by_top * (evidences[0].altitude_km + depth > _TOPS_KM) if evidences else 0 * by_top
    if grounded.sum() > _SURE_SHARE:
        top, error = _mean_and_error(grounded)
        # How far below the ground does not matter, so long as no beam is taken to reach it.
        return MeltingLayer(top, depth, min(error, _SURE_KM), "snow at the ground")
    top, error = _mean_and_error(by_top)
    if error <= _SURE_KM and (posterior * dip).sum() > 1:
        return MeltingLayer(top, depth, error, "bright band")
    echo = sum((each.echo for each in evidences), np.zeros(_BINS))
    doubtful = echo[np.abs((np.arange(_BINS) + 0.5) * _BIN_KM - top + depth / 2) < 1.645 * error].sum()
    note = (
        f"no clear melting layer: the freezing level is taken as {top:.1f} ± {error:.1f} km above sea level, which "
        "widens the intervals of attenuation and rain; give the freezing level if you know it"
    )
    return MeltingLayer(top, depth, error, "guess", note if doubtful > _DOUBTFUL_SHARE * echo.sum() else None)
