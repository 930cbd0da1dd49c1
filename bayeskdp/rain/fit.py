"""What the blocks of one sweep share: the radar's biases and blockage, the usual drops, and α and β.

They are found once, before any model of the ray runs, from Z, Zdr and the cleaned phase: by Gauss-Newton steps from
their prior, in turn with what differs from ray to ray. Where the sweep says little, the prior stands.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import NEPERS_PER_DB
from bayeskdp.physics.drops import LAPSE_RATE, Curve, RainTable, rain_table, size_index
from bayeskdp.quality.contents import BeamContents, contents_by_height
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.heights import beam_of, block_range_km
from bayeskdp.quality.melting import MeltingLayer
from bayeskdp.rain import evidence
from bayeskdp.rain.blockage import RANGE_EDGES_KM, PhaseBudget, edge_before, find_blockage
from bayeskdp.rain.echo import find_echo
from bayeskdp.rain.forward import Corrected, Unknowns
from bayeskdp.rain.model import SweepModel, Trial

Array = NDArray[np.float64]

# The sizes span the disdrometers of `experiments/calibration.py`. Snow's Zdr is radarx's; the rest is chosen.
PRIOR_MEAN = Unknowns(drop_size=2.0, snow=0.2, crystals=0.35)
PRIOR_SD = Unknowns(
    z_bias=4.0,
    zdr_bias=1.0,
    drop_shape=1.0,
    attenuation=0.06,
    differential_attenuation=0.2,
    drop_size=3.0,
    size_trend=0.13,
    drizzle=0.05,
    snow=0.1,
    crystals=0.25,
    melting_loss=0.4,
    hail_loss=0.5,
    phase_drift=0.01,
)
_UNKNOWN_BAND_SD = 1.5  # of α and β, where C band stands in
_TEMPERATURE_SD = 3.5  # °C, of the rain about what its depth below the layer implies
_LEAST_SHARE = -0.85  # by which a loss may fall short of the table's: S band's, where C band stands in
_ODDEST_SHAPE = 4.0  # standard deviations; beyond all published laws
_FIRST_BLOCKS = 4000  # the first steps read only so many, from evenly spaced rays
_STEPS = ((True, False), (False, True))  # on those, then on all; true where a step also looks at the single rays
_FREE_STEPS = 4  # at most, in the search for a correction that the radar has made
# A moment that shows this share of the attenuation, or is so near all of it, is raw.
_CLEARED_SHARE, _CLEARED_SDS = 0.8, 1.5
_CORRECTED_SHARE = 0.35  # of the expected attenuation; a moment that surely shows less has been corrected
_CORRECTED_SDS = 4.0  # by which it must also fall short of all of it
_RADOME_RAYS = (0.2, 0.5, 0.8, 1.0, 1.0, 1.0, 0.8, 0.5, 0.2)
_ALIKE_BLOCKS = 10.0  # that see the same drops
_DROPS_ZDR_SD = 0.12  # dB by which the drops alone move the mean Zdr of such a group of rays


class FirstCorrection(NamedTuple):
    """The dB that free the measured moments of attenuation, bias and blockage, as (rays, blocks)."""

    z: Field
    zdr: Field


class SweepErrors(NamedTuple):
    """Standard deviations of logarithms, which the whole sweep shares."""

    loss: float
    zdr_loss: float
    rate: float
    hail: float  # of the loss in hail, on top of `loss`


@dataclass(frozen=True)
class SweepFit:
    model: SweepModel
    clean: CleanPhase
    trial: Trial  # of the blocks with echo
    budget: PhaseBudget
    evidence: Array  # as `evidence.evidence_of` gives it, about `linearised_at`
    linearised_at: Unknowns
    prior_sd: Unknowns
    errors: SweepErrors
    misfit: float  # the factor by which those were widened, since the weather had to stray so far from its prior

    @cached_property
    def losses(self) -> FirstCorrection:
        """The attenuation alone."""
        spread, paths = self.model.echo.spread_out, self.trial.paths
        return FirstCorrection(*(never_falling(spread(x), spread(x, np.inf)) for x in (paths.z, paths.zdr)))

    @cached_property
    def blocked_db(self) -> Field:
        """As (rays, blocks)."""
        return self.model.blockage[:, edge_before(block_range_km(self.model.sweep, self.clean.blocks.size))]

    @cached_property
    def first_correction(self) -> FirstCorrection:
        model = self.model
        z = self.losses.z * (not model.corrected.z) + self.blocked_db - model.shared.z_bias
        zdr = self.losses.zdr * (not model.corrected.zdr) - model.radome[:, None] - model.shared.zdr_bias
        return FirstCorrection(z, zdr)

    @cached_property
    def contents(self) -> BeamContents:
        """As (rays, blocks). Those without echo get the shares that their height implies."""
        layer, beam = self.model.layer, beam_of(self.model.sweep, self.clean.blocks.size)
        whole = contents_by_height(layer, beam.height_km - np.float32(layer.top_km), beam.range_km)
        for everywhere, in_echo in zip(whole, self.trial.contents, strict=True):
            everywhere.put(self.model.echo.index, in_echo)
        return whole


def never_falling(from_below: Field, from_above: Field) -> Field:
    """Midway between the highest loss so far and the lowest still to come, so that noise cancels.

    The two arguments are the same loss as (rays, blocks), with 0 and with infinity where it is not known.
    """
    highest = np.maximum.accumulate(from_below, axis=1)
    return 0.5 * (highest + np.minimum(np.minimum.accumulate(from_above[:, ::-1], axis=1)[:, ::-1], highest))


def fit_sweep(sweep: Sweep, clean: CleanPhase, layer: MeltingLayer) -> SweepFit:
    """Where the radar's band is unknown, C band stands in."""
    echo = find_echo(sweep, clean, layer)
    table = rain_table(sweep.band or "C", sweep.frequency_ghz if sweep.band else None)
    prior_sd, clear = _prior_sd(table, sweep.band, layer), np.zeros((echo.shape[0], RANGE_EDGES_KM.size), np.float32)
    few = echo.every(echo.index.size // _FIRST_BLOCKS + 1)
    model = _with_rough_biases(SweepModel(sweep, layer, few, table, PRIOR_MEAN, Corrected(), clear, clear[:, 0]))
    if sweep.band and any(corrected := _find_corrected(model)):
        model = _with_rough_biases(replace(model, shared=PRIOR_MEAN, corrected=corrected))

    for blocks, steps in zip((few, echo), _STEPS, strict=True):
        model = replace(model, echo=blocks)
        trial = model.first_trial()
        for by_ray in steps:
            trial = model.next_trial(trial)
            stretches = evidence.find_stretches(model, trial)
            if by_ray:
                budget = stretches.budget(model.blockage)
                model = replace(model, blockage=find_blockage(budget, echo.spacing).loss, radome=_radome(model, trial))
            products, about = evidence.evidence_of(model, trial, stretches), model.shared
            shared, covariance = _condition(products, about, prior_sd)
            model = replace(model, shared=shared)

    strayed, sd = np.subtract(shared, PRIOR_MEAN) / prior_sd, np.sqrt(np.diag(covariance)) / prior_sd
    misfit, trial = misfit_of(strayed[2:], sd[2:]), model.next_trial(trial)
    # The worse the misfit, the likelier it is that the moments have misled the fit and that the prior was right.
    moved = np.r_[0, 0, (strayed * prior_sd)[2:]]
    errors = _sweep_errors(model, trial, misfit**2 * covariance + (1 - 1 / misfit) * np.outer(moved, moved))
    return SweepFit(model, clean, trial, budget, products, about, prior_sd, errors, misfit)


def _prior_sd(table: RainTable, band: str | None, layer: MeltingLayer) -> Unknowns:
    """The doubt about α and β includes that about the temperature, which matters most at S band."""
    if not band:
        return PRIOR_SD._replace(attenuation=_UNKNOWN_BAND_SD, differential_attenuation=_UNKNOWN_BAND_SD)
    per_degree = table.log_alpha.per_degree[size_index(evidence.ATTENUATING_DB)]
    warmth = per_degree * np.hypot(_TEMPERATURE_SD, LAPSE_RATE * layer.error_km)
    return PRIOR_SD._replace(attenuation=float(np.hypot(PRIOR_SD.attenuation, warmth)))


def _weighted_median(values: Field, weights: Field) -> float:
    """A weight of 1 is given to zero, so that little evidence changes nothing."""
    return float(np.quantile(np.r_[values, 0], 0.5, weights=np.r_[weights, 1], method="inverted_cdf"))


def _with_rough_biases(model: SweepModel) -> SweepModel:
    """Medians to begin from, since a step would overshoot from many dB away."""
    trial = model.first_trial()
    some = trial.plain_rain
    zdr_bias = _weighted_median(trial.drops.zdr_misfit[some], trial.drops.zdr_weight[some])
    model = replace(model, shared=model.shared._replace(zdr_bias=zdr_bias))
    model = replace(model, radome=_radome(model, model.trial(trial.paths)))
    stretches = evidence.find_stretches(model, model.trial(trial.paths))
    decibels = -np.log(np.maximum(stretches.measured / stretches.predicted, 0.01)) / NEPERS_PER_DB
    z_bias = _weighted_median(decibels, (NEPERS_PER_DB * stretches.predicted) ** 2 / stretches.variance())
    return replace(model, shared=model.shared._replace(z_bias=z_bias))


def _radome(model: SweepModel, trial: Trial) -> Field:
    """The part of the bias of Zdr that changes along the scan, as the seams of a radome make it do.

    It counts as far as the rays differ by more than their drops would make them.
    """
    echo, drops = model.echo, trial.drops
    weight = drops.zdr_weight * trial.plain_rain
    misfit = drops.zdr_misfit.clip(-1, 1) + model.radome.take(echo.ray)
    sums = echo.by_ray(np.array([weight * misfit, weight]))
    total, precision = model.sweep.neighbours.weighted_sum(sums.T, _RADOME_RAYS).T
    precision += 1e-6
    mean, noise = total / precision - total.sum() / precision.sum(), _DROPS_ZDR_SD**2 + _ALIKE_BLOCKS / precision
    variance = max(float(((mean**2 - noise) / noise**2).sum() / (noise**-2).sum()), 0)
    return mean * variance / (variance + noise)


def _condition(by_source: Array, about: Unknowns, prior_sd: Unknowns) -> tuple[Unknowns, Array]:
    """One Gauss-Newton step from the value at which the evidence was linearised, and the covariance after it."""
    products, precision = by_source.sum(axis=0), np.array(prior_sd) ** -2
    covariance = np.linalg.inv(products[:-1, :-1] + np.diag(precision))
    step = covariance @ (products[:-1, -1] - precision * np.subtract(about, PRIOR_MEAN))
    return _bounded(Unknowns(*(about + step).tolist())), covariance


def misfit_of(weather: Array, sd: Array) -> float:
    """By what factor the weather strays further than expected, or 1. Both are in units of its prior's spread.

    Two unknowns that stray as expected are added, so that one odd one does not decide.
    """
    return float(np.sqrt(max((weather @ weather + 2) / ((1 - sd**2).sum() + 2), 1)))


def _bounded(shared: Unknowns) -> Unknowns:
    shares = "attenuation", "melting_loss", "hail_loss", "size_trend"
    shared = shared._replace(**{name: max(getattr(shared, name), _LEAST_SHARE) for name in shares})
    least = _LEAST_SHARE - shared.attenuation
    shape = min(max(shared.drop_shape, -_ODDEST_SHAPE), _ODDEST_SHAPE)
    return shared._replace(differential_attenuation=max(shared.differential_attenuation, least), drop_shape=shape)


def _find_corrected(model: SweepModel) -> Corrected:
    """From the α and β that the sweep shows when no prior holds them. Most sweeps are cleared by the first step."""
    trial = model.first_trial()
    free = PRIOR_SD._replace(attenuation=1.0, differential_attenuation=1.0)
    picks = np.array([Unknowns(attenuation=1), Unknowns(attenuation=1, differential_attenuation=1)])
    for _ in range(_FREE_STEPS):
        trial = model.next_trial(trial)
        products = evidence.evidence_of(model, trial, evidence.find_stretches(model, trial))
        shared, covariance = _condition(products, model.shared, free)
        shown, sd = 1 + picks @ shared, np.sqrt(np.diag(picks @ covariance @ picks.T))
        if (shown > np.minimum(1 - _CLEARED_SDS * sd, _CLEARED_SHARE)).all():
            return Corrected()
        model = replace(model, shared=shared)
    z = bool(shown[0] < _CORRECTED_SHARE and 1 - shown[0] > _CORRECTED_SDS * sd[0])
    # Zdr drifts with range for other reasons too, so on its own it must show very nearly no attenuation.
    alone = abs(shown[1]) + _CORRECTED_SDS * sd[1] < 0.5
    return Corrected(z, bool(alone or (z and shown[1] < 0.5)))


def _sweep_errors(model: SweepModel, trial: Trial, covariance: Array) -> SweepErrors:
    """Of what follows from a known Kdp, for the sweep's mean rain."""
    table, shared, weight = model.table, model.shared, trial.contents.rain * trial.drops.kdp
    weight /= weight.sum() + 1e-9
    mean = evidence.local_values(model.echo, table, trial) @ weight[:, None]
    by_size = evidence.slopes_of(mean, table, shared, model.corrected).size[:-1, 0]
    index = int(size_index(trial.drops.size @ weight))

    def error(curve: Curve, **direct: float) -> float:
        gradient = curve.per_size[index] * by_size + Unknowns(drop_shape=curve.per_shape[index], **direct)
        return float(np.sqrt(gradient @ covariance @ gradient))

    sd = Unknowns(*np.sqrt(np.diag(covariance)).tolist())
    alpha, beta = 1 / (1 + shared.attenuation), 1 / shared.zdr_factor
    return SweepErrors(
        error(table.log_alpha, attenuation=alpha),
        error(table.log_beta, attenuation=beta, differential_attenuation=beta),
        error(table.log_rate),
        sd.hail_loss / (1 + shared.hail_loss),
    )
