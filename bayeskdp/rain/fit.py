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
from bayeskdp.physics.bands import NEPERS_PER_DB, band_of
from bayeskdp.physics.drops import LAPSE_RATE, RainTable, rain_table, size_index
from bayeskdp.quality.contents import BeamContents, beam_contents
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.heights import beam_of
from bayeskdp.quality.melting import MeltingLayer
from bayeskdp.rain import evidence
from bayeskdp.rain.blockage import RANGE_EDGES_KM, PhaseBudget, find_blockage
from bayeskdp.rain.echo import Echo, find_echo
from bayeskdp.rain.evidence import Paths, Trial
from bayeskdp.rain.forward import Corrected, Rain, Unknowns, drops_of, rain_of

Array = NDArray[np.float64]

# The sizes span the disdrometers of `experiments/calibration.py`. Snow's Zdr is radarx's; the rest is chosen.
PRIOR_MEAN = Unknowns(drop_size=2.0, snow=0.2, crystals=0.35)
PRIOR_SD = Unknowns(
    z_bias=4.0,
    zdr_bias=1.0,
    drop_shape=1.0,
    attenuation=0.06,
    differential_attenuation=0.15,
    drop_size=3.0,
    size_trend=0.13,
    drizzle=0.05,
    snow=0.1,
    crystals=0.25,
    melting_loss=0.4,
    hail_loss=0.5,
)
_UNKNOWN_BAND_SD = 1.5  # of α and β, where C band stands in
_TEMPERATURE_SD = 3.5  # °C, of the rain about what its depth below the layer implies
_LEAST_SHARE = -0.85  # by which a loss may fall short of the table's: S band's, where C band stands in
_ROUNDS = (2, 2)  # steps before each look at the single rays
_MOST_BLOCKS = 4000  # in a step
_CORRECTED_SHARE = 0.35  # of the expected attenuation; a moment that surely shows less has been corrected
_CORRECTED_SDS = 4.0  # by which it must also fall short of all of it
_RADOME_RAYS = (0.2, 0.5, 0.8, 1.0, 1.0, 1.0, 0.8, 0.5, 0.2)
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
    melting: float  # of the loss in melting snow, on top of `loss`
    hail: float


@dataclass(frozen=True)
class SweepModel:
    """A sweep's echo with a value for each unknown."""

    sweep: Sweep
    layer: MeltingLayer
    echo: Echo
    table: RainTable
    shared: Unknowns
    corrected: Corrected
    blockage: Field  # dB, as (rays, `RANGE_EDGES_KM`)
    radome: Field  # dB by which each ray's Zdr passes the sweep's bias

    @cached_property
    def blocked_db(self) -> Field:
        edge = np.maximum(np.searchsorted(RANGE_EDGES_KM, self.echo.range_km) - 1, 0)
        return self.blockage.take(self.echo.ray * RANGE_EDGES_KM.size + edge)

    def trial(self, paths: Paths) -> Trial:
        """The blocks, given the loss up to each."""
        echo, shared, thaw = self.echo, self.shared, self.layer.top_km > self.sweep.altitude_km
        dbz = echo.dbz + paths.z * (not self.corrected.z) + self.blocked_db - shared.z_bias
        zdr = echo.zdr + paths.zdr * (not self.corrected.zdr) - self.radome.take(echo.ray) - shared.zdr_bias
        contents = beam_contents(self.layer, echo.above_km, echo.range_km, dbz, echo.rhohv, thaw)
        return Trial(shared, paths, contents, zdr, drops_of(echo, self.table, shared, contents, dbz, zdr, paths.zdr))

    def rain(self, trial: Trial, kdp: Field, kdp_sd: Field) -> Rain:
        band, level = self.sweep.band or "C", self.echo.level_share
        return rain_of(
            self.echo,
            band,
            self.table,
            self.shared,
            trial.contents,
            trial.drops,
            trial.paths.z,
            kdp / level,
            kdp_sd / level,
        )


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
        echo = self.model.echo
        return FirstCorrection(*(_never_falling(echo, x) for x in (self.trial.paths.z, self.trial.paths.zdr)))

    @cached_property
    def blocked_db(self) -> Field:
        """As (rays, blocks)."""
        range_km = self.model.sweep.range_km[:: self.clean.blocks.size] + 0.5 * self.clean.blocks.km
        return self.model.blockage[:, np.maximum(np.searchsorted(RANGE_EDGES_KM, range_km) - 1, 0)]

    @cached_property
    def first_correction(self) -> FirstCorrection:
        model = self.model
        z = self.losses.z * (not model.corrected.z) + self.blocked_db - model.shared.z_bias
        zdr = self.losses.zdr * (not model.corrected.zdr) - model.radome[:, None] - model.shared.zdr_bias
        return FirstCorrection(z, zdr)

    @cached_property
    def contents(self) -> BeamContents:
        """As (rays, blocks). Those without echo get the shares that their height implies."""
        layer, beam, none = self.model.layer, beam_of(self.model.sweep, self.clean.blocks.size), np.float32([np.nan])
        whole = beam_contents(layer, beam.height_km - np.float32(layer.top_km), beam.range_km, none, none, False)
        for everywhere, in_echo in zip(whole, self.trial.contents, strict=True):
            everywhere.put(self.model.echo.index, in_echo)
        return whole


def _never_falling(echo: Echo, loss: Field) -> Field:
    """As (rays, blocks): midway between the highest loss so far and the lowest still to come, so that noise cancels."""
    highest = np.maximum.accumulate(echo.spread_out(loss), axis=1)
    lowest = np.minimum.accumulate(echo.spread_out(loss, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return 0.5 * (highest + np.minimum(lowest, highest))


class _Phase(NamedTuple):
    """What the cleaned phase alone says of each block."""

    kdp: Field  # degrees/km
    kdp_sd: Field
    liquid: Field  # degrees gained so far outside ice


def _read_phase(clean: CleanPhase, echo: Echo, ice: Field) -> _Phase:
    steps = np.diff(clean.track.level, axis=1, prepend=np.float32(0)) * ~clean.track.unexplained
    after = np.pad(steps[:, 1:], ((0, 0), (0, 1)))
    kdp = (steps + after).take(echo.index) / np.float32(4 * echo.block_km)
    kdp_sd = (np.sqrt(echo.phase_variance) + 0.5) / (8**0.5 * echo.block_km)
    return _Phase(kdp, kdp_sd, np.cumsum(steps * (1 - ice), axis=1, dtype=np.float32).take(echo.index))


def _retrace(model: SweepModel, phase: _Phase, paths: Paths) -> Trial:
    """The model gives the mean cost of a degree along the path, and the measured phase gives the degrees."""
    echo, trial = model.echo, model.trial(paths)
    rain, liquid = model.rain(trial, phase.kdp, phase.kdp_sd), echo.level_share * (1 - trial.contents.ice)
    delta = liquid * model.table.delta.at(rain.index, echo.temperature_c)
    degrees = 2 * echo.block_km * liquid * rain.kdp
    sums = echo.so_far(np.array([degrees, rain.loss, rain.zdr_loss, rain.melting_loss, rain.hail_loss]))
    return model.trial(Paths(*sums[1:] * (np.maximum(phase.liquid - delta + _SLACK, 0) / (sums[0] + _SLACK))))


_SLACK = 1.0  # degrees


def fit_sweep(sweep: Sweep, clean: CleanPhase, layer: MeltingLayer) -> SweepFit:
    """Where the radar's band is unknown, C band stands in."""
    echo, band, rays = find_echo(sweep, clean, layer), band_of(sweep.band), len(sweep.phase)
    table = rain_table(sweep.band or "C", sweep.frequency_ghz if sweep.band else None)
    no_blockage, no_radome = np.zeros((rays, RANGE_EDGES_KM.size), np.float32), np.zeros(rays, np.float32)
    model = SweepModel(sweep, layer, echo, table, PRIOR_MEAN, Corrected(), no_blockage, no_radome)
    prior_sd, spacing = _prior_sd(table, sweep.band, layer), sweep.neighbours.spacing or 1.0

    beam = beam_of(sweep, clean.blocks.size)
    dbz = clean.blocks.dbz + np.float32(band.alpha) * clean.track.level
    ice = beam_contents(
        layer,
        beam.height_km - np.float32(layer.top_km),
        beam.range_km,
        dbz,
        clean.blocks.rhohv,
        layer.top_km > sweep.altitude_km,
    ).ice
    phase = _read_phase(clean, echo, ice)
    degrees = np.maximum(phase.liquid, 0)
    trial = model.trial(Paths(band.alpha * degrees, band.beta * degrees, 0 * degrees, 0 * degrees))
    model = replace(model, shared=PRIOR_MEAN._replace(**_rough_biases(model, trial)))

    stride = max(-(-echo.index.size // _MOST_BLOCKS), 1)
    few, kept = echo.every(stride)
    few_phase = _Phase(*(x.take(kept) for x in phase))
    for number, steps in enumerate(_ROUNDS):
        trial = _retrace(model, phase, trial.paths)
        budget = evidence.find_stretches(echo, table, trial).budget(rays, model.blockage)
        model = replace(model, blockage=find_blockage(budget, spacing).loss, radome=_radome(model, trial))
        small, paths = replace(model, echo=few), Paths(*(x.take(kept) for x in trial.paths))
        for step in range(steps):
            part = _retrace(small, few_phase, paths)
            paths, slopes = part.paths, evidence.slopes_of(few, table, part, small.corrected)
            stretches = evidence.find_stretches(few, table, part)
            products = evidence.evidence_of(
                few,
                part,
                slopes,
                stretches,
                small.blocked_db == 0,
                float(stride * np.radians(spacing)),
                layer.source != "guess",
            )
            if (
                sweep.band
                and not number
                and not step
                and any(done := _find_corrected(products.sum(axis=0), part.shared))
            ):
                small = replace(small, corrected=done)
                continue
            shared, covariance = condition(products.sum(axis=0), part.shared, prior_sd)
            small = replace(small, shared=_bounded(shared))
        model = replace(small, echo=echo)
    trial = _retrace(model, phase, trial.paths)
    misfit = misfit_of(
        *(np.divide(x, prior_sd)[2:] for x in (np.subtract(model.shared, PRIOR_MEAN), np.diag(covariance) ** 0.5))
    )
    errors = _sweep_errors(small, part, slopes, misfit**2 * covariance)
    return SweepFit(model, clean, trial, budget, products, part.shared, prior_sd, errors, misfit)


def _prior_sd(table: RainTable, band: str | None, layer: MeltingLayer) -> Unknowns:
    """The doubt about α and β includes that about the temperature, which matters most at S band."""
    if not band:
        return PRIOR_SD._replace(attenuation=_UNKNOWN_BAND_SD)
    warmth = table.log_alpha.per_degree[size_index(40.0)] * np.hypot(_TEMPERATURE_SD, LAPSE_RATE * layer.error_km)
    return PRIOR_SD._replace(attenuation=float(np.hypot(PRIOR_SD.attenuation, warmth)))


def _weighted_median(values: Field, weights: Field) -> float:
    """A weight of 1 is given to zero, so that little evidence changes nothing."""
    return float(np.quantile(np.r_[values, 0], 0.5, weights=np.r_[weights, 1], method="inverted_cdf"))


def _rough_biases(model: SweepModel, trial: Trial) -> dict[str, float]:
    """Where the steps begin, since they would overshoot from a bias of many dB."""
    zdr_bias = _weighted_median(trial.drops.zdr_misfit[::7], (trial.drops.zdr_weight * trial.contents.rain)[::7])
    trial = replace(model, shared=model.shared._replace(zdr_bias=zdr_bias)).trial(trial.paths)
    x = evidence.find_stretches(model.echo, model.table, trial)
    ratio = np.maximum(x.measured / x.predicted, 0.01)
    z_bias = _weighted_median(-np.log(ratio) / NEPERS_PER_DB, x.predicted**2 / x.variance() * 0.05)
    return {"z_bias": z_bias, "zdr_bias": zdr_bias}


def _radome(model: SweepModel, trial: Trial) -> Field:
    """The part of the bias of Zdr that changes along the scan, as the seams of a radome make it do.

    It counts as far as the rays differ by more than their drops would make them.
    """
    echo, drops = model.echo, trial.drops
    weight = drops.zdr_weight * evidence.plain_rain(echo, trial)
    misfit = drops.zdr_misfit.clip(-1, 1) + model.radome.take(echo.ray)
    total, count = model.sweep.neighbours.weighted_sum(
        echo.by_ray(np.array([weight * misfit, weight])).T, _RADOME_RAYS
    ).T
    mean, noise = (
        (total - count * total.sum() / (count.sum() + 1e-9)) / (count + 1e-9),
        _DROPS_ZDR_SD**2 + 10 / (count + 1e-9),
    )
    variance = max(float(((mean**2 - noise) / noise**2).sum() / (noise**-2).sum()), 0)
    return mean * variance / (variance + noise)


def condition(products: Array, about: Unknowns, prior_sd: Unknowns) -> tuple[Unknowns, Array]:
    """One Gauss-Newton step from the value at which the evidence was linearised, and the covariance after it."""
    precision = np.array(prior_sd) ** -2
    covariance = np.linalg.inv(products[:-1, :-1] + np.diag(precision))
    step = covariance @ (products[:-1, -1] - precision * np.subtract(about, PRIOR_MEAN))
    return Unknowns(*(about + step).tolist()), covariance


def misfit_of(weather: Array, sd: Array) -> float:
    """By what factor the weather strays further than expected, or 1. Both are in units of its prior's spread."""
    return float(np.sqrt(max((weather @ weather + 2) / ((1 - sd**2).sum() + 2), 1)))


def _bounded(shared: Unknowns) -> Unknowns:
    shares = "attenuation", "differential_attenuation", "melting_loss", "hail_loss", "size_trend"
    return shared._replace(**{name: max(getattr(shared, name), _LEAST_SHARE) for name in shares})


def _find_corrected(products: Array, about: Unknowns) -> Corrected:
    """From the α and β that the sweep shows when no prior holds them."""
    free, covariance = condition(products, about, PRIOR_SD._replace(attenuation=2.0, differential_attenuation=2.0))
    both = np.array(Unknowns(attenuation=1, differential_attenuation=1))
    z_sd, zdr_sd = Unknowns(*np.sqrt(np.diag(covariance))).attenuation, np.sqrt(both @ covariance @ both)
    z_share, zdr_share = 1 + free.attenuation, 1 + both @ free
    z = bool(z_share < _CORRECTED_SHARE and 1 - z_share > _CORRECTED_SDS * z_sd)
    # Zdr drifts with range for other reasons too, so on its own it must show very nearly no attenuation.
    alone = abs(zdr_share) + _CORRECTED_SDS * zdr_sd < 2 * _CORRECTED_SHARE
    return Corrected(z, bool(alone or (z and zdr_share < 0.5)))


def _sweep_errors(model: SweepModel, trial: Trial, slopes: evidence.Slopes, covariance: Array) -> SweepErrors:
    """Of what follows from a known Kdp, for the sweep's rain as a whole."""
    table, index, shared = model.table, trial.drops.index, model.shared
    weight = trial.contents.rain * trial.drops.kdp**0.8
    weight /= weight.sum() + 1e-9

    def error(curve, **direct: float) -> float:
        gradient = slopes.size[:-1] @ (weight * curve.per_size.take(index))
        gradient = gradient + Unknowns(drop_shape=weight @ curve.per_shape.take(index), **direct)
        return float(np.sqrt(gradient @ covariance @ gradient))

    sd, alpha = Unknowns(*np.sqrt(np.diag(covariance)).tolist()), 1 / (1 + shared.attenuation)
    return SweepErrors(
        error(table.log_alpha, attenuation=alpha),
        error(table.log_beta, attenuation=alpha, differential_attenuation=1 / (1 + shared.differential_attenuation)),
        error(table.log_rate),
        sd.melting_loss / (1 + shared.melting_loss),
        sd.hail_loss / (1 + shared.hail_loss),
    )
