"""The two-way attenuation along the rays: its estimate, its intervals and its draws, all from one distribution.

The square root of the loss is Gaussian, so the loss is never negative and its interval reaches further up than down.
Sums along the rays are made on blocks, and the gates lie on straight lines between them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import band_of
from bayeskdp.rain.echo import Echo, row_sums
from bayeskdp.rain.fit import never_falling
from bayeskdp.rain.unseen import Gaps
from bayeskdp.rain.water import Water

# Shares of the loss, chosen on simulated volumes.
_TABLE_SD = 0.07  # what no fit to a sweep removes, such as the change of drop shapes over it
_UNKNOWN_BAND_SD = 1.5  # the same where C band's table stands in, which the fit may then misread
_ZDR_SD = 0.12  # of the loss of Zdr, beyond that of Z: it depends far more on the largest drops
_MELTING_SD = 0.45  # in melting snow
_FAINTEST_KDP = 0.01  # degrees/km; within a block, gates with less share the loss evenly


class Loss(NamedTuple):
    """In dB up to each gate. The edges of the interval are ``None`` for a method without a posterior."""

    total: Field
    lower: Field | None = None
    upper: Field | None = None


class Errors(NamedTuple):
    """The dB by which one standard deviation of each independent cause moves the loss up to the end of each block."""

    sweep: Field  # this and the next three are shared by all rays
    melting: Field
    hail: Field
    layer: Field  # the height of the melting layer, and ice that was taken for rain
    ray: Field
    phase: Field


@dataclass(frozen=True)
class Attenuation:
    water: Water
    gaps: Gaps
    kdp: Field  # the posterior, as (rays, gates)
    phidp_sd: Field | None

    @property
    def _echo(self) -> Echo:
        return self.water.fit.model.echo

    @cached_property
    def _own(self) -> tuple[Field, Field]:
        return self.water.own_losses()

    @cached_property
    def _so_far(self) -> Field:
        return np.cumsum(self._echo.spread_out(self._own[0]) + self.gaps.loss, axis=1)

    def specific(self) -> Field:
        """One-way, in dB/km. The loss of each block is shared among its gates as their Kdp is."""
        echo, weight = self._echo, np.maximum(self.kdp, _FAINTEST_KDP)
        mean = row_sums(np.fmax(echo.gates_of(weight), 0)) / echo.block_gates + 1e-9
        weight *= echo.at_gates(self._own[0] / (2 * echo.block_km * mean))
        return weight

    @cached_property
    def _errors(self) -> Errors:
        assert self.phidp_sd is not None
        (fit, filled, _, kdp_sd, rain), echo, layer = self.water, self._echo, self.water.fit.model.layer
        # The share of ice is a logistic curve in the layer's height, and this is its slope.
        moved = (
            1.7 * fit.trial.contents.ice * (1 - fit.trial.contents.ice) * layer.error_km / layer.blur_km(echo.range_km)
        )
        per_kdp = rain.loss / rain.kdp * np.sqrt(rain.phase_weight) / echo.level_share
        terms = [
            float(np.hypot(fit.errors.loss, _TABLE_SD if fit.model.sweep.band else _UNKNOWN_BAND_SD)) * rain.loss,
            _MELTING_SD * rain.melting_loss,
            fit.errors.hail * rain.hail_loss,
            moved * rain.liquid_loss + 2 * rain.doubt * rain.loss,  # at even odds, all of the loss is in doubt
            self._own[1],
            per_kdp * kdp_sd,
        ]
        errors = Errors(*echo.so_far(filled * np.array(terms), 1.0))
        # The phase pins down a long sum of Kdp far better than the errors of its terms suggest.
        degrees, loss = echo.so_far(np.array([2 * echo.block_km * echo.level_share * rain.kdp, rain.loss]), 1.0)
        pinned = np.fmax(self.phidp_sd[:, :: echo.block_gates].take(echo.index), 0) * loss / (degrees + 1e-6)
        return errors._replace(phase=errors.phase * pinned / (np.sqrt(errors.phase**2 + pinned**2) + 1e-9))

    def _carried(self, values: Field) -> Field:
        """As (rays, blocks), each with the highest value of its ray so far."""
        return np.maximum.accumulate(self._echo.spread_out(values), axis=1)

    @cached_property
    def _sd(self) -> Field:
        return np.sqrt(self._carried(sum(x**2 for x in self._errors)) + self.gaps.sd**2)  # type: ignore[arg-type]

    def _with_interval(self, total: Field, sd: Field, reach: float) -> Loss:
        return Loss(
            *(_ramp_to_gates(self._echo, x) for x in (total, *(_quantile(total, sd, x) for x in (-reach, reach))))
        )

    def of_z(self, reach: float) -> Loss:
        """``reach`` is half the interval, in standard deviations."""
        if self.phidp_sd is None:
            return Loss(_ramp_to_gates(self._echo, self._so_far))
        return self._with_interval(self._so_far, self._sd, reach)

    def of_zdr(self, reach: float) -> Loss:
        """Its error has the relative size of Z's, and the doubt about β besides."""
        echo, fit, band = self._echo, self.water.fit, band_of(self.water.fit.model.sweep.band)
        steps = echo.spread_out(self.water.filled * self.water.rain.zdr_loss) + band.beta / band.alpha * self.gaps.loss
        total = np.cumsum(steps, axis=1)
        if self.phidp_sd is None:
            return Loss(_ramp_to_gates(echo, total))
        ratio = (total + 1e-4 * band.beta) / (self._so_far + 1e-4 * band.alpha)
        own = max(fit.errors.zdr_loss**2 - fit.errors.loss**2, 0) + _ZDR_SD**2
        return self._with_interval(total, np.sqrt((ratio * self._sd) ** 2 + own * total**2), reach)

    def draw(self, phase_score: Field, ray_score: Field, rng: np.random.Generator) -> Field:
        """The scores are standard normal: that of the drawn Φdp at each gate, and one for each ray."""
        echo, errors = self._echo, self._errors
        scores = [*rng.standard_normal(4).tolist(), ray_score[echo.ray]]
        scores.append(np.nan_to_num(phase_score[:, :: echo.block_gates].take(echo.index)))
        moved = echo.spread_out(np.sum([score * x for score, x in zip(scores, errors, strict=True)], axis=0))
        last = np.maximum.accumulate(echo.spread_out(echo.index % echo.shape[1]).astype(np.intp), axis=1)
        moved = np.take_along_axis(moved, last, axis=1) + self.gaps.sd * rng.standard_normal(
            (len(moved), 1), np.float32
        )
        return _ramp_to_gates(echo, never_falling(*[_quantile(self._so_far, self._sd, moved / (self._sd + 1e-9))] * 2))


def _quantile(loss: Field, sd: Field, score: Field | float) -> Field:
    root = np.sqrt(loss)
    return np.maximum(root + score * (np.sqrt(loss + sd) - root), 0) ** 2


def _ramp_to_gates(echo: Echo, ends: Field) -> Field:
    """Straight lines from zero through the values at the ends of the blocks."""
    share = (np.arange(echo.block_gates, dtype=np.float32) + 0.5) / echo.block_gates
    pairs = np.zeros((*ends.shape, 2), np.float32)
    pairs[:, 1:, 0], pairs[..., 1] = ends[:, :-1], ends
    pairs[..., 1] -= pairs[..., 0]
    return (pairs @ np.array([share**0, share])).reshape(len(ends), -1)[:, : echo.gates]
