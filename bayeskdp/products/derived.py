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
from bayeskdp.quality.blocks import Mask
from bayeskdp.quality.contents import Hydrometeor
from bayeskdp.quality.flags import Flag
from bayeskdp.rain.attenuation import Attenuation, Loss
from bayeskdp.rain.forward import Corrected
from bayeskdp.rain.published import published_loss
from bayeskdp.rain.rate import RainRate, Rate
from bayeskdp.rain.unseen import blind_blocks, find_gaps
from bayeskdp.rain.water import Water, find_water

_DRY_DBZ = 15.0  # some 0.3 mm/h
_TELLING_DOUBT = 0.3  # share of the attenuation that may be no rain's, from which the user is told
_TELLING_MISFIT = 2.0  # factor on the errors of the sweep's fit, from which the user is told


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
    def blank(self) -> Mask:
        return np.isnan(self.fields["KDP_EST"])

    def _at_gates(self, blocks: NDArray) -> NDArray:
        return self.prepared.sweep_fit.model.echo.to_gates(blocks)

    @cached_property
    def _blind(self) -> Mask:
        return blind_blocks(self.prepared.sweep_fit)

    @cached_property
    def unmeasured(self) -> Mask:
        """The gates at which the radar could not have seen rain."""
        flagged = self.prepared.clean.flags & np.uint16(Flag.NOT_MEASURED) > 0
        return flagged | self._at_gates(self._blind)

    @cached_property
    def water(self) -> Water:
        return find_water(self.prepared.sweep_fit, self.fields["KDP_EST"], self.fields.get("KDP_SD"))

    @cached_property
    def attenuation(self) -> Attenuation:
        gaps = find_gaps(self.water, self._blind)
        return Attenuation(self.water, gaps, self.fields["KDP_EST"], self.fields.get("PHIDP_SD"))

    @cached_property
    def rain_rate(self) -> RainRate:
        return RainRate(self.water, self.fields["KDP_EST"])

    @property
    def corrected(self) -> Corrected:
        return self.prepared.sweep_fit.model.corrected

    @cached_property
    def pia(self) -> Loss:
        method, fields, fit = str(self.settings.attenuation), self.fields, self.prepared.sweep_fit
        if method in ("linear", "zphi"):
            return published_loss(method, fit, fields["PHIDP_EST"], fields.get("PHIDP_SD"), self.reach)
        return self.attenuation.of_z(self.reach)

    @cached_property
    def specific_attenuation(self) -> Field:
        if self.settings.attenuation == "kdp":
            return self.attenuation.specific()
        by_gate = np.diff(self.pia.total, prepend=np.float32(0))
        # Adding Kdp times zero carries its blanks over.
        return by_gate / (2 * self.prepared.sweep.gate_km) + 0 * self.fields["KDP_EST"]

    @cached_property
    def dbz(self) -> Field:
        return _measured(self.prepared.sweep.reflectivity) + (
            0 * self.pia.total if self.corrected.z else self.pia.total
        )

    @cached_property
    def zdr(self) -> Loss:
        """Corrected, with the interval that the correction has."""
        band, measured = band_of(self.prepared.sweep.band), _measured(self.prepared.sweep.zdr)
        if self.settings.attenuation == "kdp" and not self.corrected.zdr:
            loss = self.attenuation.of_zdr(self.reach)
            return Loss(*(x if x is None else np.add(x, measured, out=x) for x in loss))  # type: ignore[arg-type]
        share = band.beta / band.alpha * (not self.corrected.zdr)
        return Loss(*(x if x is None else measured + share * x for x in self.pia))  # type: ignore[arg-type]

    @cached_property
    def rate(self) -> Rate:
        return self.rain_rate.interval(self.reach)

    @cached_property
    def dry(self) -> Mask:
        """The gates without an estimate that would have shown rain, had there been any."""
        dbz, below = self.prepared.sweep.reflectivity, self.prepared.contents.likeliest() == Hydrometeor.RAIN
        clear = ~(_measured(dbz) + self._at_gates(self.prepared.first_correction.z) >= _DRY_DBZ)
        return self.blank & self._at_gates(below) & clear & ~self.unmeasured & (dbz is not None)

    @cached_property
    def hydrometeor(self) -> NDArray[np.uint8]:
        return self._at_gates(self.prepared.contents.likeliest()) * ~self.blank

    @property
    def notes(self) -> list[str]:
        if not {"water", "pia"} & set(vars(self)):
            return []
        notes = []
        if moments := " and ".join(name for name, done in zip(("Z", "Zdr"), self.corrected, strict=True) if done):
            notes.append(
                f"the radar seems to have corrected {moments} for attenuation already, since rain behind a cell reads "
                "no lower than before it; the corrected fields do not add it a second time. If the radar does no such "
                "thing, the phase may come from ice: check the band and the freezing level"
            )
        rain = self.water.rain
        if (
            self.prepared.sweep_fit.misfit > _TELLING_MISFIT
            or rain.doubt @ rain.loss > _TELLING_DOUBT * rain.loss.sum()
        ):
            notes.append(
                "no rain explains a sweep's Z, Zdr and phase together, so attenuation and rain rate are unsure and "
                "their intervals are wide; ice may have been taken for rain, or Zdr may be scaled wrongly: check the "
                "band and Zdr, and give the freezing level"
            )
        return notes


def _measured(moment: Field | None) -> Field:
    # Lazy input promises its fields before a moment that is only a placeholder can be seen through.
    return np.full(1, np.nan, np.float32) if moment is None else moment
