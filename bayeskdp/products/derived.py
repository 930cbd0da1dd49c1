"""What follows from the posterior of a whole sweep: attenuation, corrected moments, classes and rain."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.settings import Settings
from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import band_of
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import to_gates
from bayeskdp.quality.contents import Hydrometeor
from bayeskdp.rain.attenuation import (
    Loss,
    Margins,
    differences,
    gate_losses,
    loss_errors,
    margins,
    running_sum,
    zdr_loss,
)
from bayeskdp.rain.forward import Corrected
from bayeskdp.rain.published import published_loss
from bayeskdp.rain.rate import Rate, rain_rate
from bayeskdp.rain.water import Water, find_water
from bayeskdp.rain.wet_path import wet_path

_DRY_DBZ = 15.0  # some 0.3 mm/h
_TELLING_STRAIN = 0.3  # relative error
_BLINDING_DB = 10.0  # of attenuation, behind which no echo need not mean no rain


@dataclass(frozen=True)
class Derived:
    """Arrays are (rays, gates). Each property is worked out once, and only if a wanted field reads it."""

    prepared: Prepared
    fields: Mapping[str, NDArray]  # from the kernel
    settings: Settings

    @cached_property
    def reach(self) -> float:
        """Half an interval, in standard deviations."""
        return NormalDist().inv_cdf(0.5 + 0.5 * float(self.settings.level))

    @cached_property
    def blank(self) -> NDArray[np.bool_]:
        return np.isnan(self.fields["KDP_EST"])

    @cached_property
    def water(self) -> Water:
        path = wet_path(self.prepared, self.fields["KDP_EST"], self.fields.get("KDP_SD"), self.fields.get("PHIDP_SD"))
        return find_water(path, self.prepared.sweep, self.prepared.layer, lagging=not self.settings.smooth)

    @property
    def corrected(self) -> Corrected:
        return self.water.fit.corrected

    @cached_property
    def _gate_losses(self) -> Field:
        if self.settings.attenuation != "kdp":
            return differences(self.pia.total)
        path = self.water.path
        return gate_losses(path, path.spread_out(self.water.loss) + path.gaps.loss, self.fields["KDP_EST"])

    @cached_property
    def _margins(self) -> Margins | None:
        if not self.settings.has_posterior:
            return None
        return margins(self.water, loss_errors(self.water, self.prepared.layer), self.reach)

    @cached_property
    def pia(self) -> Loss:
        method, fields = self.settings.attenuation, self.fields
        if method != "kdp":
            return published_loss(str(method), self.prepared, fields["PHIDP_EST"], fields.get("PHIDP_SD"), self.reach)
        total = running_sum(self.water.path, self._gate_losses)
        if self._margins is None:
            return Loss(total)
        lower, upper = (self.water.path.to_gates(x) for x in self._margins)
        lower = total - lower
        return Loss(total, np.maximum(lower, 0, out=lower), total + upper)

    @cached_property
    def specific_attenuation(self) -> Field:
        # Adding Kdp times zero carries its blanks over.
        return self._gate_losses / (2 * self.prepared.sweep.gate_km) + 0 * self.fields["KDP_EST"]

    @cached_property
    def dbz(self) -> Field:
        return _measured(self.prepared.sweep.reflectivity) + self.pia.total * (not self.corrected.z)

    @cached_property
    def zdr(self) -> Loss:
        """Corrected, with the interval that the correction has."""
        band, measured = band_of(self.prepared.sweep.band), _measured(self.prepared.sweep.zdr)
        ratio = band.beta / band.alpha
        if self.settings.attenuation == "kdp" and not self.corrected.zdr:
            loss = zdr_loss(self.water, self._margins, self.reach)
            return Loss(*(x if x is None else x + measured for x in loss))  # type: ignore[arg-type]
        share = ratio * (not self.corrected.zdr)
        return Loss(*(x if x is None else measured + share * x for x in self.pia))  # type: ignore[arg-type]

    @cached_property
    def rate(self) -> Rate:
        return rain_rate(self.prepared, self.water, self.fields["KDP_EST"], self.reach)

    @cached_property
    def dry(self) -> NDArray[np.bool_]:
        """The gates without an estimate that would have shown rain, had there been any."""
        below = self.water.path.to_gates(self.prepared.contents.likeliest() == Hydrometeor.RAIN)
        clear = ~(self.dbz >= _DRY_DBZ) & (self.pia.total < _BLINDING_DB)
        return self.blank & below & clear & (self.prepared.sweep.reflectivity is not None)

    @cached_property
    def hydrometeor(self) -> NDArray[np.uint8]:
        kinds = self.prepared.contents.likeliest()
        return to_gates(kinds, self.prepared.clean.blocks.size, self.blank.shape[1]) * ~self.blank

    @property
    def notes(self) -> list[str]:
        if "water" not in vars(self):
            return []
        notes = []
        if moments := " and ".join(name for name, done in zip(("Z", "Zdr"), self.corrected, strict=True) if done):
            notes.append(
                f"the radar seems to have corrected {moments} for attenuation already, since rain behind a cell reads "
                "no lower than before it; the corrected fields do not add it a second time. If the radar does no such "
                "thing, the phase may come from ice: check the band and the freezing level"
            )
        if self.water.fit.strain > _TELLING_STRAIN:
            notes.append(
                "no rain explains a sweep's Z, Zdr and phase together, so attenuation and rain rate are unsure and "
                "their intervals are wide; ice may have been taken for rain: check the band and give the freezing level"
            )
        return notes


def _measured(moment: Field | None) -> Field:
    # Lazy input promises its fields before a moment that is only a placeholder can be seen through.
    return np.full(1, np.nan, np.float32) if moment is None else moment
